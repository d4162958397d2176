/* Vector primitives, built once per instruction set and reached through a table. */
#ifndef BLOCKCD_PRIMITIVES_H
#define BLOCKCD_PRIMITIVES_H

#include <stddef.h>
#include <stdint.h>

/* One stored column or row, x. Entry i of a dense line is values[i] - centre.

   A line of BCD_PACKED has four codes in a byte, the first in its lowest bits. As in a PLINK .bed file, the codes 0 to 3
   stand for the values 2, `fill`, 1 and 0. */
typedef struct {
    const void *values;
    const void *indices; /* NULL if dense */
    int64_t size;
    double centre, fill;
} bcd_line;

enum { BCD_BUNCH = 4, BCD_WITH_V = BCD_BUNCH, BCD_WITH_ONE, BCD_SUMS, BCD_VECTORS = 5 };

/* What a storage format can do. The vectors h and v hold floats for BCD_DENSE_I16 and doubles for
   every other format. A NULL h stands for ones. `next` is the line that will be read next, which is
   fetched meanwhile: the hardware cannot foresee it. */
typedef struct {
    /* Sum of x h v */
    double (*dot)(const bcd_line *x, const void *h, const void *v, const bcd_line *next);
    /* v += a h x */
    void (*axpy)(const bcd_line *x, double a, const void *h, void *v, const bcd_line *next);
    /* out = {sum of h x, sum of h x^2, sum of x v} */
    void (*moments)(const bcd_line *x, const void *h, const void *v, double *out, const bcd_line *next);

    /* Dense float64, 16 bits and packed only: widening the others would cost more than a bunch saves. x and next are
       BCD_BUNCH lines each. out[a] gets the sums of x_a h x_b at each b > a, and of x_a v at BCD_WITH_V.
       With `own` it also gets those of h x_a^2 at a, and of h x_a at BCD_WITH_ONE. */
    void (*bunch_dot)(const bcd_line *x, const void *h, const void *v, int own, double out[BCD_BUNCH][BCD_SUMS],
                      const bcd_line *next);
    /* The same formats. v += h t, where t is the sum of a_k x_k. */
    void (*bunch_axpy)(const bcd_line *x, const double *a, const void *h, void *v, const bcd_line *next);
    /* Dense, but not packed. Rounds x to a line of BCD_DENSE_I16, and returns the factor that restores it. Rounded zeros
       fill it to a multiple of BCD_GRAIN. Only this table can read it, in parts that end at such multiples. */
    double (*quantise)(const bcd_line *x, int16_t *out, const bcd_line *next);
    /* Dense, but not 16 bits. out[a] gets the `moments` of each of BCD_BUNCH lines: `all` three, or only the last. */
    void (*scan_columns)(const bcd_line *x, const double *h, const double *v, int all, double out[BCD_BUNCH][3]);
    /* Dense only. Adds BCD_BUNCH rows to column statistics: with t = x - shift, the three rows of `out` gather
       the sums of h t, h t^2 and v t. With a NULL shift, `out` is one row and gathers the sums of v x. */
    void (*scan_rows)(const bcd_line *x, const void *shift, const double *h, const double *v, void *out);

    /* Packed only. Adds to out[a][m] the product of each of BCD_BUNCH lines with each of `count` vectors, of which there
       are at most BCD_VECTORS, `stride` apart. */
    void (*scan_vectors)(const bcd_line *x, const double *V, int64_t stride, int count,
                         double out[BCD_BUNCH][BCD_VECTORS]);

    /* Sparse only. Adds a row to the sums of h x, h x^2 and v x, which lie side by side for each column. */
    void (*tally)(const bcd_line *x, double h, double v, double *out, const bcd_line *next);
    /* Sparse only. out = x' V for a row-major V with BCD_PANEL columns. */
    void (*dot_panel)(const bcd_line *x, const double *V, double *out);
    /* Sparse only. V += x a' for such a V. */
    void (*axpy_panel)(const bcd_line *x, const double *a, double *V);
} bcd_format;

#if defined(__GNUC__)
#define BCD_PREFETCH(address) __builtin_prefetch(address)
#else
#define BCD_PREFETCH(address) ((void)(address))
#endif

enum { BCD_PANEL = 8, BCD_GRAIN = 64, BCD_PRODUCTS_ROOM = 72 * 512 };
enum { BCD_BLOCK = 64 /* bytes of a packed line */, BCD_INTEGER_VECTORS = 6, BCD_LARGEST_VALUE = 32 };

/* Contiguous vectors, `stride` entries apart. */
typedef struct {
    const double *values;
    int64_t count, stride;
} bcd_vectors;

/* Vectors that may lie anywhere. */
typedef struct {
    double *const *starts;
    int64_t count;
} bcd_scattered;

enum {
    BCD_DENSE_F64, BCD_DENSE_F32, BCD_DENSE_I8, BCD_DENSE_I16, BCD_PACKED,
    BCD_SPARSE_F64_I32, BCD_SPARSE_F64_I64, BCD_SPARSE_F32_I32, BCD_SPARSE_F32_I64,
    BCD_FORMATS
};

typedef struct {
    const char *name;
    bcd_format formats[BCD_FORMATS];
    /* out = 1 / (1 + exp(-z)) - y. Meanwhile fetches n values of `next_size` bytes from `next`. */
    void (*sigmoid)(const double *z, const double *y, double *out, int64_t n, const void *next, int64_t next_size);
    /* log(1 + exp(y z)) for y of -1 or 1, and its first two derivatives in z. */
    void (*softplus)(const double *y, const double *z, double *value, double *slope, double *curvature, int64_t n);
    /* The multinomial loss of n rows, its derivatives and the probabilities. Labels y are one-hot. In every array
       but `value`, the classes of a row are `stride` apart. */
    void (*softmax)(const double *y, const double *z, double *value, double *slope, double *p, int64_t n,
                    int64_t classes, int64_t stride);
    /* Half the Poisson deviance of counts y, and two derivatives. `logs` are those of y, or 0 where it is 0. Past
       the `ceiling`, the exponential goes on as a parabola. */
    void (*poisson)(const double *y, const double *logs, const double *z, double *value, double *slope, double *mean,
                    int64_t n, double ceiling);
    /* Adds A_a . B_j to out[a, j]. If `lower`, to out[j, a] instead, and only where j >= a for certain. `room`
       starts on a cache line and holds BCD_PRODUCTS_ROOM numbers. NULL in a build that BLAS would beat. */
    void (*products)(const bcd_vectors *A, const bcd_vectors *B, int64_t length, int lower, double *out,
                     int64_t out_stride, double *room);
    /* Adds the sum over j of A_a[j] B_j to row a of `out`. `room` and NULL are as above. */
    void (*combinations)(const bcd_vectors *A, const bcd_vectors *B, int64_t length, double *out, int64_t out_stride,
                         double *room);
    /* Adds the outer square of each row to the lower triangle of `out`. Their length is a multiple of
       BCD_PANEL. NULL is as above. */
    void (*outer_squares)(const bcd_vectors *rows, int64_t length, double *out);
    /* Replaces each x, whose size is below 690, by exp(x). */
    void (*exponentials)(double *x, int64_t n);
    /* Replaces each x by log(1 + |x|). */
    void (*logs_of_one_plus)(double *x, int64_t n);
    /* Sets out[m * stride + j] to the product of vector m and line j. */
    void (*dots)(const bcd_scattered *lines, const bcd_scattered *vectors, int64_t length, double *out, int64_t stride);
    /* Adds each line j in turn, times coefs[m * stride + j], to vector m. */
    void (*combine)(const bcd_scattered *lines, const bcd_scattered *vectors, int64_t length, const double *coefs,
                    int64_t stride);
    /* Lists each j at which |x + reach (x - y)| is above level * limits, and returns their number. */
    int64_t (*exceeding)(const double *x, const double *y, double reach, const double *limits, double level, int64_t n,
                         ptrdiff_t *out);
    /* Applies a Givens rotation to `row` and each of some others in turn. `start` and `stop` are multiples of BCD_PANEL. */
    void (*rotate)(double *row, const bcd_scattered *others, const double *cosines, const double *sines, int64_t start,
                   int64_t stop);
    /* Counts each code among the n of a packed line. */
    void (*count_codes)(const uint8_t *codes, int64_t n, int64_t out[4]);
    /* Adds to `out` the products of some blocks of a packed line with up to BCD_INTEGER_VECTORS vectors. The `tables`
       hold the value of the first code of each nibble, and then of the second. Values are at most BCD_LARGEST_VALUE, so
       that eight products fit in 16 bits, and all those of 2^11 blocks in 32. V[block][m][k][i] is what the k-th code of
       the i-th byte of a block meets in vector m, and is not -128. As many blocks of `next` are fetched meanwhile.
       NULL in a build that has no vector instructions for it. */
    void (*integer_products)(const uint8_t *codes, const uint8_t tables[32], int64_t blocks, const int8_t *V, int count,
                             double *out, const uint8_t *next);
} bcd_table;

/* The i-th table that this CPU can run, from the baseline upwards, or NULL past the last. */
const bcd_table *bcd_supported(int i);

#endif
