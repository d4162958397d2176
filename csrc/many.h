/* Products of some float64 lines, wherever they lie, with several vectors at once.

   A line is read once for TOGETHER vectors, so these run at the speed of arithmetic and not of memory. The order of each
   sum is fixed by the length alone. So a result does not depend on which other lines and vectors are in the call. */

enum {
    STEP = sizeof(doubles) / sizeof(double),
    TOGETHER = 3, /* vectors in a tile. With BCD_BUNCH lines or runs of entries, its sums take 12 registers */
    BAND = 1024,  /* entries of each vector that stay in cache while all lines meet them */
    SHEAF = 16    /* lines that are added to a tile between loading and storing it */
};

#ifdef __GNUC__
#define SPECIALISED static inline __attribute__((always_inline))
#elif defined(_MSC_VER)
#define SPECIALISED static __forceinline
#else
#define SPECIALISED static inline
#endif
#define EACH_OF(a, count) UNROLLED for (int a = 0; a < (count); a++)
#define ENTRIES_AT(start) (*(doubles *)(start))

static inline int64_t at_most(int64_t a, int64_t b) { return a < b ? a : b; }

/* totals[a] gets the sum of the entries of sums[a]. */
static inline void add_up(const doubles sums[BCD_BUNCH], double totals[BCD_BUNCH]) {
#if defined(__GNUC__) && VECTOR_BYTES >= 32
    __m256d quads[BCD_BUNCH];
#if VECTOR_BYTES == 64
    EACH_OF(a, BCD_BUNCH) quads[a] = _mm512_castpd512_pd256(sums[a]) + _mm512_extractf64x4_pd(sums[a], 1);
#else
    EACH_OF(a, BCD_BUNCH) quads[a] = sums[a];
#endif
    const __m256d first = _mm256_hadd_pd(quads[0], quads[1]), second = _mm256_hadd_pd(quads[2], quads[3]);
    _mm256_storeu_pd(totals, _mm256_permute2f128_pd(first, second, 0x21) + _mm256_blend_pd(first, second, 12));
#elif defined(__GNUC__)
    EACH_OF(a, BCD_BUNCH) totals[a] = sums[a][0] + sums[a][1];
#else
    EACH_OF(a, BCD_BUNCH) totals[a] = sums[a];
#endif
}

/* The products of a bunch of lines with `count` vectors, from entry `top` to `stop`. It fetches a line `ahead`. */
SPECIALISED void dot_tile(const double *const *x, const double *const *v, const int count, int64_t top, int64_t stop,
                          const double *ahead, double totals[TOGETHER][BCD_BUNCH]) {
    static const double last_only[16] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
    const doubles zero = {0};
    doubles sums[TOGETHER][BCD_BUNCH], factors[TOGETHER];
    int64_t i = top;
    EACH_OF(m, count) EACH_OF(a, BCD_BUNCH) sums[m][a] = zero;
    for (; i + STEP <= stop; i += STEP) {
        BCD_PREFETCH(ahead + i);
        EACH_OF(m, count) factors[m] = ENTRIES_AT(v[m] + i);
        EACH_OF(a, BCD_BUNCH) {
            const doubles entries = ENTRIES_AT(x[a] + i);
            EACH_OF(m, count) sums[m][a] += entries * factors[m];
        }
    }
    if (i < stop) { /* the last step overlaps the one before, whose entries count as zero */
        EACH_OF(m, count) factors[m] = ENTRIES_AT(v[m] + stop - STEP) * ENTRIES_AT(last_only + 8 - STEP + stop - i);
        EACH_OF(a, BCD_BUNCH) EACH_OF(m, count) sums[m][a] += ENTRIES_AT(x[a] + stop - STEP) * factors[m];
    }
    EACH_OF(m, count) add_up(sums[m], totals[m]);
}

static void dots(const bcd_scattered *lines, const bcd_scattered *vectors, int64_t length, double *out, int64_t stride) {
    const int64_t count = lines->count;
    const double *const *v = (const double *const *)vectors->starts;
    for (int64_t m = 0; m < vectors->count; m++) memset(out + m * stride, 0, count * sizeof(double));
    if (length < STEP) {
        for (int64_t m = 0; m < vectors->count; m++)
            for (int64_t j = 0; j < count; j++)
                for (int64_t i = 0; i < length; i++) out[m * stride + j] += lines->starts[j][i] * v[m][i];
        return;
    }
    for (int64_t top = 0; top < length; top += BAND)
        for (int64_t j = 0; j < count; j += BCD_BUNCH) {
            const int64_t stop = at_most(top + BAND, length), width = at_most(BCD_BUNCH, count - j);
            const double *x[BCD_BUNCH];
            EACH_OF(a, BCD_BUNCH) x[a] = lines->starts[at_most(j + a, count - 1)];
            for (int64_t first = 0; first < vectors->count; first += TOGETHER) {
                const int64_t height = at_most(TOGETHER, vectors->count - first);
                const double *ahead = lines->starts[at_most(j + BCD_BUNCH + first / TOGETHER % BCD_BUNCH, count - 1)];
                double totals[TOGETHER][BCD_BUNCH];
                if (height == 3) dot_tile(x, v + first, 3, top, stop, ahead, totals);
                else if (height == 2) dot_tile(x, v + first, 2, top, stop, ahead, totals);
                else dot_tile(x, v + first, 1, top, stop, ahead, totals);
                for (int64_t m = 0; m < height; m++) {
                    double *row = out + (first + m) * stride + j;
                    if (width == BCD_BUNCH) EACH_OF(a, BCD_BUNCH) row[a] += totals[m][a];
                    else for (int64_t a = 0; a < width; a++) row[a] += totals[m][a];
                }
            }
        }
}

typedef struct {
    double *const *lines;
    const double *coefs;
    int64_t count, stride;
} sheaf;

/* Adds a sheaf to `runs` steps of each of `count` vectors, from entry i on. The sums go to `out`, at entry `to`. */
SPECIALISED void combine_tile(const sheaf *s, double *const *v, const int count, const int runs, int64_t i,
                              double *const *out, int64_t to) {
    const doubles zero = {0};
    doubles sums[TOGETHER][BCD_BUNCH], factors[TOGETHER];
    EACH_OF(m, count) EACH_OF(r, runs) sums[m][r] = ENTRIES_AT(v[m] + i + r * STEP);
    for (int64_t j = 0; j < s->count; j++) {
        const double *x = s->lines[j] + i;
        EACH_OF(m, count) factors[m] = s->coefs[m * s->stride + j] - zero;
        EACH_OF(r, runs) {
            const doubles entries = ENTRIES_AT(x + r * STEP);
            EACH_OF(m, count) sums[m][r] += entries * factors[m];
        }
    }
    EACH_OF(m, count) EACH_OF(r, runs) ENTRIES_AT(out[m] + to + r * STEP) = sums[m][r];
}

/* Adds a sheaf to `count` vectors, from entry `top` to `stop`, which are at least a step apart. */
SPECIALISED void combine_band(const sheaf *s, double *const *v, const int count, int64_t top, int64_t stop) {
    double last[TOGETHER][STEP] = {{0}}, *const aside[TOGETHER] = {last[0], last[1], last[2]};
    const int overlaps = (stop - top) % STEP != 0; /* the last step, so that is found before the others are stored */
    int64_t i = top;
    if (overlaps) combine_tile(s, v, count, 1, stop - STEP, aside, 0);
    for (; i + BCD_BUNCH * STEP <= stop; i += BCD_BUNCH * STEP) combine_tile(s, v, count, BCD_BUNCH, i, v, i);
    for (; i + STEP <= stop; i += STEP) combine_tile(s, v, count, 1, i, v, i);
    if (overlaps) EACH_OF(m, count) memcpy(v[m] + stop - STEP, last[m], sizeof last[m]);
}

static void combine(const bcd_scattered *lines, const bcd_scattered *vectors, int64_t length, const double *coefs,
                    int64_t stride) {
    if (length < STEP) {
        for (int64_t m = 0; m < vectors->count; m++)
            for (int64_t j = 0; j < lines->count; j++)
                for (int64_t i = 0; i < length; i++) vectors->starts[m][i] += lines->starts[j][i] * coefs[m * stride + j];
        return;
    }
    for (int64_t top = 0, stop; top < length; top = stop) {
        stop = top + BAND + STEP <= length ? top + BAND : length;
        for (int64_t j = 0; j < lines->count; j += SHEAF)
            for (int64_t first = 0; first < vectors->count; first += TOGETHER) {
                const sheaf s = {lines->starts + j, coefs + first * stride + j, at_most(SHEAF, lines->count - j), stride};
                const int64_t height = vectors->count - first;
                if (height >= 3) combine_band(&s, vectors->starts + first, 3, top, stop);
                else if (height == 2) combine_band(&s, vectors->starts + first, 2, top, stop);
                else combine_band(&s, vectors->starts + first, 1, top, stop);
            }
    }
}

/* Few pass, so runs are first tested whole, by the signs of their margins. That needs no branch, and so vectorises. */
static int64_t exceeding(const double *restrict x, const double *restrict y, double reach, const double *restrict limits,
                         double level, int64_t n, ptrdiff_t *restrict out) {
    enum { TESTED = 16 };
    int64_t count = 0;
#define MARGIN(j) (level * limits[j] - fabs(x[j] + reach * (x[j] - y[j])))
    for (int64_t start = 0; start < n; start += TESTED) {
        uint64_t signs = start + TESTED > n ? UINT64_MAX : 0;
        if (!signs) LANEWISE(STEP, 4) for (int64_t j = start; j < start + TESTED; j++) signs |= bits_of(MARGIN(j));
        for (int64_t j = start; signs >> 63 && j < at_most(start + TESTED, n); j++) {
            out[count] = j;
            count += MARGIN(j) < 0;
        }
    }
#undef MARGIN
    return count;
}

/* `runs` steps of the row stay in registers while all the others turn with them. */
SPECIALISED void rotate_tile(double *row, const bcd_scattered *others, const double *cosines, const double *sines,
                             const int runs, int64_t i) {
    const doubles zero = {0};
    doubles held[BCD_BUNCH];
    EACH_OF(r, runs) held[r] = ENTRIES_AT(row + i + r * STEP);
    for (int64_t p = 0; p < others->count; p++) {
        const doubles c = cosines[p] - zero, s = sines[p] - zero;
        double *other = others->starts[p] + i;
        EACH_OF(r, runs) {
            const doubles entries = ENTRIES_AT(other + r * STEP);
            ENTRIES_AT(other + r * STEP) = c * entries - s * held[r];
            held[r] = c * held[r] + s * entries;
        }
    }
    EACH_OF(r, runs) ENTRIES_AT(row + i + r * STEP) = held[r];
}

static void rotate(double *row, const bcd_scattered *others, const double *cosines, const double *sines, int64_t start,
                   int64_t stop) {
    int64_t i = start;
    for (; i + BCD_BUNCH * STEP <= stop; i += BCD_BUNCH * STEP) rotate_tile(row, others, cosines, sines, BCD_BUNCH, i);
    for (; i < stop; i += STEP) rotate_tile(row, others, cosines, sines, 1, i);
}
