/* Which tables this CPU and its operating system can run. The build defines BCD_X86 if it made the x86 ones, and
   BCD_DOTPROD if it made the second one for arm64 Linux. Every arm64 Mac has that instruction in its baseline. */
#include <stddef.h>

#include "primitives.h"

extern const bcd_table bcd_baseline;

#ifdef BCD_X86
extern const bcd_table bcd_avx2, bcd_avx512, bcd_vnni;

enum { EAX, EBX, ECX, EDX };

#ifdef _MSC_VER
#include <immintrin.h>
#include <intrin.h>
static void cpuid(unsigned leaf, unsigned *r) { __cpuidex((int *)r, (int)leaf, 0); }
static unsigned saved_state(void) { return (unsigned)_xgetbv(0); }
#else
#include <cpuid.h>
static void cpuid(unsigned leaf, unsigned *r) { __cpuid_count(leaf, 0, r[EAX], r[EBX], r[ECX], r[EDX]); }
static unsigned saved_state(void) {
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

static int has(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

/* How many of the tables after the baseline can run. */
static int level(void) {
    const unsigned fma = 1u << 12, osxsave = 1u << 27, avx = 1u << 28; /* leaf 1, ECX */
    const unsigned avx2 = 1u << 5, bmi = 1u << 3 | 1u << 8;            /* leaf 7, EBX; MSVC's AVX2 implies BMI */
    const unsigned avx512 = 1u << 16 | 1u << 17 | 1u << 28 | 1u << 30 | 1u << 31; /* leaf 7, EBX: F, DQ, CD, BW, VL */
    const unsigned vnni = 1u << 11;                                    /* leaf 7, ECX */
    const unsigned ymm = 0x06, zmm = 0xe6;                             /* XCR0 */
    unsigned r[4];

    cpuid(0, r);
    if (r[EAX] < 7) return 0;
    cpuid(1, r);
    if (!has(r[ECX], fma | osxsave | avx) || !has(saved_state(), ymm)) return 0;
    cpuid(7, r);
    if (!has(r[EBX], avx2 | bmi)) return 0;
    if (!has(r[EBX], avx512) || !has(saved_state(), zmm)) return 1;
    return has(r[ECX], vnni) ? 3 : 2;
}

const bcd_table *bcd_supported(int i) {
    const bcd_table *tables[] = {&bcd_baseline, &bcd_avx2, &bcd_avx512, &bcd_vnni};
    return i >= 0 && i <= level() ? tables[i] : NULL;
}
#elif defined(BCD_DOTPROD)
#include <sys/auxv.h>

extern const bcd_table bcd_dotprod;

const bcd_table *bcd_supported(int i) {
    const unsigned long dot_product = 1ul << 20; /* HWCAP_ASIMDDP */
    if (i == 0) return &bcd_baseline;
    return i == 1 && (getauxval(AT_HWCAP) & dot_product) ? &bcd_dotprod : NULL;
}
#else
const bcd_table *bcd_supported(int i) { return i == 0 ? &bcd_baseline : NULL; }
#endif
