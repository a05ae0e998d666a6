"""Contraction of one mode with a shifted Khatri-Rao sketch.

Column j of the sketch weighs slice i by ``weights[i, j]`` and takes the incoming column
``j + shifts[i, group]``, cyclically within its group ``bounds[group]:bounds[group + 1]``.
With zero shifts this is the matricized tensor times Khatri-Rao product (MTTKRP).
"""

cimport numpy as cnp
from cython cimport floating
from libc.string cimport memcpy

from krptt._kernels.blas cimport (
    COMPLEX, DOUBLE, Matrix, aligned, at, block, empty, gemm, item_size, kind_of, reals_per_item,
    require, single_threaded, view,
)
from krptt._kernels.products cimport UNPACKED_VOLUME, tiled_gemm

cnp.import_array()

cdef extern from *:
    """
    /* Clones are picked when the module loads, so the wheel stays portable. */
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    #define KRPTT_CLONES __attribute__((target_clones("avx512f", "avx2", "default")))
    #else
    #define KRPTT_CLONES
    #endif
    #define KRPTT_WEIGH(name, T) KRPTT_CLONES static void name( \
            void *restrict out, Py_ssize_t out_step, void *restrict in, Py_ssize_t in_step, \
            void *restrict weights, Py_ssize_t rows, Py_ssize_t cols) { \
        for (Py_ssize_t i = 0; i < rows; i++) \
            for (Py_ssize_t j = 0; j < cols; j++) \
                ((T *)out)[i * out_step + j] = ((T *)weights)[j] * ((T *)in)[i * in_step + j]; }
    KRPTT_WEIGH(weigh_float, float)
    KRPTT_WEIGH(weigh_double, double)
    """
    void weigh_float(void*, Py_ssize_t, void*, Py_ssize_t, void*, Py_ssize_t, Py_ssize_t) nogil
    void weigh_double(void*, Py_ssize_t, void*, Py_ssize_t, void*, Py_ssize_t, Py_ssize_t) nogil

cdef enum:
    # Rows of the Khatri-Rao product formed at a time. They fit in L2, and the matching runs of
    # the core are long enough for the prefetcher. Threads need more to amortise their start-up.
    UNPACKED_DEPTH = 512
    PACKED_DEPTH = 1536
    # Wider sketches amortise the packing of the core.
    UNPACKED_WIDTH = 128
    # A core whose left rank is this many times below its right one is multiplied first and
    # weighed afterwards, this many slices at a time: its Khatri-Rao product would cost more to
    # form than to use.
    FEW_ROWS = 8
    SLICES = 192


cdef struct Factor:
    Matrix weights
    Py_ssize_t groups
    Py_ssize_t* shifts
    Py_ssize_t* bounds


cdef Factor read_factor(
    cnp.ndarray weights, cnp.ndarray shifts, cnp.ndarray bounds,
    Py_ssize_t size, Py_ssize_t width, int kind,
) except *:
    cdef Factor f = Factor(
        view(weights), bounds.size - 1, <Py_ssize_t*>shifts.data, <Py_ssize_t*>bounds.data
    )
    cdef Py_ssize_t i, group
    cdef bint ok = (
        cnp.PyArray_ISCARRAY_RO(weights) and f.weights.kind == kind & DOUBLE
        and f.weights.rows == size and f.weights.cols == width
        and cnp.PyArray_ISCARRAY_RO(shifts) and cnp.PyArray_TYPE(shifts) == cnp.NPY_INTP
        and cnp.PyArray_ISCARRAY_RO(bounds) and cnp.PyArray_TYPE(bounds) == cnp.NPY_INTP
        and f.groups >= 1 and shifts.size == size * f.groups
        and f.bounds[0] == 0 and f.bounds[f.groups] == width
    )
    for group in range(f.groups if ok else 0):
        for i in range(size):
            ok &= 0 <= f.shifts[i * f.groups + group] < f.bounds[group + 1] - f.bounds[group]
    if not ok:
        raise ValueError(f"the sketch factor does not fit {size} slices and {width} columns")
    return f


cdef void form_rows(Factor f, Matrix doubled, Py_ssize_t first, Matrix tile) noexcept nogil:
    """Rows `first` onwards of the Khatri-Rao product; row (i, b) is slice i, rank index b."""
    cdef Py_ssize_t done = 0, i, b, rows, group, low, cols, reals = reals_per_item(tile.kind)
    cdef Matrix source, target
    while done < tile.rows:
        i, b = (first + done) // doubled.rows, (first + done) % doubled.rows
        rows = min(doubled.rows - b, tile.rows - done)
        for group in range(f.groups):
            low = f.bounds[group]
            cols = f.bounds[group + 1] - low
            source = block(doubled, b, rows, 2 * low + f.shifts[i * f.groups + group], cols)
            target = block(tile, done, rows, low, cols)
            (weigh_double if tile.kind & DOUBLE else weigh_float)(
                target.data, reals * target.row_step, source.data, reals * source.row_step,
                block(f.weights, i, 1, reals * low, reals * cols).data, rows, reals * cols,
            )
        done += rows


cdef void add_weighed(floating* out, Factor f, Py_ssize_t first, Matrix tile) noexcept nogil:
    """Add the rows of `tile`, which are slices `first` onwards, each shifted and weighed."""
    cdef Py_ssize_t i, j, group, low, cols, shift, reals = reals_per_item(tile.kind)
    cdef floating* row
    cdef floating* weights
    for i in range(tile.rows):
        for group in range(f.groups):
            low = reals * f.bounds[group]
            cols = reals * f.bounds[group + 1] - low
            shift = reals * f.shifts[(first + i) * f.groups + group]
            row = <floating*>at(tile, i, 0) + low
            weights = <floating*>block(f.weights, first + i, 1, low, cols).data
            for j in range(cols - shift):
                out[low + j] += weights[j] * row[j + shift]
            for j in range(cols - shift, cols):
                out[low + j] += weights[j] * row[j + shift - cols]


cdef cnp.ndarray multiply_first(cnp.ndarray rows, cnp.ndarray right, Factor f, Py_ssize_t rank):
    """`mttkrp` for a core given as (r n) × r'."""
    cdef Matrix x = view(rows), w = view(right), buffer, tile
    cdef Py_ssize_t a, first, size = f.weights.rows
    cdef cnp.ndarray out = empty(rank, w.cols, w.kind, False)
    cdef Matrix result = view(out)
    _storage = aligned(SLICES, w.cols, w.kind, &buffer)
    cnp.PyArray_FILLWBYTE(out, 0)
    with nogil:
        for a in range(rank):
            first = 0
            while first < size:
                tile = block(buffer, 0, min(<Py_ssize_t>SLICES, size - first), 0, w.cols)
                tiled_gemm(1.0, block(x, a * size + first, tile.rows, 0, x.cols), False, w,
                           0.0, tile)
                if w.kind & DOUBLE:
                    add_weighed(<double*>at(result, a, 0), f, first, tile)
                else:
                    add_weighed(<float*>at(result, a, 0), f, first, tile)
                first += tile.rows
    return out


def mttkrp(cnp.ndarray core not None, cnp.ndarray right not None, cnp.ndarray weights not None,
           cnp.ndarray shifts not None, cnp.ndarray bounds not None):
    """out[a, j] = Σ core[a, i, b] · weights[i, j] · right[b, shifted j].

    For a core (r, n, r') and c columns: 2 r n r' c flops, and the core is read once. The product
    of `weights` and `right` exists one tile at a time::

        out (r × c)  +=  core[:, tile] (r × depth)  ·  tile (depth × c)
    """
    if core.ndim != 3 or right.ndim != 2 or core.shape[2] != right.shape[0]:
        raise ValueError("mttkrp takes a core (r, n, r') and a matrix (r', c)")
    cdef int kind = kind_of(core)
    if kind_of(right) != kind:
        raise TypeError("the core and the matrix must have one dtype")
    cdef Py_ssize_t rank = core.shape[0], size = core.shape[1], width = right.shape[1]
    cdef Factor f = read_factor(weights, shifts, bounds, size, width, kind)
    if kind & COMPLEX:
        weights = weights.repeat(2, axis=1)
        f.weights = view(weights)
    core, right = cnp.PyArray_GETCONTIGUOUS(core), cnp.PyArray_GETCONTIGUOUS(right)
    if FEW_ROWS * rank <= core.shape[2]:
        return multiply_first(core.reshape(rank * size, core.shape[2]), right, f, rank)
    core = core.reshape(rank, size * core.shape[2])

    cdef bint unpacked = not kind & COMPLEX and width <= UNPACKED_WIDTH and single_threaded()
    cdef Py_ssize_t depth = UNPACKED_DEPTH if unpacked else PACKED_DEPTH
    cdef Py_ssize_t height = UNPACKED_VOLUME // (depth * width) // 6 * 6 if unpacked else rank
    cdef cnp.ndarray out = empty(rank, width, kind, False)
    cdef cnp.ndarray doubled_array = empty(right.shape[0], 2 * width, kind, False)
    cdef Matrix buffer, tile
    _storage = aligned(min(depth, core.shape[1]), width, kind, &buffer)
    cnp.PyArray_FILLWBYTE(out, 0)
    cdef Matrix x = view(core), w = view(right), result = view(out)
    cdef Matrix doubled = view(doubled_array)
    cdef Py_ssize_t b, group, low, cols, first = 0, row, rows
    with nogil:
        # Each group stored twice in a row makes every cyclic shift a contiguous read.
        for b in range(w.rows):
            for group in range(f.groups):
                low = f.bounds[group]
                cols = f.bounds[group + 1] - low
                memcpy(at(doubled, b, 2 * low), at(w, b, low), cols * item_size(kind))
                memcpy(at(doubled, b, 2 * low + cols), at(w, b, low), cols * item_size(kind))
        while first < x.cols:
            tile = block(buffer, 0, min(depth, x.cols - first), 0, width)
            form_rows(f, doubled, first, tile)
            row = 0
            while row < rank:
                rows = min(height, rank - row)
                gemm(1.0, block(x, row, rows, first, tile.rows), False, tile,
                     1.0, block(result, row, rows, 0, width))
                row += rows
            first += tile.rows
    return out


cdef void accumulate(floating* out, floating* opened, Factor f, Py_ssize_t length) noexcept nogil:
    cdef Py_ssize_t size = f.weights.rows, group, low, cols, i, j, a, column
    cdef floating weight
    cdef floating* source
    cdef floating* target
    for group in range(f.groups):
        low = f.bounds[group]
        cols = f.bounds[group + 1] - low
        for column in range(cols):
            for i in range(size):
                j = low + (column + cols - f.shifts[i * f.groups + group]) % cols
                require(j < f.weights.cols)
                weight = (<floating*>at(f.weights, i, j))[0]
                source, target = opened + ((low + column) * size + i) * length, out + j * length
                for a in range(length):
                    target[a] += weight * source[a]


def close_mode(cnp.ndarray opened not None, cnp.ndarray weights not None,
               cnp.ndarray shifts not None, cnp.ndarray bounds not None):
    """out[a, j] = Σ weights[i, j] · opened[shifted j, i, a]. 2 c n r flops, c n r elements."""
    if opened.ndim != 3:
        raise ValueError("close_mode takes an array (c, n, r)")
    opened = cnp.PyArray_GETCONTIGUOUS(opened)
    cdef int kind = kind_of(opened)
    cdef Factor f = read_factor(weights, shifts, bounds, opened.shape[1], opened.shape[0], kind)
    cdef cnp.ndarray out = empty(opened.shape[2], opened.shape[0], kind, True)
    cdef Py_ssize_t length = opened.shape[2] * reals_per_item(kind)
    cnp.PyArray_FILLWBYTE(out, 0)
    with nogil:
        if kind & DOUBLE:
            accumulate(<double*>out.data, <double*>opened.data, f, length)
        else:
            accumulate(<float*>out.data, <float*>opened.data, f, length)
    return out
