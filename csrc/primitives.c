/* The table for one instruction set. The build compiles this file once for each, and names it in BCD_ISA. */
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "primitives.h"

#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)
#define QUOTE_(a) #a
#define QUOTE(a) QUOTE_(a)
#define NAMED(function) JOIN(function, FORMAT)

/* Clang then fuses each expression as it is written, and so alike in all the copies that it makes of a loop. */
#ifdef __clang__
#pragma STDC FP_CONTRACT ON
#endif

/* LANEWISE marks a loop over one or two vectors of independent lanes. Compilers would unroll it first, and then
   fail to vectorise it; they also ignore `restrict` on locals. ROLLED is a hint for other short loops. */
#define PRAGMA(words) _Pragma(#words)
#if defined(__clang__)
#pragma clang diagnostic ignored "-Wpass-failed" /* it vectorises the shortest loops in a later pass */
#define LANEWISE(width, vectors) \
    PRAGMA(clang loop vectorize(assume_safety) vectorize_width(width) interleave_count(vectors) unroll(disable))
#define ROLLED
#define UNROLLED PRAGMA(unroll)
#elif defined(__GNUC__)
#pragma GCC optimize("no-tree-loop-distribute-patterns") /* or it clears registers through memory */
#define LANEWISE(width, vectors) PRAGMA(GCC ivdep) PRAGMA(GCC unroll vectors)
#define ROLLED PRAGMA(GCC unroll 4)
#define UNROLLED PRAGMA(GCC unroll 8)
#else
#define LANEWISE(width, vectors)
#define ROLLED
#define UNROLLED
#endif

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#if VECTOR_BYTES > 16
#include <immintrin.h>
#endif

/* GCC and Clang have vector types, which are surer than their vectorisers. Elsewhere these are single numbers. */
#ifdef __GNUC__
#define VECTOR __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias))
#define EACH_VECTOR(l, vectors) UNROLLED for (int64_t l = 0; l < vectors * WIDTH; l += WIDTH)
#define AS_FLOATS(bits) __builtin_convertvector((integers)(bits), floats)
#else
#define VECTOR
#define EACH_VECTOR(l, vectors) for (int64_t l = 0; l < vectors * WIDTH; l++)
#define AS_FLOATS(bits) ((float)(int32_t)(bits))
#endif

typedef double doubles VECTOR;
typedef float floats VECTOR;
typedef int32_t integers VECTOR;
typedef uint32_t words VECTOR;

enum { PAIRS = VECTOR_BYTES / 4, LONG_LINE = 8000 };

/* Widening 16-bit numbers would cost more than all the arithmetic on them. So each 32-bit word holds two entries,
   PAIRS apart: the word itself is one, and the word shifted up is the other. */
static inline void store_pair(int16_t *pair, double first, double second) {
    const uint32_t low = ((uint32_t)(int32_t)first + 32768) >> 16;
    const uint32_t high = (uint32_t)(int32_t)second + 32768 - low;
    const uint32_t word = (high & 0xFFFF0000u) | low;
    memcpy(pair, &word, sizeof word);
}

/* One vector of doubles from each format. Compilers widen badly by themselves, 8-bit numbers most of all. */
static inline doubles load_f64(const double *x) { return *(const doubles *)x; }
#if defined(__GNUC__) && VECTOR_BYTES == 64
static inline doubles load_f32(const float *x) { return _mm512_cvtps_pd(_mm256_loadu_ps(x)); }
static inline doubles load_i8(const int8_t *x) {
    int64_t eight;
    memcpy(&eight, x, sizeof eight);
    return _mm512_cvtepi32_pd(_mm256_cvtepi8_epi32(_mm_set_epi64x(0, eight)));
}
#elif defined(__GNUC__) && VECTOR_BYTES == 32
static inline doubles load_f32(const float *x) { return _mm256_cvtps_pd(_mm_loadu_ps(x)); }
static inline doubles load_i8(const int8_t *x) {
    int32_t four;
    memcpy(&four, x, sizeof four);
    return _mm256_cvtepi32_pd(_mm_cvtepi8_epi32(_mm_cvtsi32_si128(four)));
}
#elif defined(__GNUC__)
static inline doubles load_f32(const float *x) { return (doubles){x[0], x[1]}; }
static inline doubles load_i8(const int8_t *x) { return (doubles){x[0], x[1]}; }
#else
static inline doubles load_f32(const float *x) { return *x; }
static inline doubles load_i8(const int8_t *x) { return *x; }
#endif

#define FORMAT f64
#define VALUE double
#define REAL double
#include "dense.h"

#define FORMAT f32
#define VALUE float
#define REAL double
#define NARROW
#include "dense.h"

#define FORMAT i8
#define VALUE int8_t
#define REAL double
#define NARROW
#include "dense.h"

#define FORMAT i16
#define VALUE int16_t
#define REAL float
#define PAIRED
#include "dense.h"

#include "packed.h"

#define FORMAT packed
#define VALUE uint8_t
#define REAL double
#define PACKED
#include "dense.h"

#define FORMAT f64_i32
#define VALUE double
#define INDEX int32_t
#include "sparse.h"

#define FORMAT f64_i64
#define VALUE double
#define INDEX int64_t
#include "sparse.h"

#define FORMAT f32_i32
#define VALUE float
#define INDEX int32_t
#include "sparse.h"

#define FORMAT f32_i64
#define VALUE float
#define INDEX int64_t
#include "sparse.h"

#include "products.h"
#include "sigmoid.h"
#include "exponential.h"
#include "many.h"
#include "integers.h"

#define SWEPT(f) .dot = dot_##f, .axpy = axpy_##f, .moments = moments_##f
#define SCANNED(f) .scan_columns = scan_columns_##f, .scan_rows = scan_rows_##f
#define EXACT(f) SWEPT(f), SCANNED(f), .quantise = quantise_##f
#define BUNCH(f) .bunch_dot = bunch_dot_##f, .bunch_axpy = bunch_axpy_##f
#define SPARSE(f) SWEPT(f), .tally = tally_##f, .dot_panel = dot_panel_##f, .axpy_panel = axpy_panel_##f

const bcd_table JOIN(bcd, BCD_ISA) = {
    QUOTE(BCD_ISA),
    {{EXACT(f64), BUNCH(f64)}, {EXACT(f32)}, {EXACT(i8)}, {SWEPT(i16), BUNCH(i16), .scan_rows = scan_rows_i16},
     {SWEPT(packed), BUNCH(packed), SCANNED(packed), .scan_vectors = scan_vectors_packed},
     {SPARSE(f64_i32)}, {SPARSE(f64_i64)}, {SPARSE(f32_i32)}, {SPARSE(f32_i64)}},
    sigmoid,
    softplus,
    softmax,
    poisson,
    products,
    combinations,
    outer_squares,
    exponentials,
    logs_of_one_plus,
    dots,
    combine,
    exceeding,
    rotate,
    count_codes,
    integer_products,
};
