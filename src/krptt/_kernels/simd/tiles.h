/* A tall a that streams from memory times a narrow b, for one precision as in precision.h. */

#if IS_DOUBLE /* the first time */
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
    int rows, last; /* the lanes of the last vector */
    /* Each turn prefetches ahead + turns[turn]; after the last, `ahead` advances by `step`. */
    const char *ahead;
    ptrdiff_t step, turns[TURNS];
} Tile;
#endif

/* height × vectors registers of c. A complex row takes two rows of them: b times the real parts
   of a, and b times the imaginary ones. A masked load takes the turn of a multiply-add, so only
   `ragged` tiles use one. */
INLINE void NAME(tile)(const int height, const int vectors, const int ragged,
                       const krptt_product *p, const Tile *t) {
    const ptrdiff_t a_col = p->a_col, b_row = p->b_row, c_row = p->c_row, advance = t->step;
    const int paired = (p->shape & KRPTT_COMPLEX) != 0, rows = t->rows;
    const MASK last = MASK_OF(t->last);
    const REAL *a = t->a, *b = t->b;
    const char *next = t->ahead;
    ptrdiff_t row[ROWS], step = t->depth;
    VECTOR sum[ROWS][VECTORS + 1], line[VECTORS + 1];
    UNROLL for (int r = 0; r < height; r++) {
        row[r] = (r >> paired < rows ? r >> paired : 0) * p->a_row + (r & paired);
        UNROLL for (int v = 0; v < vectors; v++) sum[r][v] = OP(setzero)();
    }
#define ONE_STEP \
    UNROLL for (int v = 0; v < vectors; v++) \
        line[v] = ragged && v == vectors - 1 ? LOAD_PART(b + v * LANES, last) \
                                             : OP(loadu)(b + v * LANES); \
    UNROLL for (int r = 0; r < height; r++) { \
        VECTOR entry = OP(set1)(a[row[r]]); \
        UNROLL for (int v = 0; v < vectors; v++) ACCUMULATE(sum[r][v], entry, line[v]); \
    } \
    a += a_col, b += b_row;
    for (; step >= TURNS; step -= TURNS, next += advance)
        UNROLL for (int turn = 0; turn < TURNS; turn++) {
            __builtin_prefetch(next + t->turns[turn], 0, 2);
            ONE_STEP
            __asm__("" : "+r"(a), "+r"(b)); /* or each turn's offsets would want registers */
        }
    for (; step; step--) { ONE_STEP }
#undef ONE_STEP
    const VECTOR alpha = OP(set1)((REAL)p->alpha), beta = OP(set1)((REAL)t->beta);
    const int adds = t->beta != 0;
    REAL *c = t->c;
    if (paired) {
        const VECTOR one = OP(set1)(1), sign = OP(set1)(p->shape & KRPTT_CONJUGATE_A ? -1 : 1);
        UNROLL for (int r = 0; r < height / 2; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] =
                    OP(fmaddsub)(one, sum[2 * r][v], OP(mul)(sign, SWAP(sum[2 * r + 1][v])));
    }
    UNROLL for (int r = 0; r < height; r++)
        if (r < rows) UNROLL for (int v = 0; v < vectors; v++) {
            const int is_part = ragged && v == vectors - 1;
            REAL *target = c + r * c_row + v * LANES;
            VECTOR value = OP(mul)(alpha, sum[r][v]);
            if (adds)
                value =
                    OP(fmadd)(beta, is_part ? LOAD_PART(target, last) : OP(loadu)(target), value);
            if (is_part) STORE_PART(target, last, value);
            else OP(storeu)(target, value);
        }
}

#define VARIANT(height, vectors) \
    static void NAME(tile##vectors)(const krptt_product *p, const Tile *t) { \
        if (t->last == LANES) NAME(tile)(height, vectors, 0, p, t); \
        else NAME(tile)(height, vectors, 1, p, t); \
    }
#define LISTED(height, vectors) NAME(tile##vectors),
#if HAS_SQUAT_TILE /* a row fewer and a vector more, which spares a narrow last panel */
#define ALL(f) EACH_WIDTH(f, ROWS) f(ROWS - 1, 5)
#else
#define ALL(f) EACH_WIDTH(f, ROWS)
#endif
ALL(VARIANT)
static void (*const NAME(tiles)[])(const krptt_product *, const Tile *) = {ALL(LISTED)};
#undef VARIANT
#undef LISTED
#undef ALL

/* The rows of c from i on, from `depth` columns of a from `first` on, in panels of near-equal
   width. `t` comes with its rows, its beta and what to prefetch. */
static void NAME(strip)(const krptt_product *p, Tile *t, int widest, ptrdiff_t i, ptrdiff_t first,
                        ptrdiff_t depth) {
    const int paired = (p->shape & KRPTT_COMPLEX) != 0;
    const ptrdiff_t n = p->n << paired;
    ptrdiff_t j = p->shape & KRPTT_UPPER_C ? (i << paired) / LANES * LANES : 0;
    int left = (n - j + LANES - 1) / LANES;
    while (left > 0) {
        const int vectors = left <= widest ? left : NEXT_PANEL(left);
        const ptrdiff_t skip =
            p->shape & KRPTT_LOWER_B ? MIN(depth, MAX((j >> paired) - first, 0)) : 0;
        t->last = MIN(LANES, n - j - (vectors - 1) * LANES);
        t->depth = depth - skip;
        t->a = (const REAL *)p->a + i * p->a_row + (first + skip) * p->a_col;
        t->b = (const REAL *)p->b + (first + skip) * p->b_row + j;
        t->c = (REAL *)p->c + i * p->c_row + j;
        NAME(tiles)[vectors - 1](p, t);
        t->ahead += t->depth / TURNS * t->step;
        j += vectors * LANES;
        left -= vectors;
    }
}

static void NAME(micro)(krptt_product *p) {
    const int paired = (p->shape & KRPTT_COMPLEX) != 0, along = p->a_col <= 2;
    const int vectors = ((p->n << paired) + LANES - 1) / LANES;
    const int is_plain = !(p->shape & ~KRPTT_CONJUGATE_A);
    const int widest = VECTORS + (HAS_SQUAT_TILE && is_plain && vectors == VECTORS + 1);
    const int rows = widest > VECTORS ? ROWS - 1 : ROWS >> paired;
    /* A triangle takes half as many. */
    const int span = p->shape & (KRPTT_LOWER_B | KRPTT_UPPER_C) ? 2 * VECTORS : widest;
    const int panels = (vectors + span - 1) / span;
    const ptrdiff_t most = along ? DEPTH_ALONG_ROWS : DEPTH_ACROSS_ROWS, size = sizeof(REAL);
    const ptrdiff_t blocks = MAX(1, (p->k + most - 1) / most), depth = (p->k + blocks - 1) / blocks;
    const ptrdiff_t strips = MAX(1, (p->m + rows - 1) / rows);
    const ptrdiff_t a_row = p->a_row * size, a_col = p->a_col * size;
    /* A strip prefetches stored rows of a: the next strip's, or its share of the next block's.
       It spreads them over all its steps, which evens out the demand on memory. */
    const int streams = along ? rows : MIN(TURNS, MAX(1, (depth + strips - 1) / strips));
    const ptrdiff_t run = along ? depth * a_col : p->m * a_row;
    Tile t = {.step = run / MAX(1, depth / TURNS * panels) + 1};
    for (int turn = 0; turn < TURNS; turn++)
        t.turns[turn] = turn % streams * (along ? a_row : a_col)
                        + turn / streams * t.step / ((TURNS - 1 - turn % streams) / streams + 1);
    for (ptrdiff_t block = 0, first = 0; block < blocks; block++, first += depth) {
        const char *here = (const char *)p->a + first * a_col;
        const char *after = block + 1 < blocks || !p->ahead ? here + depth * a_col : p->ahead;
        t.beta = block ? 1 : p->beta;
        for (ptrdiff_t strip = 0, i = 0; i < p->m; strip++, i += rows) {
            if (along) t.ahead = i + rows < p->m ? here + (i + rows) * a_row : after;
            else t.ahead = after + strip * depth / strips * a_col;
            t.rows = MIN(rows, p->m - i);
            NAME(strip)(p, &t, widest, i, first, MIN(depth, p->k - first));
        }
    }
}
