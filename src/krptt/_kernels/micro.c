#include "micro.h"

#if defined(__x86_64__) && defined(__GNUC__)

#include <immintrin.h>

#define TARGET __attribute__((target("avx512f")))
#define INLINE TARGET static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* 24 sums, 4 vectors of b and an entry of a fit in the 32 registers. So do 5 × 5 sums. */
#define ROWS 6
#define VECTORS (KRPTT_TILE_BYTES / 64)
/* The rows of a tile take turns to be prefetched, once per cache line of doubles. */
#define TURNS 8
/* Columns of a per pass over c. Across its stored rows each is a stream of its own, and cores
   have steps that send many streams to the same cache sets. */
#define DEPTH_ALONG_ROWS KRPTT_TILE_DEPTH
#define DEPTH_ACROSS_ROWS 112

typedef struct {
    const void *a, *b;
    void *c;
    ptrdiff_t depth;
    double beta;
    int rows;
    unsigned last; /* the lanes of the last vector */
    /* Each turn prefetches ahead + turns[turn]; after the last, `ahead` advances by `step`. */
    const char *ahead;
    ptrdiff_t step, turns[TURNS];
} Tile;

#define REAL double
#define VECTOR __m512d
#define MASK __mmask8
#define LANES 8
#define OP(name) _mm512_##name##_pd
#define SWAP(x) _mm512_permute_pd(x, 0x55)
#define NAME(name) name##_double
#include "micro_wide.h"
#include "micro_tiles.h"

#define REAL float
#define VECTOR __m512
#define MASK __mmask16
#define LANES 16
#define OP(name) _mm512_##name##_ps
#define SWAP(x) _mm512_permute_ps(x, 0xB1)
#define NAME(name) name##_float
#include "micro_wide.h"
#include "micro_tiles.h"

#include "micro_complex.h"

int krptt_has_micro(void) { return __builtin_cpu_supports("avx512f"); }

TARGET void krptt_transpose(double *out, ptrdiff_t out_row, const double *in, ptrdiff_t in_row,
                            ptrdiff_t rows, ptrdiff_t cols) {
    for (ptrdiff_t j = 0; j < cols; j += 8)
        for (ptrdiff_t i = 0; i < rows; i += 8) {
            const int height = MIN(8, rows - i), width = MIN(8, cols - j);
            __m512d x[8], y[8];
            UNROLL for (int r = 0; r < 8; r++)
                x[r] = _mm512_maskz_loadu_pd((1u << width) - 1,
                                             in + (i + (r < height ? r : 0)) * in_row + j);
            /* Interleave single entries, then pairs of them twice. */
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
            UNROLL for (int r = 0; r < 8; r++)
                if (r < width)
                    _mm512_mask_storeu_pd(out + (j + r) * out_row + i, (1u << height) - 1, y[r]);
        }
}

#else

int krptt_has_micro(void) { return 0; }
void krptt_micro_double(const krptt_product *p) {}
void krptt_micro_float(const krptt_product *p) {}
void krptt_strips_double(const krptt_product *p, void *strips) {}
void krptt_strips_float(const krptt_product *p, void *strips) {}
void krptt_wide_double(const krptt_product *p) {}
void krptt_wide_float(const krptt_product *p) {}
int krptt_by_three(const krptt_product *p, ptrdiff_t b_col) { return 0; }
void krptt_transpose(double *out, ptrdiff_t out_row, const double *in, ptrdiff_t in_row,
                     ptrdiff_t rows, ptrdiff_t cols) {}

#endif
