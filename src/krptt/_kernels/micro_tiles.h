/* The product for one precision. micro.c defines REAL, VECTOR, MASK, LANES, OP, SWAP and NAME. */

/* ROWS × vectors registers of c. Each step also prefetches one line of a later tile of a.
   A complex row takes two rows of registers: b times the real parts of a, and times the others. */
INLINE void NAME(tile)(const int vectors, const krptt_product *p, ptrdiff_t depth, const REAL *a,
                       const REAL *b, REAL *c, int rows, MASK last, REAL beta,
                       const ptrdiff_t *later) {
    const ptrdiff_t a_col = p->a_col, b_row = p->b_row;
    const int paired = (p->shape & KRPTT_COMPLEX) != 0;
    ptrdiff_t row[ROWS];
    VECTOR sum[ROWS][VECTORS], line[VECTORS];
    UNROLL for (int r = 0; r < ROWS; r++) {
        row[r] = (r >> paired < rows ? r >> paired : 0) * p->a_row + (r & paired);
        UNROLL for (int v = 0; v < vectors; v++) sum[r][v] = OP(setzero)();
    }
    for (ptrdiff_t step = 0; step < depth; step++, a += a_col, b += b_row) {
        __builtin_prefetch((const char *)a + later[step % TURNS], 0, 2);
        UNROLL for (int v = 0; v < vectors; v++)
            line[v] = v < vectors - 1 ? OP(loadu)(b + v * LANES)
                                      : OP(maskz_loadu)(last, b + v * LANES);
        UNROLL for (int r = 0; r < ROWS; r++) {
            VECTOR entry = OP(set1)(a[row[r]]);
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] = OP(fmadd)(entry, line[v], sum[r][v]);
        }
    }
    const VECTOR alpha = OP(set1)((REAL)p->alpha), old = OP(set1)(beta);
    const ptrdiff_t c_row = p->c_row;
    if (paired) {
        const VECTOR one = OP(set1)(1), sign = OP(set1)(p->shape & KRPTT_CONJUGATE_A ? -1 : 1);
        UNROLL for (int r = 0; r < ROWS / 2; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] = OP(fmaddsub)(one, sum[2 * r][v], OP(mul)(sign, SWAP(sum[2 * r + 1][v])));
    }
    UNROLL for (int r = 0; r < ROWS; r++)
        if (r < rows) UNROLL for (int v = 0; v < vectors; v++) {
            MASK mask = v < vectors - 1 ? (MASK)-1 : last;
            REAL *target = c + r * c_row + v * LANES;
            VECTOR value = OP(mul)(alpha, sum[r][v]);
            if (beta != 0) value = OP(fmadd)(old, OP(maskz_loadu)(mask, target), value);
            OP(mask_storeu)(target, mask, value);
        }
}

/* ROWS rows of c, from columns `first` to `first + depth` of a, in panels of near-equal width. */
TARGET static void NAME(strip)(const krptt_product *p, ptrdiff_t i, ptrdiff_t first,
                               ptrdiff_t depth, ptrdiff_t jump) {
    const int paired = (p->shape & KRPTT_COMPLEX) != 0, rows = MIN(ROWS >> paired, p->m - i);
    const ptrdiff_t n = p->n << paired, row_bytes = (p->a_col <= 2) * p->a_row * sizeof(REAL);
    const REAL beta = first ? 1 : (REAL)p->beta;
    ptrdiff_t j = p->shape & KRPTT_UPPER_C ? (i << paired) / LANES * LANES : 0;
    int left = (n - j + LANES - 1) / LANES;
    const int panels = (left + VECTORS - 1) / VECTORS;
    for (int panel = 0; panel < panels; panel++) {
        const int vectors = (left + panels - panel - 1) / (panels - panel);
        const MASK last = (MASK)((1u << MIN(LANES, n - j - (vectors - 1) * LANES)) - 1);
        const ptrdiff_t skip = p->shape & KRPTT_LOWER_B ? MIN(depth, MAX((j >> paired) - first, 0)) : 0;
        const REAL *a = (const REAL *)p->a + i * p->a_row + (first + skip) * p->a_col;
        const REAL *b = (const REAL *)p->b + (first + skip) * p->b_row + j;
        REAL *c = (REAL *)p->c + i * p->c_row + j;
        ptrdiff_t later[TURNS];
        /* The panels share the prefetching, which evens out the demand on memory. */
        const int sharing = p->shape & KRPTT_LOWER_B ? 1 : MIN(panels, 2);
        for (int t = 0; t < TURNS; t++)
            later[t] = (t & (sharing - 1)) != panel ? 0 : jump + t % (ROWS >> paired) * row_bytes;
        switch (vectors) {
        case 1: NAME(tile)(1, p, depth - skip, a, b, c, rows, last, beta, later); break;
        case 2: NAME(tile)(2, p, depth - skip, a, b, c, rows, last, beta, later); break;
        case 3: NAME(tile)(3, p, depth - skip, a, b, c, rows, last, beta, later); break;
        default: NAME(tile)(4, p, depth - skip, a, b, c, rows, last, beta, later);
        }
        j += vectors * LANES;
        left -= vectors;
    }
}

void NAME(krptt_micro)(const krptt_product *p) {
    const int rows = p->shape & KRPTT_COMPLEX ? ROWS / 2 : ROWS, along = p->a_col <= 2;
    const ptrdiff_t most = along ? DEPTH_ALONG_ROWS : DEPTH_ACROSS_ROWS;
    const ptrdiff_t blocks = MAX(1, (p->k + most - 1) / most), depth = (p->k + blocks - 1) / blocks;
    const ptrdiff_t lead = along ? rows : LEAD_ACROSS_ROWS * rows;
    const ptrdiff_t height = (p->m + rows - 1) / rows * rows, size = sizeof(REAL);
    for (ptrdiff_t block = 0, first = 0; block < blocks; block++, first += depth)
        for (ptrdiff_t i = 0; i < p->m; i += rows) {
            /* The bytes from this tile of a to the one that is `lead` rows later. */
            ptrdiff_t jump = lead * p->a_row * size;
            if (i + lead >= height) {
                jump -= height * p->a_row * size;
                if (block + 1 < blocks || !p->ahead) jump += depth * p->a_col * size;
                else jump += (intptr_t)p->ahead - (intptr_t)p->a - first * p->a_col * size;
            }
            NAME(strip)(p, i, first, MIN(depth, p->k - first), jump);
        }
}

#undef REAL
#undef VECTOR
#undef MASK
#undef LANES
#undef OP
#undef SWAP
#undef NAME
