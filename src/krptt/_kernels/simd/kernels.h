/* Loops, and matrix products that stream one operand from memory without packing it. */

#ifndef KRPTT_KERNELS_H
#define KRPTT_KERNELS_H

#include <stddef.h>

enum {
    KRPTT_LOWER_B = 1, KRPTT_UPPER_C = 2, KRPTT_COMPLEX = 4, KRPTT_CONJUGATE_A = 8,
    KRPTT_UPPER_A = 16
};

/* Up to rows of c of `tile_bytes`, and a row-major a of so many columns, `micro` reads all of a
   row of a before it writes that row of c. */
enum { KRPTT_TILE_DEPTH = 512 };

/* c = alpha a b + beta c. Steps count real numbers; b and c are row-major, and a has any steps.
   With KRPTT_LOWER_B, b is zero above its diagonal. With KRPTT_UPPER_C, entries of c below the
   diagonal may be left out. `ahead` is the start of the next call's a, or NULL. */
typedef struct {
    ptrdiff_t m, n, k, a_row, a_col, b_row, c_row;
    double alpha, beta;
    const void *a, *b, *ahead;
    void *c;
    int shape;
} krptt_product;

typedef void (*krptt_multiplier)(krptt_product *p);
typedef void (*krptt_packer)(krptt_product *p, void *strips);
typedef int (*krptt_splitter)(krptt_product *p, ptrdiff_t b_col);

/* The kernels for one instruction set. */
typedef struct {
    /* As in loops.h. */
    double (*run_squares)(const void *, ptrdiff_t, int);
    void (*add_squares)(double *, const void *, ptrdiff_t, int);
    double (*run_largest)(const void *, ptrdiff_t, int);
    void (*keep_largest)(double *, const void *, ptrdiff_t, int);
    double (*run_smallest)(const void *, ptrdiff_t, int, int);
    void (*run_scale)(void *, ptrdiff_t, double, double, int);
    void (*run_add)(void *, const void *, ptrdiff_t, double, double, int, int);
    void (*weigh_rows)(void *, ptrdiff_t, const void *, ptrdiff_t, const ptrdiff_t *, ptrdiff_t,
                       ptrdiff_t, const void *, ptrdiff_t, ptrdiff_t, ptrdiff_t, int);

    /* Without vectors, all that follows is zero. Pairs are for single and double precision. */
    ptrdiff_t tile_bytes;
    /* `micro` reads b again for every few rows of a, so it needs b in L2: rows of up to so many
       bytes, and so many of them. */
    ptrdiff_t panel_bytes, panel_depth;
    krptt_multiplier micro[2];
    /* Write alpha a, m k entries, in the order that `short_wide` reads. */
    krptt_packer strips[2];
    /* c = a b + beta c for such strips a, and a beta of 0 or 1. Here b streams, and `ahead` is the
       next call's b. No size may be 0. With KRPTT_UPPER_A, a is zero below its diagonal and
       m <= k. */
    krptt_multiplier short_wide[2];
    /* `micro` for complex numbers, with a quarter fewer flops; NULL where that does not pay. No
       size may be 0, and b has any steps. Returns 0 if there is no memory for its copies. */
    krptt_splitter gemm3m[2];
    /* out[j, i] = in[i, j] for a row-major `in` of rows × cols doubles. */
    void (*transpose)(double *out, ptrdiff_t out_row, const double *in, ptrdiff_t in_row,
                      ptrdiff_t rows, ptrdiff_t cols);
} krptt_kernels;

enum { KRPTT_LEVEL_NONE, KRPTT_LEVEL_AVX2, KRPTT_LEVEL_AVX512 };

/* NULL if they were not built, or if this processor cannot run them. */
const krptt_kernels *krptt_kernels_at(int level);

#endif
