/* The products in one precision, over the vector interface in the file INTERFACE. That defines:

   VECTOR, OP(name)           the type, and its intrinsic of that name
   SWAP(x)                    x with the real and imaginary parts exchanged
   ACCUMULATE(sum, x, y)      sum += x y
   MASK, MASK_OF(count)       the first lanes, for LOAD_PART and STORE_PART
   ROWS, VECTORS              the size of a tile of c, which stays in registers
   PANEL_BYTES, PANEL_DEPTH   the size of a block of b, which stays in L2 */

#if IS_DOUBLE
#define REAL double
#define NAME(name) name##_double
#else
#define REAL float
#define NAME(name) name##_float
#endif
#define LANES ((int)(VECTOR_BYTES / sizeof(REAL)))

#include INTERFACE
#include "tiles.h"
#include "short_wide.h"
#if IS_DOUBLE || SPLITS_SINGLE
#include "gemm3m.h"
#endif

#if IS_DOUBLE
static void transpose(double *out, ptrdiff_t out_row, const double *in, ptrdiff_t in_row,
                      ptrdiff_t rows, ptrdiff_t cols) {
    for (ptrdiff_t j = 0; j < cols; j += LANES)
        for (ptrdiff_t i = 0; i < rows; i += LANES) {
            const int height = MIN(LANES, rows - i), width = MIN(LANES, cols - j);
            VECTOR x[LANES], y[LANES];
            UNROLL for (int r = 0; r < LANES; r++)
                x[r] = LOAD_PART(in + (i + (r < height ? r : 0)) * in_row + j, MASK_OF(width));
            transpose_vectors(x, y);
            UNROLL for (int r = 0; r < LANES; r++)
                if (r < width) STORE_PART(out + (j + r) * out_row + i, MASK_OF(height), y[r]);
        }
}
#endif

#undef IS_DOUBLE
#undef REAL
#undef NAME
#undef LANES
#undef VECTOR
#undef MASK
#undef OP
#undef SWAP
#undef SUFFIX
