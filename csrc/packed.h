/* Reads lines of BCD_PACKED. A decoder holds the four values of a line, less its centre, and codes look them up.

   `unpack` gives the first or the second vector of entries that some codes stand for. */

typedef struct {
    double values[4];
#if defined(__GNUC__) && VECTOR_BYTES == 16
    doubles pairs[16]; /* two entries at a load, for SSE2 and NEON alike */
#elif defined(__GNUC__)
    doubles table;
#endif
} decoder;

#if defined(__GNUC__) && VECTOR_BYTES == 64
/* A permutation reads three bits of an index, so the values stand twice. */
static inline void fill_table(decoder *d) { d->table = _mm512_broadcast_f64x4(_mm256_loadu_pd(d->values)); }
static inline doubles unpack(const decoder *d, uint32_t codes, int second) {
    const __m512i shifts = second ? _mm512_set_epi64(30, 28, 26, 24, 22, 20, 18, 16)
                                  : _mm512_set_epi64(14, 12, 10, 8, 6, 4, 2, 0);
    return _mm512_permutexvar_pd(_mm512_srlv_epi32(_mm512_set1_epi32((int)codes), shifts), d->table);
}
#elif defined(__GNUC__) && VECTOR_BYTES == 32
/* Only 32-bit words can cross the halves of a register, so a code picks the two words of its value. To look up the picks
   of a whole byte takes half as long as to shift them out of it. */
#define PICK(code) 2 * ((code) & 3), 2 * ((code) & 3) + 1
#define PICKS_1(byte) {PICK(byte), PICK((byte) >> 2), PICK((byte) >> 4), PICK((byte) >> 6)}
#define PICKS_4(byte) PICKS_1(byte), PICKS_1(byte + 1), PICKS_1(byte + 2), PICKS_1(byte + 3)
#define PICKS_16(byte) PICKS_4(byte), PICKS_4(byte + 4), PICKS_4(byte + 8), PICKS_4(byte + 12)
#define PICKS_64(byte) PICKS_16(byte), PICKS_16(byte + 16), PICKS_16(byte + 32), PICKS_16(byte + 48)
static const _Alignas(32) int32_t picks[256][8] = {PICKS_64(0), PICKS_64(64), PICKS_64(128), PICKS_64(192)};

static inline void fill_table(decoder *d) { d->table = _mm256_loadu_pd(d->values); }
static inline doubles unpack(const decoder *d, uint32_t codes, int second) {
    const __m256i places = _mm256_load_si256((const __m256i *)picks[(uint8_t)(codes >> 8 * second)]);
    return _mm256_castps_pd(_mm256_permutevar8x32_ps(_mm256_castpd_ps(d->table), places));
}
#elif defined(__GNUC__)
static inline void fill_table(decoder *d) {
    for (int k = 0; k < 16; k++) d->pairs[k] = (doubles){d->values[k & 3], d->values[k >> 2]};
}
static inline doubles unpack(const decoder *d, uint32_t codes, int second) { return d->pairs[codes >> 4 * second & 15]; }
#else
static inline void fill_table(decoder *d) { (void)d; }
#endif

static inline decoder decoder_of(const bcd_line *line) {
    decoder d;
    d.values[0] = 2 - line->centre, d.values[1] = line->fill - line->centre;
    d.values[2] = 1 - line->centre, d.values[3] = -line->centre;
    fill_table(&d);
    return d;
}

/* The codes of two vectors of entries, from one whose place is a multiple of their number. Bytes are little-endian. */
static inline uint32_t codes_at(const uint8_t *values, int64_t place) {
    uint32_t codes = 0;
    memcpy(&codes, values + (place >> 2), VECTOR_BYTES / 16);
    return codes;
}
