/* Exact arithmetic on lines of BCD_PACKED: counts of their codes, and products with 8-bit integers. */

static inline int64_t bits_set(uint64_t x) { /* compilers know this idiom, and use an instruction where there is one */
    x -= x >> 1 & 0x5555555555555555u;
    x = (x & 0x3333333333333333u) + (x >> 2 & 0x3333333333333333u);
    return (int64_t)((((x + (x >> 4)) & 0x0F0F0F0F0F0F0F0Fu) * 0x0101010101010101u) >> 56);
}

static inline void count_word(uint64_t word, int64_t *low, int64_t *either, int64_t *both) {
    const uint64_t low_bits = 0x5555555555555555u;
    *low += bits_set(word & low_bits), *either += bits_set(word), *both += bits_set(word & word >> 1 & low_bits);
}

static void count_codes(const uint8_t *codes, int64_t n, int64_t out[4]) {
    int64_t low = 0, either = 0, both = 0;
    uint64_t word;
    for (int64_t i = 0; i < n / 32; i++) {
        memcpy(&word, codes + 8 * i, sizeof word);
        count_word(word, &low, &either, &both);
    }
    word = 0;
    memcpy(&word, codes + n / 32 * 8, (size_t)(n % 32 + 3) / 4);
    count_word(word & (((uint64_t)1 << 2 * (n % 32)) - 1), &low, &either, &both);
    out[1] = low - both, out[2] = either - low - both, out[3] = both;
    out[0] = n - out[1] - out[2] - out[3];
}

/* Each instruction set gives a vector of bytes and one of 32-bit sums. `look_up` indexes a table of 16 bytes, and
   `add_products` multiplies four vectors of entries by four of the 8-bit integers, which lie BCD_BLOCK apart. */
#if VECTOR_BYTES == 64
#define HAS_INTEGER_PRODUCTS
typedef __m512i bytes, sums;
static inline bytes load_bytes(const void *x) { return _mm512_loadu_si512(x); }
static inline bytes load_table(const uint8_t *x) { return _mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)x)); }
static inline bytes low_nibbles(bytes x) { return _mm512_and_si512(x, _mm512_set1_epi8(15)); }
static inline bytes high_nibbles(bytes x) { return low_nibbles(_mm512_srli_epi16(x, 4)); }
static inline bytes look_up(bytes table, bytes places) { return _mm512_shuffle_epi8(table, places); }
static inline sums no_sums(void) { return _mm512_setzero_si512(); }
static inline int32_t total(sums s) { return _mm512_reduce_add_epi32(s); }
static inline sums add_products(sums s, const bytes x[4], const int8_t *v) {
#ifdef BCD_VNNI
    sums block = no_sums(); /* apart from `s`, so that a block need not wait for the products of the last */
    UNROLLED for (int k = 0; k < 4; k++) block = _mm512_dpbusd_epi32(block, x[k], load_bytes(v + k * BCD_BLOCK));
    return _mm512_add_epi32(s, block);
#else
    __m512i pairs = _mm512_maddubs_epi16(x[0], load_bytes(v));
    UNROLLED for (int k = 1; k < 4; k++)
        pairs = _mm512_add_epi16(pairs, _mm512_maddubs_epi16(x[k], load_bytes(v + k * BCD_BLOCK)));
    return _mm512_add_epi32(s, _mm512_madd_epi16(pairs, _mm512_set1_epi16(1)));
#endif
}
#elif VECTOR_BYTES == 32
#define HAS_INTEGER_PRODUCTS
typedef __m256i bytes, sums;
static inline bytes load_bytes(const void *x) { return _mm256_loadu_si256(x); }
static inline bytes load_table(const uint8_t *x) {
    return _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)x));
}
static inline bytes low_nibbles(bytes x) { return _mm256_and_si256(x, _mm256_set1_epi8(15)); }
static inline bytes high_nibbles(bytes x) { return low_nibbles(_mm256_srli_epi16(x, 4)); }
static inline bytes look_up(bytes table, bytes places) { return _mm256_shuffle_epi8(table, places); }
static inline sums no_sums(void) { return _mm256_setzero_si256(); }
static inline int32_t total(sums s) {
    __m128i half = _mm_add_epi32(_mm256_castsi256_si128(s), _mm256_extracti128_si256(s, 1));
    half = _mm_add_epi32(half, _mm_unpackhi_epi64(half, half));
    return _mm_cvtsi128_si32(_mm_add_epi32(half, _mm_srli_epi64(half, 32)));
}
static inline sums add_products(sums s, const bytes x[4], const int8_t *v) {
    __m256i pairs = _mm256_maddubs_epi16(x[0], load_bytes(v));
    UNROLLED for (int k = 1; k < 4; k++)
        pairs = _mm256_add_epi16(pairs, _mm256_maddubs_epi16(x[k], load_bytes(v + k * BCD_BLOCK)));
    return _mm256_add_epi32(s, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
}
#elif defined(__aarch64__)
#define HAS_INTEGER_PRODUCTS
#include <arm_neon.h>
typedef uint8x16_t bytes;
typedef int32x4_t sums;
static inline bytes load_bytes(const void *x) { return vld1q_u8(x); }
static inline bytes load_table(const uint8_t *x) { return vld1q_u8(x); }
static inline bytes low_nibbles(bytes x) { return vandq_u8(x, vdupq_n_u8(15)); }
static inline bytes high_nibbles(bytes x) { return vshrq_n_u8(x, 4); }
static inline bytes look_up(bytes table, bytes places) { return vqtbl1q_u8(table, places); }
static inline sums no_sums(void) { return vdupq_n_s32(0); }
static inline int32_t total(sums s) { return vaddvq_s32(s); }
static inline sums add_products(sums s, const bytes x[4], const int8_t *v) {
#ifdef __ARM_FEATURE_DOTPROD
    UNROLLED for (int k = 0; k < 4; k++) s = vdotq_s32(s, vreinterpretq_s8_u8(x[k]), vld1q_s8(v + k * BCD_BLOCK));
    return s;
#else
    int16x8_t pairs = vdupq_n_s16(0);
    UNROLLED for (int k = 0; k < 4; k++) {
        const int8x16_t a = vreinterpretq_s8_u8(x[k]), b = vld1q_s8(v + k * BCD_BLOCK);
        pairs = vmlal_high_s8(vmlal_s8(pairs, vget_low_s8(a), vget_low_s8(b)), a, b);
    }
    return vpadalq_s16(s, pairs);
#endif
}
#endif

#ifdef HAS_INTEGER_PRODUCTS
/* A nibble holds two codes, so a line has two tables: of the value of the first, and of that of the second. */
#define INTEGER_PRODUCTS(count)                                                                      \
    do {                                                                                             \
        sums s[count];                                                                               \
        UNROLLED for (int m = 0; m < count; m++) s[m] = no_sums();                                   \
        for (int64_t block = 0; block < blocks; block++) {                                           \
            BCD_PREFETCH(next + block * BCD_BLOCK);                                                  \
            UNROLLED for (int i = 0; i < BCD_BLOCK; i += VECTOR_BYTES) {                             \
                const bytes packed = load_bytes(codes + block * BCD_BLOCK + i);                      \
                const bytes low = low_nibbles(packed), high = high_nibbles(packed);                  \
                const bytes x[4] = {look_up(first, low), look_up(second, low), look_up(first, high), \
                                    look_up(second, high)};                                          \
                UNROLLED for (int m = 0; m < count; m++)                                             \
                    s[m] = add_products(s[m], x, V + (block * count + m) * 4 * BCD_BLOCK + i);       \
            }                                                                                        \
        }                                                                                            \
        UNROLLED for (int m = 0; m < count; m++) out[m] += total(s[m]);                              \
    } while (0)

static void integer_products(const uint8_t *codes, const uint8_t tables[32], int64_t blocks, const int8_t *V, int count,
                             double *out, const uint8_t *next) {
    const bytes first = load_table(tables), second = load_table(tables + 16);
    if (count == 1) INTEGER_PRODUCTS(1);
    else if (count == 2) INTEGER_PRODUCTS(2);
    else if (count == 3) INTEGER_PRODUCTS(3);
    else if (count == 4) INTEGER_PRODUCTS(4);
    else if (count == 5) INTEGER_PRODUCTS(5);
    else INTEGER_PRODUCTS(BCD_INTEGER_VECTORS);
}
#else
#define integer_products NULL
#endif
