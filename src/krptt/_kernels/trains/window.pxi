# The centre of a canonical train, (vectors, r, n, ..., r'), as it takes a core or gives one away.
# Takes from matrix, shared, scale, householder.
#
# A core is (outer rank, n, inner rank) on either side, so those on the right are mirrored.

cdef enum:
    # The vectors, both ranks and two modes.
    MOST_AXES = 5


cdef int check_center(cnp.ndarray center, int least_axes, int most_axes) except -1:
    if not (least_axes <= center.ndim <= most_axes and cnp.PyArray_IS_C_CONTIGUOUS(center)
            and cnp.PyArray_SIZE(center)):
        raise ValueError(f"expected a contiguous centre of {least_axes} to {most_axes} axes")
    return kind_of(center)


cdef inline Matrix of_mode(Matrix a, Py_ssize_t size, Py_ssize_t i) noexcept nogil:
    """Of the rows (rank, mode) of a row-major matrix, those at index i of the mode."""
    return Matrix(at(a, i, 0), a.rows // size, a.cols, a.row_step * size, 1, a.kind)


def take_core(cnp.ndarray center not None, cnp.ndarray core not None, bint on_right):
    """The centre times the core beside it, with one more mode."""
    cdef int axis, last = center.ndim - 1, kind = check_center(center, 3, MOST_AXES - 1)
    if check_center(core, 3, 3) != kind or core.shape[2] != center.shape[last if on_right else 1]:
        raise ValueError("the core does not fit the centre")
    cdef Py_ssize_t i, outer = core.shape[0], size = core.shape[1], rank = core.shape[2]
    cdef Py_ssize_t count = center.shape[0], rest = cnp.PyArray_SIZE(center) // rank
    cdef cnp.npy_intp[MOST_AXES] shape
    for axis in range(last + 1):
        shape[axis + (axis > 0 and not on_right)] = center.shape[axis]
    if on_right:
        shape[last], shape[last + 1] = size, outer
    else:
        shape[1], shape[2] = outer, size
    cdef cnp.ndarray out = cnp.PyArray_EMPTY(last + 2, shape, TYPE_NUMBERS[kind], False)
    cdef Matrix basis = packed(core.data, outer * size, rank, kind), mirrored
    cdef Matrix before = packed(center.data, count * rank, rest // count, kind)
    cdef Matrix after = packed(out.data, count * basis.rows, rest // count, kind)
    cdef Scratch scratch = Scratch(NULL, kind)
    try:
        with nogil:
            if on_right:
                mirrored = allocate(&scratch, rank, basis.rows)[0]
                for i in range(size):
                    assign(columns_of(mirrored, i * outer, (i + 1) * outer),
                           transposed(of_mode(basis, size, i)))
                multiply(1.0, packed(center.data, rest, rank, kind), False, mirrored, 0.0,
                         packed(out.data, rest, basis.rows, kind))
            else:
                for i in range(count):
                    multiply(1.0, basis, False, share(before, i, count), 0.0,
                             share(after, i, count))
    finally:
        release(&scratch)
    return out


def unfold(cnp.ndarray center not None, bint on_right):
    """``(matrix, norm, exponent)``: the outer rank and mode of that side in rows, normalised."""
    cdef int exponent = 0, last = center.ndim - 1, kind = check_center(center, 4, MOST_AXES)
    cdef Py_ssize_t i, count = center.shape[0], outer = center.shape[last if on_right else 1]
    cdef Py_ssize_t size = center.shape[last - 1 if on_right else 2], rows = outer * size
    cdef Py_ssize_t rest = cnp.PyArray_SIZE(center) // rows
    cdef cnp.ndarray out = empty(rows, rest, kind, False)
    cdef Matrix matrix = view(out), numbers = packed(center.data, rest, rows, kind)
    cdef double top = largest(center)
    if top == INFINITY:
        raise ValueError("the window's numbers contain NaN or infinity")
    frexp(top, &exponent)
    with nogil:
        if on_right:
            for i in range(size):
                assign(of_mode(matrix, size, i),
                       transposed(columns_of(numbers, i * outer, (i + 1) * outer)))
        else:
            numbers = packed(center.data, count * rows, rest // count, kind)
            for i in range(count):
                assign(my_columns(matrix, i, count), share(numbers, i, count))
        scale(matrix, -exponent)
    return out, sqrt(sum_squares(out)), exponent


def refold(cnp.ndarray factor not None, int exponent, cnp.ndarray center not None, bint on_right):
    """What is left of the centre, if its unfolding is a core times 2**exponent · `factor`."""
    cdef int axis, last = center.ndim - 2, kind = check_center(center, 4, MOST_AXES)
    factor = readable(factor)
    cdef Matrix numbers, rows = view(factor)
    cdef Py_ssize_t i, count = center.shape[0]
    cdef cnp.npy_intp[MOST_AXES] shape
    for axis in range(last + 1):
        shape[axis] = center.shape[axis + (axis > 0 and not on_right)]
    shape[last if on_right else 1] = rows.rows
    cdef cnp.ndarray out = cnp.PyArray_EMPTY(last + 1, shape, TYPE_NUMBERS[kind], False)
    if rows.kind != kind or cnp.PyArray_SIZE(out) != rows.rows * rows.cols:
        raise ValueError("the factor does not fit the centre")
    with nogil:
        if on_right:
            numbers = packed(out.data, rows.cols, rows.rows, kind)
            assign(numbers, transposed(rows))
        else:
            numbers = packed(out.data, count * rows.rows, rows.cols // count, kind)
            for i in range(count):
                assign(share(numbers, i, count), my_columns(rows, i, count))
        scale(numbers, exponent)
    return out
