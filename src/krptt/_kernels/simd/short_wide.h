/* A short a times a wide b that streams from memory, for one precision as in precision.h.

   b is taken a few rows at a time, and those in panels that stay in L1. The first strip of a
   copies the panel while it multiplies, and every strip prefetches a part of the next rows.
   A complex product is a real one of twice the depth: Re a times b, plus Im a times i b. */

#if IS_DOUBLE /* the first time */
/* Steps per turn of prefetches: as many as take 256 bytes of b. */
#define WIDE_TURN (256 / (VECTORS * VECTOR_BYTES))

typedef struct {
    const void *a, *b; /* b is NULL once the panel is copied */
    void *panel, *c;
    ptrdiff_t depth, b_row, c_row;
    int adds, last; /* the lanes of the last vector */
    const char *ahead; /* two runs to prefetch, `apart` from each other, by `step` per turn */
    ptrdiff_t apart, step;
} WideTile;

/* The length of piece `i`, when `count` is cut into `pieces` of near-equal length. */
static int share(int count, int pieces, int i) { return count / pieces + (i < count % pieces); }
#endif

#define LOAD(from, v) ((v) < vectors - 1 ? OP(loadu)(from) : LOAD_PART(from, last))

INLINE void NAME(wide_tile)(const int height, const int vectors, const int copies,
                            const WideTile *t) {
    const ptrdiff_t b_row = t->b_row, c_row = t->c_row, apart = t->apart, step = t->step;
    const MASK last = MASK_OF(t->last);
    const REAL *a = t->a, *b = t->b;
    const char *ahead = t->ahead;
    REAL *panel = t->panel, *c = t->c;
    VECTOR sum[ROWS][VECTORS], line[VECTORS];
    UNROLL for (int r = 0; r < height; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[r][v] = t->adds ? LOAD(c + r * c_row + v * LANES, v) : OP(setzero)();
#define ONE_STEP \
    UNROLL for (int v = 0; v < vectors; v++) { \
        line[v] = copies ? LOAD(b + v * LANES, v) : OP(load)(panel + v * LANES); \
        if (copies) OP(store)(panel + v * LANES, line[v]); \
    } \
    if (copies) b += b_row; \
    UNROLL for (int r = 0; r < height; r++) { \
        const VECTOR entry = OP(set1)(a[r]); \
        UNROLL for (int v = 0; v < vectors; v++) ACCUMULATE(sum[r][v], entry, line[v]); \
    } \
    a += height, panel += vectors * LANES;
    ptrdiff_t left = t->depth;
    for (; left >= WIDE_TURN; left -= WIDE_TURN, ahead += step) {
        __builtin_prefetch(ahead, 0, 2), __builtin_prefetch(ahead + apart, 0, 2);
        UNROLL for (int turn = 0; turn < WIDE_TURN; turn++) { ONE_STEP }
    }
    for (; left > 0; left--) { ONE_STEP }
#undef ONE_STEP
    UNROLL for (int r = 0; r < height; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            if (v < vectors - 1) OP(storeu)(c + r * c_row + v * LANES, sum[r][v]);
            else STORE_PART(c + r * c_row + v * LANES, last, sum[r][v]);
}

#define VARIANT(height, vectors) \
    static void NAME(wide##height##vectors)(const WideTile *t) { \
        if (t->b) NAME(wide_tile)(height, vectors, 1, t); \
        else NAME(wide_tile)(height, vectors, 0, t); \
    }
#define ALL(f) \
    EACH_WIDTH(f, 1) EACH_WIDTH(f, 2) EACH_WIDTH(f, 3) EACH_WIDTH(f, 4) EACH_WIDTH(f, 5) \
    EACH_WIDTH(f, 6)
#define LISTED(height, vectors) NAME(wide##height##vectors),
ALL(VARIANT)
static void (*const NAME(wide_tiles)[])(const WideTile *) = {ALL(LISTED)};
#undef VARIANT
#undef ALL
#undef LISTED

/* Each complex row of the panel, and then i times it. */
static void NAME(copy_paired)(const WideTile *t, int vectors) {
    const MASK last = MASK_OF(t->last);
    for (ptrdiff_t k = 0; k < t->depth / 2; k++)
        for (int v = 0; v < vectors; v++) {
            const REAL *from = (const REAL *)t->b + k * t->b_row + v * LANES;
            const VECTOR line = LOAD(from, v);
            REAL *to = (REAL *)t->panel + (2 * k * vectors + v) * LANES;
            OP(store)(to, line);
            OP(store)(to + vectors * LANES, OP(fmaddsub)(OP(setzero)(), OP(setzero)(), SWAP(line)));
        }
}
#undef LOAD

static void NAME(strips)(krptt_product *p, void *strips) {
    const int reals = p->shape & KRPTT_COMPLEX ? 2 : 1, count = (p->m + ROWS - 1) / ROWS;
    const REAL *a = p->a, alpha = (REAL)p->alpha;
    REAL *out = strips;
    for (int strip = 0; strip < count; strip++) {
        const int height = share(p->m, count, strip);
        for (ptrdiff_t k = 0; k < p->k; k++)
            for (int part = 0; part < reals; part++, out += height) {
                const REAL *column = a + k * p->a_col + part;
                if (p->a_row == 1)
                    UNROLL for (int r = 0; r < ROWS; r += LANES) {
                        const MASK rows = MASK_OF(MAX(0, MIN(height - r, LANES)));
                        const VECTOR entries = LOAD_PART(column + r, rows);
                        STORE_PART(out + r, rows, OP(mul)(OP(set1)(alpha), entries));
                    }
                else for (int r = 0; r < height; r++) out[r] = alpha * column[r * p->a_row];
            }
        a += height * p->a_row;
    }
}

static void NAME(short_wide)(krptt_product *p) {
    REAL panel[WIDE_DEPTH * VECTORS * LANES] __attribute__((aligned(64)));
    const int paired = (p->shape & KRPTT_COMPLEX) != 0, is_upper = p->shape & KRPTT_UPPER_A;
    const int n = p->n << paired, all = (n + LANES - 1) / LANES, strips = (p->m + ROWS - 1) / ROWS;
    const int panels = (all + VECTORS - 1) / VECTORS, most = WIDE_DEPTH >> paired;
    const int blocks = (p->k + most - 1) / most, low = p->m / strips, higher = p->m % strips;
    WideTile t = {.b_row = p->b_row, .c_row = p->c_row};
    for (ptrdiff_t block = 0, first = 0, depth; block < blocks; block++, first += depth) {
        depth = share(p->k, blocks, block);
        const REAL *rows = (const REAL *)p->b + first * p->b_row;
        const REAL *next = block + 1 < blocks || !p->ahead ? rows + depth * p->b_row : p->ahead;
        const ptrdiff_t height = is_upper ? MIN(p->m, first + depth) : p->m;
        /* A tile prefetches two of the next rows, or as little of them as comes out even. */
        const int visits = MAX(1, panels * (height / (low + 1)) / ((depth + 1) / 2));
        const ptrdiff_t run = n * sizeof(REAL) / visits;
        t.apart = p->b_row * sizeof(REAL), t.step = run * WIDE_TURN / (depth << paired) + 1;
        for (int j = 0, index = 0, row = 0, visit = 0; index < panels; index++) {
            const int vectors = share(all, panels, index);
            t.last = MIN(LANES, n - j - (vectors - 1) * LANES);
            t.b = rows + j, t.panel = panel, t.depth = depth << paired;
            if (paired) NAME(copy_paired)(&t, vectors), t.b = NULL;
            for (ptrdiff_t strip = 0, i = 0; i < height; i += low + (strip++ < higher)) {
                const ptrdiff_t skip = is_upper ? MAX(i - first, 0) : 0;
                const int tall = low + (strip < higher);
                t.a = (const REAL *)p->a + ((i * p->k + (first + skip) * tall) << paired);
                t.panel = panel + (skip << paired) * vectors * LANES;
                t.depth = (depth - skip) << paired;
                t.c = (REAL *)p->c + i * p->c_row + j;
                t.adds = p->beta != 0 || first > (is_upper ? i : 0);
                t.ahead = (const char *)(next + MIN(row, depth - 2) * p->b_row) + visit * run;
                if (++visit == visits) visit = 0, row += 2;
                NAME(wide_tiles)[(tall - 1) * VECTORS + vectors - 1](&t);
                t.b = NULL;
            }
            j += vectors * LANES;
        }
    }
}
