/* The vector interface for AVX2 with FMA, in the precision that IS_DOUBLE selects. */

#ifndef VECTOR_BYTES
#include <immintrin.h>

#define VECTOR_BYTES 32
/* 12 sums, 2 vectors of b, an entry of a and a mask fit in the 16 registers. */
#define ROWS 6
#define VECTORS 2
#define EACH_WIDTH(f, height) f(height, 1) f(height, 2)
#define HAS_SQUAT_TILE 0
#define NEXT_PANEL(left) VECTORS
/* These processors have an L2 of 256 KiB or more. */
#define PANEL_BYTES 1024
#define PANEL_DEPTH 256
#define WIDE_DEPTH 80
#define SPLITS_SINGLE 1

typedef struct {
    __m256i lanes;
    int bytes;
} Mask;

/* With no register to spare, compilers otherwise shuffle the sums between them. */
#define ACCUMULATE(sum, x, y) \
    __asm__ volatile("vfmadd231" SUFFIX " %2, %1, %0" : "+x"(sum) : "x"(x), "x"(y))
#define MASK_OF(count) mask_of((int)((count) * sizeof(REAL)))
#define LOAD_PART(from, mask) OP(maskload)(from, (mask).lanes)
#define STORE_PART(to, mask, x) store_bytes((char *)(to), (mask).bytes, (__m256)(x))

INLINE Mask mask_of(int bytes) {
    const __m256i places = _mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28);
    return (Mask){_mm256_cmpgt_epi32(_mm256_set1_epi32(bytes), places), bytes};
}

/* In pieces, because a masked store takes AMD's processors a dozen cycles or more. */
INLINE void store_bytes(char *to, int bytes, __m256 x) {
    if (bytes == 32) {
        _mm256_storeu_ps((float *)to, x);
        return;
    }
    __m128 rest = _mm256_castps256_ps128(x);
    if (bytes & 16) _mm_storeu_ps((float *)to, rest), rest = _mm256_extractf128_ps(x, 1), to += 16;
    if (bytes & 8) memcpy(to, &rest, 8), rest = _mm_movehl_ps(rest, rest), to += 8;
    if (bytes & 4) memcpy(to, &rest, 4);
}

/* Interleave single entries, then pairs of them. */
INLINE void transpose_vectors(__m256d x[4], __m256d y[4]) {
    UNROLL for (int r = 0; r < 2; r++) {
        y[r] = _mm256_unpacklo_pd(x[2 * r], x[2 * r + 1]);
        y[r + 2] = _mm256_unpackhi_pd(x[2 * r], x[2 * r + 1]);
    }
    UNROLL for (int r = 0; r < 2; r++) {
        x[r] = _mm256_permute2f128_pd(y[2 * r], y[2 * r + 1], 0x20);
        x[r + 2] = _mm256_permute2f128_pd(y[2 * r], y[2 * r + 1], 0x31);
    }
    UNROLL for (int r = 0; r < 4; r++) y[r] = x[r];
}
#endif

#define MASK Mask
#if IS_DOUBLE
#define VECTOR __m256d
#define SUFFIX "pd"
#define OP(name) _mm256_##name##_pd
#define SWAP(x) _mm256_permute_pd(x, 0x5)
#else
#define VECTOR __m256
#define SUFFIX "ps"
#define OP(name) _mm256_##name##_ps
#define SWAP(x) _mm256_permute_ps(x, 0xB1)
#endif
