/* Inner products of many vectors with many others.

   BLAS repacks both sides, which for a few vectors against all of X costs more than the arithmetic, and its
   symmetric product falls a quarter short of its general one. This packs one side and reads the other in place.
   The baseline build leaves the work to BLAS. */
#if VECTOR_BYTES == 16
#define products NULL
#define combinations NULL
#define outer_squares NULL
#else
#ifdef __GNUC__
#define APART __attribute__((noinline))
#else
#define APART
#endif

#if VECTOR_BYTES == 64
typedef __m512d vector;
#define SIMD(operation) _mm512_##operation##_pd
#else
typedef __m256d vector;
#define SIMD(operation) _mm256_##operation##_pd
#endif

/* A tile of sums is SPAN vectors of A by ABREAST of B: three quarters of the registers. */
enum { SLOTS = VECTOR_BYTES / 8, SPAN = 3 * SLOTS, ABREAST = SLOTS, DEPTH = 512, GROUP = BCD_PRODUCTS_ROOM / DEPTH };

#if VECTOR_BYTES == 64
#define EACH_COLUMN(DO, x) DO(0, x) DO(1, x) DO(2, x) DO(3, x) DO(4, x) DO(5, x) DO(6, x) DO(7, x)
#else
#define EACH_COLUMN(DO, x) DO(0, x) DO(1, x) DO(2, x) DO(3, x)
#endif

#define ADD_COLUMN(j, registers)                                                       \
    x = SIMD(set1)(b[j][i]);                                                           \
    first##j = SIMD(fmadd)(SIMD(load)(row), x, first##j);                              \
    if (registers > 1) second##j = SIMD(fmadd)(SIMD(load)(row + SLOTS), x, second##j); \
    if (registers > 2) third##j = SIMD(fmadd)(SIMD(load)(row + 2 * SLOTS), x, third##j);

/* A narrow tile, or the first on a `fresh` part of X, waits for B to come from memory. Others wait for their panel
   to come from the second cache. */
#define ADD_ROWS(registers, fresh)                                                                        \
    for (int64_t i = 0; i < n; i++, row += SPAN) {                                                        \
        if (fresh) BCD_PREFETCH((const char *)((uintptr_t)(b[i & (ABREAST - 1)] + i) + ahead));           \
        else for (int k = 0; k < SPAN; k += 8) BCD_PREFETCH((const double *)((uintptr_t)row + 1536) + k); \
        EACH_COLUMN(ADD_COLUMN, registers)                                                                \
    }

#define OPEN_COLUMN(j, zero) vector first##j = zero, second##j = zero, third##j = zero;

#define STORE_COLUMN(j, sums)                 \
    SIMD(storeu)(sums[j], first##j);          \
    SIMD(storeu)(sums[j] + SLOTS, second##j); \
    SIMD(storeu)(sums[j] + 2 * SLOTS, third##j);

/* `row` is a panel that holds `count` vectors side by side. What lies `ahead` bytes after b is read next.
   Inlined, its sums may not all get registers. */
static APART void tile(const double *row, int64_t count, const double *const b[ABREAST], int64_t n, int64_t ahead,
                       int fresh, double sums[ABREAST][SPAN]) {
    vector x;
    EACH_COLUMN(OPEN_COLUMN, SIMD(setzero)())
    if (count > 2 * SLOTS && !fresh) ADD_ROWS(3, 0)
    else if (count > 2 * SLOTS) ADD_ROWS(3, 1)
    else if (count > SLOTS) ADD_ROWS(2, 1)
    else ADD_ROWS(1, 1)
    EACH_COLUMN(STORE_COLUMN, sums)
}

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

static void pack(const double *A, int64_t stride, int64_t count, int64_t n, double *restrict panel) {
    for (int64_t a = 0; a < count || a % SLOTS; a += 4, panel += a % SPAN ? 4 : n * SPAN - (SPAN - 4)) {
        const double *x[4];
        for (int k = 0; k < 4; k++) x[k] = A + least(a + k, count - 1) * stride;
        for (int64_t i = 0; i < n; i++)
            for (int k = 0; k < 4; k++) panel[i * SPAN + k] = x[k][i];
    }
}

static void products(const bcd_vectors *A, const bcd_vectors *B, int64_t length, int lower, double *out,
                     int64_t out_stride, double *room) {
    /* Short vectors of B are taken far apart, so that each place in a tile reads one unbroken stream. */
    const int spread = !lower && length <= DEPTH;
    const int64_t gap = spread ? (B->count + ABREAST - 1) / ABREAST : 1;
    const int64_t advance = spread ? 1 : ABREAST, stop = spread ? gap : B->count;
    for (int64_t top = 0; top < length; top += DEPTH)
        for (int64_t first = 0; first < A->count; first += GROUP) {
            const int64_t n = least(DEPTH, length - top), count = least(GROUP, A->count - first);
            pack(A->values + first * A->stride + top, A->stride, count, n, room);
            for (int64_t j = lower ? first : 0; j < stop; j += advance) {
                const double *b[ABREAST];
                double sums[ABREAST][SPAN];
                int64_t width = ABREAST;
                while (j + (width - 1) * gap >= B->count) width--;
                for (int k = 0; k < ABREAST; k++) b[k] = B->values + (j + least(k, width - 1) * gap) * B->stride + top;
                for (int64_t a = 0; a < count && !(lower && first + a >= j + ABREAST); a += SPAN) {
                    const int64_t height = least(SPAN, (lower ? least(count, j + ABREAST - first) : count) - a);
                    const int64_t i = first + a;
                    tile(room + a * n, height, b, n, advance * 8 * B->stride, !lower && !a, sums);
                    if (lower)
                        for (int64_t k = 0; k < width; k++)
                            for (int64_t r = 0; r < height; r++) out[(j + k) * out_stride + i + r] += sums[k][r];
                    else
                        for (int64_t k = 0; k < width; k++)
                            for (int64_t r = 0; r < height; r++) out[(i + r) * out_stride + j + k * gap] += sums[k][r];
                }
            }
        }
}

/* The rows of a band already hold their entries side by side, so it needs no packing. */
#define ADD_ENTRY(j, registers)                                     \
    x = SIMD(set1)(row[apart + j]);                                 \
    first##j = SIMD(fmadd)(one, x, first##j);                       \
    if (registers > 1) second##j = SIMD(fmadd)(two, x, second##j);  \
    if (registers > 2) third##j = SIMD(fmadd)(three, x, third##j);

#define ADD_SQUARES(registers)                                                          \
    for (int64_t i = 0; i < n; i++, row += stride) {                                    \
        const vector one = SIMD(loadu)(row);                                            \
        const vector two = SIMD(loadu)(row + (registers > 1) * SLOTS);                  \
        const vector three = SIMD(loadu)(row + (registers > 2) * 2 * SLOTS);            \
        EACH_COLUMN(ADD_ENTRY, registers)                                               \
    }

static APART void square_tile(const double *row, int64_t apart, int64_t count, int64_t n, int64_t stride,
                              double sums[ABREAST][SPAN]) {
    vector x;
    EACH_COLUMN(OPEN_COLUMN, SIMD(setzero)())
    if (count > 2 * SLOTS) ADD_SQUARES(3)
    else if (count > SLOTS) ADD_SQUARES(2)
    else ADD_SQUARES(1)
    EACH_COLUMN(STORE_COLUMN, sums)
}

static void outer_squares(const bcd_vectors *rows, int64_t length, double *out) {
    for (int64_t a = 0; a < length; a += SPAN)
        for (int64_t j = a; j < length; j += ABREAST) {
            double sums[ABREAST][SPAN];
            const int64_t count = least(SPAN, j + ABREAST - a);
            square_tile(rows->values + a, j - a, count, rows->count, rows->stride, sums);
            for (int k = 0; k < ABREAST; k++)
                for (int64_t r = 0; r < count; r += SLOTS) {
                    double *place = out + (j + k) * length + a + r;
                    SIMD(storeu)(place, SIMD(add)(SIMD(loadu)(place), SIMD(loadu)(sums[k] + r)));
                }
        }
}

/* DEEP vectors of B stay in registers, two wide, while every sum takes its share of them. */
enum { DEEP = 6, STRIP = 512 };

static void combinations(const bcd_vectors *A, const bcd_vectors *B, int64_t length, double *out, int64_t out_stride,
                         double *room) {
    const int64_t gap = (B->count + DEEP - 1) / DEEP; /* far apart, as in `products` */
    for (int64_t first = 0; first < A->count; first += GROUP) {
        const int64_t count = least(GROUP, A->count - first), width = STRIP * (count < GROUP / 2 ? 2 : 1);
        for (int64_t left = 0; left < length; left += width) {
            const int64_t n = least(width, length - left), whole = n - n % (2 * SLOTS);
            const int64_t span = (n + 2 * SLOTS - 1) / (2 * SLOTS) * (2 * SLOTS);
            memset(room, 0, count * span * sizeof(double));
            for (int64_t j = 0; j < gap; j++) {
                const double *b[DEEP];
                double factors[GROUP][DEEP], rest[DEEP][2 * SLOTS];
                for (int k = 0; k < DEEP; k++) {
                    const int64_t place = least(j + k * gap, B->count - 1);
                    b[k] = B->values + place * B->stride + left;
                    for (int64_t a = 0; a < count; a++)
                        factors[a][k] = place == j + k * gap ? A->values[(first + a) * A->stride + place] : 0;
                    for (int i = 0; whole < n && i < 2 * SLOTS; i++) rest[k][i] = b[k][least(whole + i, n - 1)];
                }
                double *sums = room;
                for (int64_t i = 0; i < n; i += 2 * SLOTS) {
                    vector low[DEEP], high[DEEP];
                    UNROLLED for (int k = 0; k < DEEP; k++) {
                        const double *x = i < whole ? b[k] + i : rest[k];
                        BCD_PREFETCH((const char *)((uintptr_t)(b[k] + i) + 8 * (n == length ? 64 : B->stride)));
                        low[k] = SIMD(loadu)(x), high[k] = SIMD(loadu)(x + SLOTS);
                    }
                    for (int64_t a = 0; a < count; a++, sums += 2 * SLOTS) {
                        vector one = SIMD(load)(sums), two = SIMD(load)(sums + SLOTS);
                        UNROLLED for (int k = 0; k < DEEP; k++) {
                            const vector factor = SIMD(set1)(factors[a][k]);
                            one = SIMD(fmadd)(factor, low[k], one), two = SIMD(fmadd)(factor, high[k], two);
                        }
                        SIMD(store)(sums, one), SIMD(store)(sums + SLOTS, two);
                    }
                }
            }
            for (int64_t a = 0; a < count; a++)
                for (int64_t i = 0; i < n; i++)
                    out[(first + a) * out_stride + left + i] +=
                        room[(i / (2 * SLOTS) * count + a) * (2 * SLOTS) + i % (2 * SLOTS)];
        }
    }
}
#endif
