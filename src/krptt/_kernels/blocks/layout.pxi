# Where the blocks of a charged core lie, and copies between two such layouts.
# Takes from matrix, serial, scale, sharing.
#
# A bond is {charge: size}. A charge is an integer, and group[p + q] is the sum of two.
# A core is block diagonal as a matrix from (mode, outer bond) to the inner bond:
#
#     block q = | slice (q − mode[0], 0) |      row-major, one after another, by rising q
#               | slice (q − mode[1], 1) |
#               | ...                    |


cdef class Fusion:
    """Bonds side by side, each with its charges shifted. `sizes` is the bond that they make."""

    cdef readonly object group
    cdef readonly list bonds, shifts
    cdef readonly dict sizes
    cdef dict places
    cdef cnp.ndarray table
    cdef Py_ssize_t parts

    def __cinit__(self, group, list bonds not None, shifts):
        cdef Py_ssize_t part, size, place = 0
        cdef Py_ssize_t* row
        self.group, self.bonds, self.shifts = group, bonds, list(shifts)
        self.parts, self.sizes = len(bonds), {}
        if len(self.shifts) != self.parts:
            raise ValueError("expected one shift for each bond")
        cdef list charges = []
        for part in range(self.parts):
            shift = self.shifts[part]
            for charge in <dict?>bonds[part]:
                charges.append(group[charge + shift])
        self.places = {charge: j for j, charge in enumerate(sorted(set(charges)))}
        self.table = np.zeros((len(self.places), self.parts + 1), np.intp)
        for part in range(self.parts):
            for size in (<dict>bonds[part]).values():
                if size < 1:
                    raise ValueError("a sector of a bond cannot be empty")
                self.starts(charges[place])[part + 1] = size
                place += 1
        for charge in self.places:
            row = self.starts(charge)
            for part in range(self.parts):
                row[part + 1] += row[part]
            self.sizes[charge] = row[self.parts]

    cdef Py_ssize_t* starts(self, charge) except? NULL:
        """Where each part of that sector starts, and where the last ends; NULL if it is empty."""
        place = self.places.get(charge)
        if place is None:
            return NULL
        return <Py_ssize_t*>self.table.data + <Py_ssize_t>place * (self.parts + 1)

    def __reduce__(self):
        return Fusion, (self.group, self.bonds, self.shifts)


cdef struct Span:
    Py_ssize_t start, rows, cols  # no rows if there is no such slice


cdef class Layout:
    """Of a core with these bonds, and these charges on its mode. It holds `size` numbers."""

    cdef readonly Fusion rows
    cdef readonly object group
    cdef readonly dict outer, inner
    cdef readonly list mode
    cdef readonly Py_ssize_t size
    cdef dict starts, places
    cdef Scratch scratch
    cdef Span* spans

    def __cinit__(self, group, dict outer not None, mode, dict inner not None):
        cdef Py_ssize_t i, count = len(mode)
        cdef Py_ssize_t* row
        self.scratch = Scratch(NULL, DOUBLE)
        self.group, self.outer, self.mode, self.inner = group, outer, list(mode), inner
        self.rows, self.starts, self.places = Fusion(group, [outer] * count, mode), {}, {}
        for charge, height in self.rows.sizes.items():
            if charge in inner:
                if inner[charge] < 1:
                    raise ValueError("a sector of a bond cannot be empty")
                self.starts[charge] = self.size
                self.size = self.size + height * inner[charge]
        self.spans = <Span*>records(&self.scratch, len(outer) * count, sizeof(Span))
        cdef Span* span = self.spans
        for charge, height in outer.items():
            self.places[charge] = span - self.spans
            for i in range(count):
                after = group[charge + self.mode[i]]
                if (start := self.starts.get(after)) is not None:
                    row, span.cols = self.rows.starts(after), inner[after]
                    span.start, span.rows = <Py_ssize_t>start + row[i] * span.cols, height
                span += 1

    def __dealloc__(self):
        release(&self.scratch)

    def __reduce__(self):
        return Layout, (self.group, self.outer, self.mode, self.inner)

    cdef Span* slices(self, charge) except? NULL:
        """Those of an outer sector, by the index of the mode; NULL if there is no such sector."""
        place = self.places.get(charge)
        return NULL if place is None else self.spans + <Py_ssize_t>place

    cdef int kind(self, cnp.ndarray data) except -1:
        cdef int kind = kind_of(data)
        if data.ndim != 1 or data.shape[0] != self.size or not cnp.PyArray_IS_C_CONTIGUOUS(data):
            raise ValueError(f"expected a contiguous vector of {self.size} numbers")
        return kind

    def split(self, cnp.ndarray data not None):
        """The blocks, as views."""
        self.kind(data)
        cdef dict blocks = {}
        cdef Py_ssize_t start, rows, cols
        for charge, start in self.starts.items():
            rows, cols = self.rows.sizes[charge], self.inner[charge]
            blocks[charge] = data[start : start + rows * cols].reshape(rows, cols)
        return blocks

    def joined(self, dict blocks not None, dtype):
        """The vector of these blocks. One that is missing or too small is filled with zeros."""
        cdef cnp.ndarray data = np.zeros(self.size, dtype)
        cdef int kind = kind_of(data)
        cdef Matrix source, target
        for charge, start in self.starts.items():
            if (array := blocks.get(charge)) is not None:
                source = view(array := readable(array))
                target = in_span(data, Span(start, self.rows.sizes[charge], self.inner[charge]))
                if source.kind != kind or source.rows > target.rows or source.cols > target.cols:
                    raise ValueError("a block does not fit the layout")
                serial_copy(block(target, 0, source.rows, 0, source.cols), source)
        return data

    def mirrored(self, total):
        """That of the same core from the other end, where charges count from there."""
        outer, inner = self.outer, self.inner
        return Layout(self.group, facing(inner, self.group, total), self.mode,
                      facing(outer, self.group, total))

    def transposed(self, cnp.ndarray data not None, Layout mirrored not None, total):
        """The numbers in the `mirrored` layout."""
        self.kind(data)
        cdef cnp.ndarray out = np.zeros(mirrored.size, data.dtype)
        cdef Py_ssize_t i
        cdef Span* spans
        cdef Span* others
        if len(mirrored.mode) != len(self.mode):
            raise ValueError("the layouts have different modes")
        for charge in self.outer:
            spans, rest = self.slices(charge), total - charge
            for i in range(len(self.mode)):
                if spans[i].rows:
                    others = mirrored.slices(self.group[rest - self.mode[i]])
                    if not others or (others[i].rows, others[i].cols) != (
                        spans[i].cols, spans[i].rows
                    ):
                        raise ValueError("the layouts are no mirror images")
                    serial_copy(in_span(out, others[i]), transposed(in_span(data, spans[i])))
        return out

    def mixed(self, cnp.ndarray data not None, Layout target not None, list entries not None):
        """A matrix of entries (row, column, value) times the mode, in the `target` layout."""
        cdef int kind = self.kind(data)
        cdef cnp.ndarray out = np.zeros(target.size, data.dtype)
        cdef Py_ssize_t i, j, place, size = len(self.mode)
        cdef double complex value
        cdef Span here, there
        if target.outer is not self.outer or len(target.mode) != size:
            raise ValueError("the layouts have different rows")
        for i, j, value in entries:
            if not (0 <= i < size and 0 <= j < size):
                raise IndexError("an entry lies outside the mode")
            for place in range(len(self.outer)):
                here, there = self.spans[place * size + j], target.spans[place * size + i]
                if here.rows and there.cols != here.cols:
                    raise ValueError("an entry does not fit the layouts")
                simd.run_add(in_span(out, there).data, in_span(data, here).data,
                             here.rows * here.cols * reals_per_item(kind), value.real,
                             value.imag if kind & COMPLEX else 0, True, kind & DOUBLE)
        return out


cdef inline Matrix in_span(cnp.ndarray data, Span span) except *:
    cdef int kind = kind_of(data)
    return packed(data.data + span.start * item_size(kind), span.rows, span.cols, kind)


cpdef dict facing(dict sectors, group, total):
    """The same bond or blocks, under the charges that the other end of the train gives them."""
    return {group[total - charge]: value for charge, value in sectors.items()}
