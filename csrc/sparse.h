/* Primitives on sparse lines of VALUE, with positions in INDEX. Included once per FORMAT. */

#define OPEN_SPARSE(x)                           \
    const VALUE *restrict values = (x)->values;  \
    const INDEX *restrict rows = (x)->indices;   \
    const int64_t n = (x)->size

/* Up to 128 entries: a longer line fetches the rest as it is read. */
#define FETCH_START(line)                                                              \
    for (int64_t k = 0; k < (line)->size && k < 128 && (line)->values != values; k += 16) { \
        BCD_PREFETCH((const INDEX *)(line)->indices + k);                              \
        BCD_PREFETCH((const VALUE *)(line)->values + k);                               \
        BCD_PREFETCH((const char *)((uintptr_t)((const VALUE *)(line)->values + k) + 64)); \
    }

/* The hardware stops fetching at the end of each page. */
#define FETCH_ON(i)                     \
    if (i + 128 < n) {                  \
        BCD_PREFETCH(values + i + 128); \
        BCD_PREFETCH(rows + i + 128);   \
    }

static double NAMED(dot)(const bcd_line *x, const void *weights, const void *vector, const bcd_line *next) {
    OPEN_SPARSE(x);
    const double *h = weights, *v = vector;
    double a = 0, b = 0, c = 0, d = 0;
    int64_t i = 0;
    FETCH_START(next)
    if (h) {
        for (; i + 2 <= n; i += 2) {
            a += values[i] * h[rows[i]] * v[rows[i]];
            b += values[i + 1] * h[rows[i + 1]] * v[rows[i + 1]];
        }
        return a + b + (i < n ? values[i] * h[rows[i]] * v[rows[i]] : 0);
    }
    for (; i + 4 <= n; i += 4) {
        FETCH_ON(i)
        a += values[i] * v[rows[i]];
        b += values[i + 1] * v[rows[i + 1]];
        c += values[i + 2] * v[rows[i + 2]];
        d += values[i + 3] * v[rows[i + 3]];
    }
    for (; i < n; i++) a += values[i] * v[rows[i]];
    return (a + b) + (c + d);
}

static void NAMED(axpy)(const bcd_line *x, double a, const void *weights, void *vector, const bcd_line *next) {
    OPEN_SPARSE(x);
    const double *restrict h = weights;
    double *restrict v = vector;
    FETCH_START(next)
    if (h) ROLLED for (int64_t i = 0; i < n; i++) v[rows[i]] += a * h[rows[i]] * values[i];
    else ROLLED for (int64_t i = 0; i < n; i++) v[rows[i]] += a * values[i];
}

static void NAMED(moments)(const bcd_line *x, const void *weights, const void *vector, double *out,
                           const bcd_line *next) {
    OPEN_SPARSE(x);
    const double *h = weights, *v = vector;
    double first = 0, second = 0, product = 0;
    FETCH_START(next)
    for (int64_t i = 0; i < n; i++) {
        FETCH_ON(i)
        const double t = values[i], weighted = h ? h[rows[i]] * t : t;
        first += weighted;
        second += weighted * t;
        product += t * v[rows[i]];
    }
    out[0] = first;
    out[1] = second;
    out[2] = product;
}

static void NAMED(tally)(const bcd_line *x, double h, double v, double *out, const bcd_line *next) {
    OPEN_SPARSE(x);
    FETCH_START(next)
    for (int64_t i = 0; i < n; i++) {
        double *sums = out + 3 * (int64_t)rows[i];
        sums[0] += h * values[i];
        sums[1] += h * values[i] * values[i];
        sums[2] += v * values[i];
    }
}

static void NAMED(dot_panel)(const bcd_line *x, const double *V, double *restrict out) {
    OPEN_SPARSE(x);
    double even[BCD_PANEL] = {0}, odd[BCD_PANEL] = {0};
    int64_t i = 0;
    for (; i + 2 <= n; i += 2) {
        const double *u = V + (int64_t)rows[i] * BCD_PANEL, *v = V + (int64_t)rows[i + 1] * BCD_PANEL;
        BCD_PREFETCH((const char *)((uintptr_t)(values + i) + 2048));
        BCD_PREFETCH((const char *)((uintptr_t)(rows + i) + 1024));
        ROLLED for (int k = 0; k < BCD_PANEL; k++) {
            even[k] += values[i] * u[k];
            odd[k] += values[i + 1] * v[k];
        }
    }
    if (i < n) ROLLED for (int k = 0; k < BCD_PANEL; k++) even[k] += values[i] * V[(int64_t)rows[i] * BCD_PANEL + k];
    ROLLED for (int k = 0; k < BCD_PANEL; k++) out[k] = even[k] + odd[k];
}

static void NAMED(axpy_panel)(const bcd_line *x, const double *a, double *restrict V) {
    OPEN_SPARSE(x);
    double factors[BCD_PANEL];
    memcpy(factors, a, sizeof factors);
    for (int64_t i = 0; i < n; i++) {
        double *v = V + (int64_t)rows[i] * BCD_PANEL;
        const double value = values[i];
        UNROLLED for (int k = 0; k < BCD_PANEL; k += (int)(sizeof(doubles) / sizeof(double)))
            *(doubles *)(v + k) += value * *(const doubles *)(factors + k);
    }
}

#undef FORMAT
#undef VALUE
#undef INDEX
