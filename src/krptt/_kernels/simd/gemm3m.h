/* A complex product from three real ones instead of four. With P = Re a Re b, Q = Im a Im b and
   S = (Re a + Im a)(Re b + Im b), a b is P - Q + i (S - P - Q). The error stays small beside
   |a| |b|, though not beside the imaginary part alone (Higham, SIAM J. Matrix Anal. Appl. 13,
   1992). */

#if IS_DOUBLE /* the first time */
/* The three planes of a block of b fit in L2, beside those of a few rows of a and c. */
#define PLANE_DEPTH 160
#define PLANE_WIDTH (PANEL_BYTES / 96 * LINE)
#define PLANE_ROWS 24
/* Numbers per cache line. */
#define LINE ((int)(64 / sizeof(REAL)))

/* The length of the fewest even pieces that are at most `most` long. */
static ptrdiff_t piece(ptrdiff_t count, ptrdiff_t most) {
    const ptrdiff_t pieces = (count + most - 1) / most;
    return (count + pieces - 1) / pieces;
}
#endif

/* Real parts, imaginary parts and their sums: row-major matrices, `size` apart. */
typedef struct {
    REAL *data;
    ptrdiff_t row, size;
} NAME(Planes);

/* An odd number of lines, so that successive rows fall into different cache sets. */
static ptrdiff_t NAME(padded)(ptrdiff_t count) { return ((count + LINE - 1) / LINE * LINE) | LINE; }

/* A `sign` of -1 conjugates. */
static void NAME(split)(NAME(Planes) out, const REAL *restrict in, ptrdiff_t in_row, ptrdiff_t in_col,
                         ptrdiff_t rows, ptrdiff_t cols, REAL sign) {
#define SPLIT(step) { \
        const REAL re = in[i * in_row + j * step], im = sign * in[i * in_row + j * step + 1]; \
        REAL *to = out.data + i * out.row + j; \
        to[0] = re, to[out.size] = im, to[2 * out.size] = re + im; \
    }
    if (in_col == 2)
        for (ptrdiff_t i = 0; i < rows; i++)
            INDEPENDENT for (ptrdiff_t j = 0; j < cols; j++) SPLIT(2)
    else
        for (ptrdiff_t first = 0; first < cols; first += LINE)
            for (ptrdiff_t i = 0; i < rows; i++)
                for (ptrdiff_t j = first; j < MIN(cols, first + LINE); j++) SPLIT(in_col)
#undef SPLIT
}

/* One row of c, from that of P at `p`, and those of Q and S behind it. */
static void NAME(join)(REAL *restrict c, const REAL *restrict p, ptrdiff_t apart,
                        ptrdiff_t count, REAL alpha, REAL beta) {
    const REAL *restrict q = p + apart, *restrict s = q + apart;
    if (beta == 0)
        for (ptrdiff_t j = 0; j < count; j++) {
            c[2 * j] = alpha * (p[j] - q[j]);
            c[2 * j + 1] = alpha * (s[j] - p[j] - q[j]);
        }
    else
        for (ptrdiff_t j = 0; j < count; j++) {
            c[2 * j] = beta * c[2 * j] + alpha * (p[j] - q[j]);
            c[2 * j + 1] = beta * c[2 * j + 1] + alpha * (s[j] - p[j] - q[j]);
        }
}

/* A real product that meanwhile prefetches a run of `count` numbers for each of its rows, `apart`
   from each other. Without that, `split` and `join` would wait for memory. */
static void NAME(fetching)(const krptt_product *real, const REAL *from, ptrdiff_t apart,
                     ptrdiff_t count) {
    const ptrdiff_t panels = (real->n + VECTORS * LANES - 1) / (VECTORS * LANES);
    Tile t = {.step = count * sizeof(REAL) / MAX(1, real->k / TURNS * panels) + 1};
    for (int turn = 0; turn < ROWS; turn++) t.turns[turn] = turn * apart * sizeof(REAL);
    for (ptrdiff_t i = 0; i < real->m; i += ROWS) {
        t.rows = MIN(ROWS, real->m - i), t.ahead = (const char *)(from + i * apart);
        NAME(strip)(real, &t, VECTORS, i, 0, real->k);
    }
}

static int NAME(gemm3m)(krptt_product *p, ptrdiff_t b_col) {
    const int along = p->a_col <= p->a_row;
    const REAL sign = p->shape & KRPTT_CONJUGATE_A ? -1 : 1;
    const ptrdiff_t depth = piece(p->k, PLANE_DEPTH);
    const ptrdiff_t width = LINE * piece((p->n + LINE - 1) / LINE, PLANE_WIDTH / LINE);
    NAME(Planes) a = {NULL, along ? NAME(padded)(depth) : PLANE_ROWS, PLANE_ROWS * NAME(padded)(depth)};
    NAME(Planes) b = {NULL, NAME(padded)(width), depth * NAME(padded)(width)};
    NAME(Planes) c = {NULL, b.row, PLANE_ROWS * b.row};
    b.data = _mm_malloc(3 * (a.size + b.size + c.size) * sizeof(REAL), LINE * sizeof(REAL));
    if (!b.data) return 0;
    a.data = b.data + 3 * b.size, c.data = a.data + 3 * a.size;
    krptt_product real = {.a_row = along ? a.row : 1, .a_col = along ? 1 : a.row,
                          .b_row = b.row, .c_row = c.row, .alpha = 1};
    for (ptrdiff_t top = 0; top < p->k; top += depth)
        for (ptrdiff_t left = 0; left < p->n; left += width) {
            real.k = MIN(depth, p->k - top), real.n = MIN(width, p->n - left);
            NAME(split)(b, (const REAL *)p->b + top * p->b_row + left * b_col, p->b_row, b_col,
                  real.k, real.n, 1);
            for (ptrdiff_t i = 0; i < p->m; i += PLANE_ROWS) {
                const REAL *in = (const REAL *)p->a + i * p->a_row + top * p->a_col;
                REAL *out = (REAL *)p->c + i * p->c_row + 2 * left;
                real.m = MIN(PLANE_ROWS, p->m - i);
                if (along) NAME(split)(a, in, p->a_row, p->a_col, real.m, real.k, sign);
                else NAME(split)(a, in, p->a_col, p->a_row, real.k, real.m, sign);
                for (int plane = 0; plane < 3; plane++) {
                    real.a = a.data + plane * a.size, real.b = b.data + plane * b.size;
                    real.c = c.data + plane * c.size;
                    /* First these rows of c, then the two halves of the next rows of a. */
                    if (plane == 0) NAME(fetching)(&real, out, p->c_row, 2 * real.n);
                    else NAME(fetching)(&real, in + along * PLANE_ROWS * p->a_row + (plane - 1) * real.k,
                                  along * p->a_row, along * real.k);
                }
                for (ptrdiff_t r = 0; r < real.m; r++)
                    NAME(join)(out + r * p->c_row, c.data + r * c.row, c.size, real.n, p->alpha,
                         top ? 1 : p->beta);
            }
        }
    _mm_free(b.data);
    return 1;
}
