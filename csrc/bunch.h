/* Primitives on BCD_BUNCH dense lines at once, which read h and v once for them all. Included by dense.h. */

/* A line that is small beside the cache fetches the next, as in AIM. A longer one fetches itself. */
#define OPEN_BUNCH                                                                                  \
    const int64_t n = lines->size, whole = n - n % (2 * WIDTH);                                     \
    const int is_long = BYTES(n) > 6 * LONG_LINE;                                                   \
    const VALUE *starts[BCD_BUNCH], *ahead[BCD_BUNCH];                                              \
    CENTRE centres[BCD_BUNCH];                                                                      \
    EACH_LINE(a) {                                                                                  \
        starts[a] = lines[a].values, centres[a] = CENTRE_OF(lines + a);                             \
        ahead[a] = is_long ? (const VALUE *)((uintptr_t)starts[a] + 512) : next[a].values;          \
    }

#define EACH_LINE(a) UNROLLED for (int a = 0; a < BCD_BUNCH; a++)

/* As STEP_AT, with the entries of each line in x[a]. */
#define ACROSS(type, lane, place, entries, STEP)  \
    {                                             \
        typedef type real;                        \
        const int64_t k = lane, i = place;        \
        real x[BCD_BUNCH];                        \
        EACH_LINE(a) {                            \
            const VALUE *values = starts[a];      \
            const CENTRE *centre = centres + a;   \
            (void)k, (void)values, (void)centre;  \
            x[a] = entries;                       \
        }                                         \
        STEP                                      \
    }

#ifdef PAIRED
#define ACROSS_TWO(STEP)                                                   \
    words pairs[BCD_BUNCH];                                                \
    EACH_LINE(a) pairs[a] = *(const words *)(starts[a] + start + 2 * l);   \
    ACROSS(floats, l, start + l, AS_FLOATS(pairs[a] << 16), STEP)          \
    ACROSS(floats, l, start + l + WIDTH, AS_FLOATS(pairs[a]), STEP)
#else
#define ACROSS_TWO(STEP)                                   \
    ACROSS(doubles, l, start + l, ENTRIES(start, l), STEP) \
    ACROSS(doubles, l, start + l + WIDTH, ENTRIES(start, l + WIDTH), STEP)
#endif

#define FOR_WHOLE(STEP)                                                          \
    for (int64_t start = 0; start < whole; start += 2 * WIDTH) {                 \
        for (int k = 0; k < 2 * WIDTH; k += CACHE_LINE)                          \
            EACH_LINE(a) FETCH(ahead[a], start + k);                             \
        EACH_VECTOR(l, 1) { ACROSS_TWO(STEP) }                                   \
    }

#define FOR_REST(STEP) for (int64_t start = whole; start < n; start++) ACROSS(REAL, 0, start, ENTRY(i), STEP)

#define ADD_PRODUCTS(SUM, weight, own)                                \
    EACH_LINE(a) {                                                    \
        const real weighted = weight * x[a];                          \
        SUM(a, BCD_WITH_V) += x[a] * AT(v);                           \
        if (own) SUM(a, BCD_WITH_ONE) += weighted;                    \
        EACH_LINE(b) if (b >= a + !own) SUM(a, b) += weighted * x[b]; \
    }
#define IN_LANE(a, b) LANE(lanes[a][b])
#define IN_OUT(a, b) out[a][b]

#define MEASURE(weight, own)                                                            \
    do {                                                                                \
        REAL lanes[BCD_BUNCH][BCD_SUMS][WIDTH];                                         \
        EACH_SUM(own) ROLLED for (int k = 0; k < WIDTH; k++) lanes[a][b][k] = 0;        \
        FOR_WHOLE(ADD_PRODUCTS(IN_LANE, weight, own))                                   \
        EACH_SUM(own) out[a][b] = NAMED(fold)(lanes[a][b]);                             \
        FOR_REST(ADD_PRODUCTS(IN_OUT, weight, own))                                     \
    } while (0)
#define EACH_SUM(own) EACH_LINE(a) UNROLLED for (int b = a + !own; b < BCD_SUMS - !own; b++)

static inline double NAMED(fold)(const REAL *lane) {
    REAL half[WIDTH / 2];
    double sum = 0;
    ROLLED for (int k = 0; k < WIDTH / 2; k++) half[k] = lane[k] + lane[k + WIDTH / 2];
    for (int k = 0; k < WIDTH / 2; k++) sum += half[k];
    return sum;
}

#ifndef NARROW
static void NAMED(bunch_dot)(const bcd_line *lines, const void *weights, const void *vector, int own,
                             double out[BCD_BUNCH][BCD_SUMS], const bcd_line *next) {
    OPEN_BUNCH
    const REAL *h = weights, *v = vector;
    if (h && own) MEASURE(AT(h), 1);
    else if (h) MEASURE(AT(h), 0);
    else if (own) MEASURE(1, 1);
    else MEASURE(1, 0);
}

#define COMBINED(STEP) const real t = (f[0] * x[0] + f[1] * x[1]) + (f[2] * x[2] + f[3] * x[3]); STEP;
#define UPDATE(STEP) do { FOR_WHOLE(COMBINED(STEP)) FOR_REST(COMBINED(STEP)) } while (0)

static void NAMED(bunch_axpy)(const bcd_line *lines, const double *factors, const void *weights, void *vector,
                              const bcd_line *next) {
    OPEN_BUNCH
    const REAL *restrict h = weights;
    REAL *restrict v = vector, f[BCD_BUNCH];
    EACH_LINE(a) f[a] = (REAL)factors[a];
    if (h) UPDATE(AT(v) += AT(h) * t);
    else UPDATE(AT(v) += t);
}
#endif
