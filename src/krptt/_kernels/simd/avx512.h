/* The vector interface for AVX-512, in the precision that IS_DOUBLE selects. */

#ifndef VECTOR_BYTES
#include <immintrin.h>

#define VECTOR_BYTES 64
/* 24 sums, 4 vectors of b and an entry of a fit in the 32 registers. So do 5 × 5 sums. */
#define ROWS 6
#define VECTORS 4
#define EACH_WIDTH(f, height) f(height, 1) f(height, 2) f(height, 3) f(height, 4)
#define HAS_SQUAT_TILE 1
/* Two panels of three are faster than one of four and one of two. */
#define NEXT_PANEL(left) ((left) < 7 || (left) == 9 ? 3 : VECTORS)
/* These processors have an L2 of 1 MiB or more. */
#define PANEL_BYTES 1536
#define PANEL_DEPTH 384
/* A panel of `short_wide` takes half of the smallest L1. The rows of a core often share their cache sets,
   so more of them would not wait in L2 either. */
#define WIDE_DEPTH 56
/* In single precision, splitting a complex product costs more copies than it saves flops. */
#define SPLITS_SINGLE 0

#define ACCUMULATE(sum, x, y) sum = OP(fmadd)(x, y, sum)
#define MASK_OF(count) ((MASK)((1u << (count)) - 1))
#define LOAD_PART(from, mask) OP(maskz_loadu)(mask, from)
#define STORE_PART(to, mask, x) OP(mask_storeu)(to, mask, x)

/* Interleave single entries, then pairs of them twice. */
INLINE void transpose_vectors(__m512d x[8], __m512d y[8]) {
    UNROLL for (int r = 0; r < 4; r++) {
        y[r] = _mm512_unpacklo_pd(x[2 * r], x[2 * r + 1]);
        y[r + 4] = _mm512_unpackhi_pd(x[2 * r], x[2 * r + 1]);
    }
    UNROLL for (int r = 0; r < 4; r++) {
        x[r] = _mm512_shuffle_f64x2(y[2 * r], y[2 * r + 1], 0x88);
        x[r + 4] = _mm512_shuffle_f64x2(y[2 * r], y[2 * r + 1], 0xDD);
    }
    UNROLL for (int r = 0; r < 4; r++) {
        y[r] = _mm512_shuffle_f64x2(x[2 * r], x[2 * r + 1], 0x88);
        y[r + 4] = _mm512_shuffle_f64x2(x[2 * r], x[2 * r + 1], 0xDD);
    }
}
#endif

#if IS_DOUBLE
#define VECTOR __m512d
#define MASK __mmask8
#define OP(name) _mm512_##name##_pd
#define SWAP(x) _mm512_permute_pd(x, 0x55)
#else
#define VECTOR __m512
#define MASK __mmask16
#define OP(name) _mm512_##name##_ps
#define SWAP(x) _mm512_permute_ps(x, 0xB1)
#endif
