/* Which tables were built and can run here. This file gets no flags of any instruction set. */

#include "kernels.h"

extern const krptt_kernels krptt_none, krptt_avx2, krptt_avx512;

#ifdef KRPTT_HAS_VECTORS
#include <cpuid.h>

/* By hand: __builtin_cpu_supports needs a runtime library that Apple's linker may lack. */
static int widest_level(void) {
    enum { YMM_STATE = 0x6, ZMM_STATE = 0xE6, BASICS = bit_OSXSAVE | bit_AVX | bit_FMA };
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & BASICS) != BASICS) return KRPTT_LEVEL_NONE;
    /* The registers that the system saves. Volatile, or it could run before the check above. */
    __asm__ __volatile__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & YMM_STATE) != YMM_STATE || !__get_cpuid_count(7, 0, &a, &b, &c, &d)
        || !(b & bit_AVX2))
        return KRPTT_LEVEL_NONE;
    return (saved & ZMM_STATE) == ZMM_STATE && b & bit_AVX512F ? KRPTT_LEVEL_AVX512
                                                              : KRPTT_LEVEL_AVX2;
}
#endif

const krptt_kernels *krptt_kernels_at(int level) {
#ifdef KRPTT_HAS_VECTORS
    if (level > KRPTT_LEVEL_NONE && level <= widest_level())
        return level == KRPTT_LEVEL_AVX2 ? &krptt_avx2 : &krptt_avx512;
#endif
    return level == KRPTT_LEVEL_NONE ? &krptt_none : NULL;
}
