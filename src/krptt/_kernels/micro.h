/* Matrix products that stream one operand from memory, without packing it. */

#include <stddef.h>

enum {
    KRPTT_LOWER_B = 1, KRPTT_UPPER_C = 2, KRPTT_COMPLEX = 4, KRPTT_CONJUGATE_A = 8,
    KRPTT_UPPER_A = 16
};

/* Up to rows of c of so many bytes, and a row-major a of so many columns, `krptt_micro` reads all
   of a row of a before it writes that row of c. */
enum { KRPTT_TILE_BYTES = 256, KRPTT_TILE_DEPTH = 512 };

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

/* Whether this processor can run the functions below. */
int krptt_has_micro(void);
void krptt_micro_double(const krptt_product *p);
void krptt_micro_float(const krptt_product *p);
/* Write alpha a, m k entries, in the order that `krptt_wide` reads. */
void krptt_strips_double(const krptt_product *p, void *strips);
void krptt_strips_float(const krptt_product *p, void *strips);
/* c = a b + beta c for such strips a, and a beta of 0 or 1. Here b streams, and `ahead` is the next
   call's b. No size may be 0. With KRPTT_UPPER_A, a is zero below its diagonal and m <= k. */
void krptt_wide_double(const krptt_product *p);
void krptt_wide_float(const krptt_product *p);
/* `krptt_micro` for complex doubles, with a quarter fewer flops. No size may be 0, and b has any
   steps. Returns 0 if there is no memory for its copies. */
int krptt_by_three(const krptt_product *p, ptrdiff_t b_col);
/* out[j, i] = in[i, j] for a row-major `in` of rows × cols doubles. */
void krptt_transpose(double *out, ptrdiff_t out_row, const double *in, ptrdiff_t in_row,
                     ptrdiff_t rows, ptrdiff_t cols);
