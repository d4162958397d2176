/* Primitives on sparse lines of VALUE, with positions in INDEX. Included once per FORMAT.

   No position occurs twice in a line. */

/* A `few` is as many entries as are taken at once. NEON loads and stores each half of a register by itself, so there
   that is two. Elsewhere it is one. */
#ifndef FEW
#if defined(__aarch64__) && defined(__GNUC__)
typedef doubles few;
#define FEW 2
#define FEW_VALUES(i) ((few){values[i], values[(i) + 1]})
#define GATHERED(v, i) ((few){v[rows[i]], v[rows[(i) + 1]]})
#define SCATTER(v, i, entries) { const few pair = entries; v[rows[i]] = pair[0], v[rows[(i) + 1]] = pair[1]; }
static inline double sum_of(few x) { return x[0] + x[1]; }
#else
typedef double few;
#define FEW 1
#define FEW_VALUES(i) ((few)values[i])
#define GATHERED(v, i) v[rows[i]]
#define SCATTER(v, i, entries) { v[rows[i]] = entries; }
static inline double sum_of(few x) { return x; }
#endif
#endif

#define OPEN_SPARSE(x)                           \
    const VALUE *restrict values = (x)->values;  \
    const INDEX *restrict rows = (x)->indices;   \
    const int64_t n = (x)->size

#define PANEL_VECTORS ((int)(BCD_PANEL * sizeof(double) / sizeof(doubles)))
#define ACROSS_PANEL(k) UNROLLED for (int k = 0; k < PANEL_VECTORS; k++)
#define PANEL_ROW(V, i) ((doubles *)(V + (int64_t)rows[i] * BCD_PANEL))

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
    const int64_t whole = n - n % FEW;
    few a = {0}, b = a, c = a, d = a;
    int64_t i = 0;
    FETCH_START(next)
    if (h) {
        for (; i + 2 * FEW <= n; i += 2 * FEW) {
            a += FEW_VALUES(i) * GATHERED(h, i) * GATHERED(v, i);
            b += FEW_VALUES(i + FEW) * GATHERED(h, i + FEW) * GATHERED(v, i + FEW);
        }
        if (FEW > 1 && i < whole) a += FEW_VALUES(i) * GATHERED(h, i) * GATHERED(v, i), i += FEW;
        return sum_of(a + b) + (i < n ? values[i] * h[rows[i]] * v[rows[i]] : 0);
    }
    for (; i + 4 * FEW <= n; i += 4 * FEW) {
        FETCH_ON(i)
        a += FEW_VALUES(i) * GATHERED(v, i);
        b += FEW_VALUES(i + FEW) * GATHERED(v, i + FEW);
        c += FEW_VALUES(i + 2 * FEW) * GATHERED(v, i + 2 * FEW);
        d += FEW_VALUES(i + 3 * FEW) * GATHERED(v, i + 3 * FEW);
    }
    for (; i < whole; i += FEW) a += FEW_VALUES(i) * GATHERED(v, i);
    const double sum = sum_of((a + b) + (c + d));
    return whole < n ? sum + values[whole] * v[rows[whole]] : sum;
}

static void NAMED(axpy)(const bcd_line *x, double a, const void *weights, void *vector, const bcd_line *next) {
    OPEN_SPARSE(x);
    const double *restrict h = weights;
    double *restrict v = vector;
    const int64_t whole = n - n % FEW;
    FETCH_START(next)
    if (h) ROLLED for (int64_t i = 0; i < whole; i += FEW) SCATTER(v, i, GATHERED(v, i) + a * GATHERED(h, i) * FEW_VALUES(i))
    else ROLLED for (int64_t i = 0; i < whole; i += FEW) SCATTER(v, i, GATHERED(v, i) + a * FEW_VALUES(i))
    if (whole < n) v[rows[whole]] += (h ? a * h[rows[whole]] : a) * values[whole];
}

static void NAMED(moments)(const bcd_line *x, const void *weights, const void *vector, double *out,
                           const bcd_line *next) {
    OPEN_SPARSE(x);
    const double *h = weights, *v = vector;
    const int64_t whole = n - n % FEW;
    few first = {0}, second = first, product = first;
    FETCH_START(next)
    for (int64_t i = 0; i < whole; i += FEW) {
        FETCH_ON(i)
        const few t = FEW_VALUES(i);
        few weighted = t;
        if (h) weighted *= GATHERED(h, i);
        first += weighted;
        second += weighted * t;
        product += t * GATHERED(v, i);
    }
    out[0] = sum_of(first);
    out[1] = sum_of(second);
    out[2] = sum_of(product);
    if (whole < n) {
        const double t = values[whole], weighted = h ? h[rows[whole]] * t : t;
        out[0] += weighted;
        out[1] += weighted * t;
        out[2] += t * v[rows[whole]];
    }
}

static void NAMED(tally)(const bcd_line *x, double h, double v, double *out, const bcd_line *next) {
    OPEN_SPARSE(x);
    FETCH_START(next)
    for (int64_t i = 0; i < n; i++) {
        double *sums = out + 3 * (int64_t)rows[i];
#if FEW == 2
        *(few *)sums += h * values[i] * (few){1, values[i]};
#else
        sums[0] += h * values[i];
        sums[1] += h * values[i] * values[i];
#endif
        sums[2] += v * values[i];
    }
}

static void NAMED(dot_panel)(const bcd_line *x, const double *V, double *restrict out) {
    OPEN_SPARSE(x);
    doubles even[PANEL_VECTORS] = {0}, odd[PANEL_VECTORS] = {0};
    int64_t i = 0;
    for (; i + 2 <= n; i += 2) {
        BCD_PREFETCH((const char *)((uintptr_t)(values + i) + 2048));
        BCD_PREFETCH((const char *)((uintptr_t)(rows + i) + 1024));
        ACROSS_PANEL(k) {
            even[k] += (double)values[i] * PANEL_ROW(V, i)[k];
            odd[k] += (double)values[i + 1] * PANEL_ROW(V, i + 1)[k];
        }
    }
    if (i < n) ACROSS_PANEL(k) even[k] += (double)values[i] * PANEL_ROW(V, i)[k];
    ACROSS_PANEL(k) ((doubles *)out)[k] = even[k] + odd[k];
}

static void NAMED(axpy_panel)(const bcd_line *x, const double *a, double *restrict V) {
    OPEN_SPARSE(x);
    doubles factors[PANEL_VECTORS];
    memcpy(factors, a, sizeof factors);
    for (int64_t i = 0; i < n; i++) {
        doubles *v = PANEL_ROW(V, i);
        const double value = values[i];
        ACROSS_PANEL(k) v[k] += value * factors[k];
    }
}

#undef FORMAT
#undef VALUE
#undef INDEX
