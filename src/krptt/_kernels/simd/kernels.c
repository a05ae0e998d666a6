/* Compiled once per instruction set, with that set's flags and the name of its TABLE. */

#include "kernels.h"

#include <stdlib.h>
#include <string.h>

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define UNROLL PRAGMA(clang loop unroll(full))
#define ROLLED PRAGMA(clang loop unroll(disable))
#define INDEPENDENT PRAGMA(clang loop vectorize(assume_safety))
#elif defined(__GNUC__)
#define UNROLL PRAGMA(GCC unroll 8)
#define ROLLED PRAGMA(GCC unroll 1)
#define INDEPENDENT PRAGMA(GCC ivdep)
#else
#define ROLLED
#endif
#define INLINE static inline __attribute__((always_inline))

#include "loops.h"

#if defined(KRPTT_AVX512)
#define INTERFACE "avx512.h"
#elif defined(KRPTT_AVX2)
#define INTERFACE "avx2.h"
#endif

#ifdef INTERFACE
#define IS_DOUBLE 1
#include "precision.h"
#define IS_DOUBLE 0
#include "precision.h"
#endif

const krptt_kernels TABLE = {
    .run_squares = run_squares,
    .add_squares = add_squares,
    .run_largest = run_largest,
    .keep_largest = keep_largest,
    .run_smallest = run_smallest,
    .run_scale = run_scale,
    .run_add = run_add,
    .weigh_rows = weigh_rows,
#ifdef INTERFACE
    .tile_bytes = VECTORS * VECTOR_BYTES,
    .panel_bytes = PANEL_BYTES,
    .panel_depth = PANEL_DEPTH,
    .micro = {micro_float, micro_double},
    .strips = {strips_float, strips_double},
    .short_wide = {short_wide_float, short_wide_double},
    .gemm3m[1] = gemm3m_double,
#if SPLITS_SINGLE
    .gemm3m[0] = gemm3m_float,
#endif
    .transpose = transpose,
#endif
};
