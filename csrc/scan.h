/* Scans of a whole matrix, BCD_BUNCH dense lines at a time. Included by dense.h.

   Memory delivers four streams half as fast again as one. Nothing is fetched ahead: the hardware foresees a scan,
   and hints only slow it. */

/* Runs STEP on whole vectors, and LAST on the entries left over. */
#define FOR_ALL(STEP, LAST)                                                          \
    do {                                                                             \
        const int64_t n = lines->size, whole = n - n % (2 * WIDTH);                  \
        const VALUE *starts[BCD_BUNCH];                                              \
        CENTRE centres[BCD_BUNCH];                                                   \
        EACH_LINE(a) starts[a] = lines[a].values, centres[a] = CENTRE_OF(lines + a); \
        for (int64_t start = 0; start < whole; start += 2 * WIDTH)                   \
            EACH_VECTOR(l, 1) { ACROSS_TWO(STEP) }                                   \
        FOR_REST(LAST)                                                               \
    } while (0)

/* A line must get the same bits wherever it stands in a bunch, since a scan may be split anywhere. Compilers vectorise
   some sums of the leftover entries and not others, and then fuse only some. So those say how they round. */
#define ADD_TO_LANE(a, b, x, y) IN_LANE(a, b) += (x) * (y)
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
#define ADD_TO_OUT(a, b, x, y) out[a][b] = fma(x, y, out[a][b])
#else
#define ADD_TO_OUT(a, b, x, y) out[a][b] += (x) * (y)
#endif

#define ADD_MOMENTS(ADD, weight, all)            \
    EACH_LINE(a) {                               \
        if (all) ADD(a, 0, weight, x[a]);        \
        if (all) ADD(a, 1, weight * x[a], x[a]); \
        ADD(a, 2, x[a], AT(v));                  \
    }
#define EACH_MOMENT(all) EACH_LINE(a) UNROLLED for (int b = all ? 0 : 2; b < 3; b++)

#define MOMENTS(weight, all)                                                                  \
    do {                                                                                      \
        REAL lanes[BCD_BUNCH][3][WIDTH];                                                      \
        EACH_MOMENT(all) out[a][b] = 0;                                                       \
        EACH_MOMENT(all) ROLLED for (int k = 0; k < WIDTH; k++) lanes[a][b][k] = 0;           \
        FOR_ALL(ADD_MOMENTS(ADD_TO_LANE, weight, all), ADD_MOMENTS(ADD_TO_OUT, weight, all)); \
        EACH_MOMENT(all) out[a][b] += NAMED(fold)(lanes[a][b]);                               \
    } while (0)

#ifndef PAIRED
static void NAMED(scan_columns)(const bcd_line *lines, const double *h, const double *v, int all,
                                double out[BCD_BUNCH][3]) {
    if (!all) MOMENTS(1, 0);
    else if (h) MOMENTS(AT(h), 1);
    else MOMENTS(1, 1);
}
#endif

#ifdef PACKED /* to unpack costs as much as two products, so vectors share that */
#define EACH_PRODUCT(count) EACH_LINE(a) UNROLLED for (int m = 0; m < count; m++)
#define ADD_VECTORS(ADD, count) EACH_PRODUCT(count) ADD(a, m, x[a], AT(V + m * stride));
#define VECTORS(count)                                                                \
    do {                                                                              \
        REAL lanes[BCD_BUNCH][count][WIDTH];                                          \
        EACH_PRODUCT(count) ROLLED for (int k = 0; k < WIDTH; k++) lanes[a][m][k] = 0; \
        FOR_ALL(ADD_VECTORS(ADD_TO_LANE, count), ADD_VECTORS(ADD_TO_OUT, count));     \
        EACH_PRODUCT(count) out[a][m] += NAMED(fold)(lanes[a][m]);                    \
    } while (0)

static void NAMED(scan_vectors)(const bcd_line *lines, const double *V, int64_t stride, int count,
                                double out[BCD_BUNCH][BCD_VECTORS]) {
    if (count == 1) VECTORS(1);
    else if (count == 2) VECTORS(2);
    else if (count == 3) VECTORS(3);
    else if (count == 4) VECTORS(4);
    else VECTORS(BCD_VECTORS);
}
#endif

#define GATHER(sums, term) { real sum = AT(sums); EACH_LINE(a) sum += term; AT(sums) = sum; }
#define GATHER_LAST GATHER(product, factors[a] * x[a])
#define GATHER_ALL                           \
    EACH_LINE(a) x[a] -= AT(shift);          \
    GATHER(first, weights[a] * x[a])         \
    GATHER(second, weights[a] * x[a] * x[a]) \
    GATHER_LAST

static void NAMED(scan_rows)(const bcd_line *lines, const void *shifts, const double *h, const double *v, void *out) {
    REAL weights[BCD_BUNCH], factors[BCD_BUNCH];
    const REAL *restrict shift = shifts;
    REAL *restrict first = out, *restrict second = shift ? first + lines->size : NULL;
    REAL *restrict product = shift ? second + lines->size : out;
    EACH_LINE(a) weights[a] = shift ? (REAL)h[a] : 0, factors[a] = (REAL)v[a];
    if (shift) FOR_ALL(GATHER_ALL, GATHER_ALL);
    else FOR_ALL(GATHER_LAST, GATHER_LAST);
}

#undef ACROSS_TWO
