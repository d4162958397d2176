/* Primitives on dense lines of VALUE, with arithmetic in REAL. Included once per FORMAT.

   Sums keep one partial total per lane. That fixes their order, so they need no -ffast-math. */

#define WIDTH ((int)(VECTOR_BYTES / sizeof(REAL)))
#define LANES (4 * WIDTH)
#define HALF (2 * WIDTH)

/* A line's CENTRE is what turns its values into its entries. BYTES is where an entry lies. */
#ifdef PACKED
#define CENTRE decoder
#define CENTRE_OF(line) decoder_of(line)
#define ENTRY(i) centre->values[values[(i) >> 2] >> 2 * ((i) & 3) & 3]
#define BYTES(i) ((i) >> 2)
#else
#define CENTRE REAL
#define CENTRE_OF(line) (REAL)(line)->centre
#define ENTRY(i) ((REAL)values[i] - *centre)
#define BYTES(i) ((i) * (int64_t)sizeof(VALUE))
#endif
#define CACHE_LINE ((int)(256 / BYTES(4))) /* in entries */
#define FETCH(start, i) BCD_PREFETCH((const char *)((uintptr_t)(start) + BYTES(i)))

/* Half of the lanes read at `start`, and the others `apart` from it. A long line is read from its start and its
   middle at once, because memory delivers two streams a third faster than one. */
#define OPEN(line)                                          \
    const VALUE *restrict values = (line)->values;          \
    const CENTRE own = CENTRE_OF(line), *centre = &own;     \
    const int64_t n = (line)->size, whole = n - n % LANES;  \
    const int split = BYTES(n) >= LONG_LINE;                \
    const int64_t apart = split ? whole / 2 : HALF, advance = split ? HALF : LANES, stop = split ? apart : whole

/* The next line may be half of one, and is then fetched at half the pace. A long line rather fetches itself. */
#define AIM(next)                                                                    \
    const int pace = (next)->size < n && BYTES(n) < 16 * LONG_LINE;                  \
    const VALUE *ahead = split && !pace ? (const VALUE *)((uintptr_t)values + 512) : (next)->values

#define FETCH_NEXT                                   \
    for (int k = 0; k < HALF; k += CACHE_LINE) {     \
        FETCH(ahead, (start + k) >> pace);           \
        FETCH(ahead, (start + k + apart) >> pace);   \
    }

/* A STEP sees the entries x at position i, in lane k. They are one number or one vector, as `real` is. */
#define AT(array) (*(real *)(array + i))
#define LANE(array) (*(real *)(array + k))
#define STEP_AT(type, lane, place, entries, STEP) \
    { typedef type real; const int64_t k = lane, i = place; const real x = entries; (void)k, (void)i; STEP; }

#define IN_LANES(lane, from, vectors, STEP)                                \
    LANEWISE(WIDTH, vectors) for (int64_t l = 0; l < vectors * WIDTH; l++) \
        STEP_AT(REAL, lane + l, from + l, ENTRY(i), STEP)
#define BY_NUMBERS(lane, from, STEP) IN_LANES(lane, from, 2, STEP)
#if !defined(PACKED)
#define ENTRIES(from, l) (NAMED(load)(values + from + l) - *centre)
#elif defined(__GNUC__)
#define ENTRIES(from, l) unpack(centre, codes_at(values, from), (l) > 0)
#else
#define ENTRIES(from, l) ENTRY(from + l)
#endif

#ifdef PAIRED /* see `store_pair`. These lines have no leftover entries. */
#define BY_VECTORS(lane, from, STEP)                                                \
    EACH_VECTOR(l, 1) {                                                             \
        const words pairs = *(const words *)(values + from + 2 * l);                \
        STEP_AT(floats, lane + l, from + l, AS_FLOATS(pairs << 16), STEP)           \
        STEP_AT(floats, lane + l + WIDTH, from + l + WIDTH, AS_FLOATS(pairs), STEP) \
    }
#else
#define BY_VECTORS(lane, from, STEP) EACH_VECTOR(l, 2) STEP_AT(doubles, lane + l, from + l, ENTRIES(from, l), STEP)
#endif

/* Runs STEP over a line, and fetches what AIM chose. Entries that do not fill a vector share one more lane. */
#define FOR_ENTRIES(STEP) SCAN(BY_VECTORS, STEP)
#define SCAN(BY, STEP)                                                                      \
    do {                                                                                    \
        int64_t start;                                                                      \
        for (start = 0; start < stop; start += advance) {                                   \
            FETCH_NEXT                                                                      \
            BY(0, start, STEP)                                                              \
            BY(HALF, start + apart, STEP)                                                   \
        }                                                                                   \
        for (start = whole; start + WIDTH <= n; start += WIDTH) IN_LANES(0, start, 1, STEP) \
        for (; start < n; start++) STEP_AT(REAL, LANES, start, ENTRY(i), STEP)              \
    } while (0)

static inline double NAMED(total)(const REAL *lane) {
    REAL folded[WIDTH];
    double sum = lane[LANES];
    ROLLED for (int k = 0; k < WIDTH; k++)
        folded[k] = (lane[k] + lane[k + WIDTH]) + (lane[k + 2 * WIDTH] + lane[k + 3 * WIDTH]);
    for (int k = 0; k < WIDTH / 2; k++) sum += folded[k] + folded[k + WIDTH / 2];
    return sum;
}

static inline void NAMED(clear)(REAL *lane) {
    ROLLED for (int k = 0; k < LANES; k++) lane[k] = 0;
    lane[LANES] = 0;
}

static double NAMED(dot)(const bcd_line *line, const void *weights, const void *vector, const bcd_line *next) {
    OPEN(line);
    const REAL *h = weights, *v = vector;
    AIM(next);
    REAL sum[LANES + 1];
    NAMED(clear)(sum);
    if (h) FOR_ENTRIES(LANE(sum) += x * AT(h) * AT(v));
    else FOR_ENTRIES(LANE(sum) += x * AT(v));
    return NAMED(total)(sum);
}

static void NAMED(axpy)(const bcd_line *line, double factor, const void *weights, void *vector, const bcd_line *next) {
    OPEN(line);
    const REAL a = (REAL)factor, *restrict h = weights;
    AIM(next);
    REAL *restrict v = vector;
    if (h) FOR_ENTRIES(AT(v) += AT(h) * (a * x));
    else FOR_ENTRIES(AT(v) += a * x);
}

static void NAMED(moments)(const bcd_line *line, const void *weights, const void *vector, double *out,
                           const bcd_line *next) {
    OPEN(line);
    const REAL *h = weights, *v = vector;
    AIM(next);
    REAL first[LANES + 1], second[LANES + 1], product[LANES + 1];
    NAMED(clear)(first);
    NAMED(clear)(second);
    NAMED(clear)(product);
#define ADD(weighted) LANE(first) += weighted; LANE(second) += weighted * x; LANE(product) += x * AT(v)
    if (h) FOR_ENTRIES(ADD(AT(h) * x));
    else FOR_ENTRIES(ADD(x));
#undef ADD
    out[0] = NAMED(total)(first);
    out[1] = NAMED(total)(second);
    out[2] = NAMED(total)(product);
}

#if !defined(PAIRED) && !defined(PACKED)
static double NAMED(quantise)(const bcd_line *line, int16_t *restrict out, const bcd_line *next) {
    OPEN(line);
    const bcd_line half = {next->values, NULL, n / 2, 0, 0};
    AIM(&half);
    REAL top[LANES + 1];
    double peak = 0;
    int64_t start = 0;
    NAMED(clear)(top);
    SCAN(BY_NUMBERS, top[k] = fabs(x) > top[k] ? fabs(x) : top[k]);
    for (int k = 0; k <= LANES; k++) peak = top[k] > peak ? top[k] : peak;

    const double factor = peak > 0 ? 32766 * 65536.0 / peak : 0;
    for (; start < n - n % BCD_GRAIN; start += 2 * PAIRS) {
        for (int k = 0; pace && k < PAIRS; k += (int)(64 / sizeof(VALUE))) BCD_PREFETCH(ahead + (n + start) / 2 + k);
        LANEWISE(PAIRS, 1) for (int64_t l = 0; l < PAIRS; l++)
            store_pair(out + start + 2 * l, factor * ENTRY(start + l), factor * ENTRY(start + l + PAIRS));
    }
    double last[BCD_GRAIN] = {0};
    for (int64_t i = start; i < n; i++) last[i - start] = factor * ENTRY(i);
    for (int64_t i = 0; start < n && i < BCD_GRAIN; i += 2 * PAIRS)
        LANEWISE(PAIRS, 1) for (int64_t l = 0; l < PAIRS; l++)
            store_pair(out + start + i + 2 * l, last[i + l], last[i + l + PAIRS]);
    return peak / (32766 * 65536.0);
}
#endif

#include "bunch.h"
#include "scan.h"

#undef FORMAT
#undef VALUE
#undef REAL
#undef PAIRED
#undef NARROW
#undef PACKED
#undef BY_VECTORS
#undef CENTRE
#undef CENTRE_OF
#undef ENTRY
#undef ENTRIES
#undef BYTES
