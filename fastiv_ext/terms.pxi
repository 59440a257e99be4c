# A design's rows, a tile at a time. The package docstring describes the terms.

from libc.stdlib cimport calloc, free

cdef enum:
    MAX_AXES = 8

cdef struct Axis:
    Cells cells
    Column* columns  # if plain columns take the place of the polynomial pieces
    const double* table
    Py_ssize_t table_step  # zero when all cells share one polynomial table
    Py_ssize_t order, width, step, size

cdef struct Lookup:
    const double* codes
    const double* table
    Py_ssize_t levels, pitch

# A row of a term is `runs` stretches of `width` adjacent columns; run p starts in column
# start[row] + offsets[p]. In `values` each run is padded with zeros to whole vectors.
cdef struct Term:
    Axis axes[MAX_AXES]
    Column* columns
    Term* inner  # the terms from which the lookups are subtracted
    Lookup* lookups
    Py_ssize_t n_inner, n_lookups
    Py_ssize_t n_axes, first_column, size, width, padded, runs, stride
    Py_ssize_t cells  # how many different sets of columns a row can fill
    Py_ssize_t* offsets
    double* values
    double* scratch
    Py_ssize_t* start
    int* cell


cdef class Design:
    """The terms of one call, checked, with their scratch space."""

    cdef Term* terms
    cdef Py_ssize_t count, size, rows
    cdef list held

    def __cinit__(self, list terms not None, Py_ssize_t rows):
        cdef Term* term
        self.terms = <Term*>calloc(len(terms) + 1, sizeof(Term))
        if not self.terms:
            raise MemoryError
        self.count, self.rows, self.held = len(terms), rows, [terms]
        for i, described in enumerate(terms):
            term = &self.terms[i]
            if isinstance(described, list):
                self.read_product(term, described)
            elif isinstance(described, dict):
                self.read_residualised(
                    term, described["terms"], described["codes"], described["tables"]
                )
            else:
                self.read_columns(term, described)
            term.padded = pad(term.width)
            term.stride = term.runs * term.padded
            term.first_column = self.size
            self.size += term.size

    cdef Design holding(self, Py_ssize_t span):
        """Make room for this many rows at a time."""
        cdef Term* term
        for i in range(self.count):
            term = &self.terms[i]
            term.values = self.reserve(span * term.stride)
            term.start = <Py_ssize_t*>self.reserve(span)
            term.cell = <int*>self.reserve(span // 2 + 1)
        return self

    def __dealloc__(self):
        free(self.terms)

    cdef double* reserve(self, Py_ssize_t doubles) except NULL:
        space = aligned_zeros(doubles + 1)
        self.held.append(space)
        return first_of(space)

    cdef int make_dense(self, Term* term, Py_ssize_t size) except -1:
        term.size = term.width = size
        term.runs = term.cells = 1
        term.offsets = <Py_ssize_t*>self.reserve(1)
        return 0

    cdef Column* columns_of(self, tuple described) except NULL:
        """Read plain columns, and pad them with zeros to whole vectors."""
        columns, shifts, scales = described
        cdef Py_ssize_t j, width = len(columns)
        cdef Column* read = <Column*>self.reserve(4 * pad(width))
        for j in range(pad(width)):
            read[j] = constant_column(j < width)
            if j < width and columns[j] is not None:
                read[j] = read_column(columns[j], self.rows)
                read[j].shift, read[j].scale = shifts[j], scales[j]
        return read

    cdef int read_columns(self, Term* term, tuple described) except -1:
        self.make_dense(term, len(described[0]))
        term.columns = self.columns_of(described)
        return 0

    cdef int read_residualised(self, Term* term, list terms, list codes, list tables) except -1:
        cdef Design inner = Design(terms, self.rows).holding(TILE)
        cdef const double[:, :] table
        self.held.append(inner)
        self.make_dense(term, inner.size)
        term.inner, term.n_inner, term.n_lookups = inner.terms, inner.count, len(tables)
        term.lookups = <Lookup*>self.reserve(4 * term.n_lookups)
        for k in range(term.n_lookups):
            table = tables[k]
            if (
                table is None or codes[k] is None or not table.shape[0] or not inner.size
                or table.shape[1] != inner.size or table.strides[0] % 8
                or (inner.size > 1 and table.strides[1] != 8)
            ):
                raise ValueError("a table does not match its terms")
            term.lookups[k].codes = column_of(codes[k], self.rows)
            term.lookups[k].table, term.lookups[k].levels = &table[0, 0], table.shape[0]
            term.lookups[k].pitch = table.strides[0] // 8
        return 0

    cdef int read_axis(self, Axis* axis, tuple described) except -1:
        cdef const double[:, :, ::1] table
        axis.cells = read_cells(described, self.rows)
        table, axis.width, axis.step = described[3:]
        if (
            table is None or axis.width < 1 or not 0 <= axis.step <= 1 or table.shape[1] < 1
            or table.shape[2] != pad(axis.width)
            or table.shape[0] not in (1, axis.cells.segments)
        ):
            raise ValueError("the polynomial table does not match its axis")
        axis.table, axis.order = &table[0, 0, 0], table.shape[1]
        axis.table_step = axis.order * table.shape[2] if table.shape[0] > 1 else 0
        axis.size = (axis.cells.segments - 1) * axis.step + axis.width
        return 0

    cdef int read_product(self, Term* term, list axes) except -1:
        cdef Axis* axis
        cdef Py_ssize_t a, i, p, widest = 0, entries = 1, runs = 1
        term.n_axes = len(axes)
        if not 0 < term.n_axes <= MAX_AXES:
            raise ValueError("a product takes one to eight axes")
        for a in range(term.n_axes):
            axis = &term.axes[a]
            if a and len(axes[a]) == 3 and len(axes[a][0]):
                axis.columns, axis.cells.segments = self.columns_of(axes[a]), 1
                axis.size = axis.width = len(axes[a][0])
            else:
                self.read_axis(axis, axes[a])
            widest = max(widest, pad(axis.width))
            entries *= axis.width
            if entries > 1 << 20:
                raise ValueError("the product is too wide")
        axis = &term.axes[term.n_axes - 1]
        term.width, term.size, term.runs = axis.width, axis.size, entries // axis.width
        term.offsets = <Py_ssize_t*>self.reserve(term.runs)
        term.scratch = self.reserve(TILE * widest) if term.n_axes > 1 else NULL
        for a in range(term.n_axes - 2, -1, -1):
            axis = &term.axes[a]
            for i in range(1, axis.width):
                for p in range(runs):
                    term.offsets[i * runs + p] = term.offsets[p] + i * term.size
            runs *= axis.width
            if <double>term.size * axis.size > 1e12:
                raise ValueError("the product is too large")
            term.size *= axis.size
        term.cells = 1
        for a in range(term.n_axes):
            term.cells *= term.axes[a].cells.segments if term.axes[a].step else 1
        return 0

    cdef void fill(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t t, tile, at
        for t in range(self.count):
            for tile in range(tiles(count)):
                at = tile * TILE
                fill_term(&self.terms[t], first + at, min(count - at, TILE), at)


cdef void fill_term(Term* term, Py_ssize_t first, Py_ssize_t count, Py_ssize_t at) noexcept nogil:
    """Evaluate at most a tile of rows, from `first` on, into the term's buffer from row `at` on."""
    cdef Py_ssize_t j
    if term.n_axes:
        fill_product(term, first, count, at)
    elif term.inner:
        fill_residualised(term, first, count, term.values + at * term.stride)
    else:
        for j in range(0, term.width, 4):
            fill_four(
                term.columns + j, first, count, term.values + at * term.stride + j, term.stride
            )


cdef inline void horner(
    const Axis* axis, const int* cell, const double* position, Py_ssize_t count,
    double* out, Py_ssize_t stride, Py_ssize_t order, Py_ssize_t padded,
) noexcept nogil:
    cdef const double* table = axis.table
    cdef const double* piece
    cdef Py_ssize_t r, v, k, table_step = axis.table_step
    cdef v4 at, value
    for r in range(count):
        piece = table + cell[r] * table_step
        at = v_all(position[r])
        for v in range(0, padded, 4):
            value = v_load(piece + (order - 1) * padded + v)
            for k in range(order - 2, -1, -1):
                value = v_fma(value, at, v_load(piece + k * padded + v))
            v_store(out + r * stride + v, value)


cdef void fill_axis(
    const Axis* axis, Py_ssize_t first, Py_ssize_t count, int* cell, double* out, Py_ssize_t stride
) noexcept nogil:
    cdef double position[TILE]
    cdef Py_ssize_t padded = pad(axis.width), j
    if axis.columns:
        memset(cell, 0, count * sizeof(int))
        for j in range(0, padded, 4):
            fill_four(axis.columns + j, first, count, out + j, stride)
        return
    locate(&axis.cells, first, count, cell, position)
    # Constant sizes let the compiler unroll the common splines.
    if axis.order == 1 and padded == 4:
        horner(axis, cell, position, count, out, stride, 1, 4)
    elif axis.order == 3 and padded == 4:
        horner(axis, cell, position, count, out, stride, 3, 4)
    elif axis.order == 4 and padded == 4:
        horner(axis, cell, position, count, out, stride, 4, 4)
    elif axis.order == 5 and padded == 8:
        horner(axis, cell, position, count, out, stride, 5, 8)
    elif axis.order == 6 and padded == 8:
        horner(axis, cell, position, count, out, stride, 6, 8)
    else:
        horner(axis, cell, position, count, out, stride, axis.order, padded)


cdef void fill_product(
    Term* term, Py_ssize_t first, Py_ssize_t count, Py_ssize_t at
) noexcept nogil:
    cdef int cell[TILE]
    cdef const Axis* axis = &term.axes[term.n_axes - 1]
    cdef Py_ssize_t a, r, i, v, padded, step = axis.step, filled = term.padded, columns = axis.size
    cdef unsigned int cells = axis.cells.segments if step else 1  # may wrap if too many to order
    cdef double* values = term.values + at * term.stride
    cdef Py_ssize_t* start = term.start + at
    cdef int* key = term.cell + at
    cdef double* row
    cdef v4 factor
    fill_axis(axis, first, count, cell, values, term.stride)
    for r in range(count):
        start[r] = key[r] = cell[r] * <int>step
    for a in range(term.n_axes - 2, -1, -1):
        axis = &term.axes[a]
        padded, step = pad(axis.width), axis.step
        fill_axis(axis, first, count, cell, term.scratch, padded)
        for r in range(count):
            start[r] += cell[r] * step * columns
            key[r] += cell[r] * step * cells
            row = values + r * term.stride
            for i in range(axis.width - 1, -1, -1):  # downwards: the first copy overwrites last
                factor = v_all(term.scratch[r * padded + i])
                for v in range(0, filled, 4):
                    v_store(row + i * filled + v, v_mul(factor, v_load(row + v)))
        filled *= axis.width
        columns *= axis.size
        cells *= axis.cells.segments if step else 1


cdef inline const double* looked_up(const Lookup* lookup, Py_ssize_t row) noexcept nogil:
    """Return the table's row for this row's code, clamped so that any code is valid."""
    cdef double code = lookup.codes[row] if lookup.codes[row] > 0 else 0
    return lookup.table + <Py_ssize_t>min(code, <double>lookup.levels - 1) * lookup.pitch


cdef void fill_residualised(
    Term* term, Py_ssize_t first, Py_ssize_t count, double* out
) noexcept nogil:
    cdef Py_ssize_t k, r, j, p, width = term.width, whole = width // 4 * 4, stride = term.stride
    cdef const double* source
    cdef double* target
    cdef Term* inner
    for r in range(count):
        for k in range(term.n_lookups):
            source = looked_up(&term.lookups[k], first + r)
            for j in range(0, width + 7, 8):
                prefetch(source + j)
    memset(out, 0, count * stride * sizeof(double))
    for k in range(term.n_inner):
        inner = &term.inner[k]
        fill_term(inner, first, count, 0)
        for r in range(count):
            for p in range(inner.runs):
                source = inner.values + r * inner.stride + p * inner.padded
                target = out + r * stride + inner.first_column + inner.start[r] + inner.offsets[p]
                for j in range(0, inner.width, 4):  # a later term overwrites the padding
                    if target + j + 4 <= out + (r + 1) * stride:
                        v_store(target + j, v_load(source + j))
                    else:
                        memcpy(target + j, source + j, (inner.width - j) * sizeof(double))
    for k in range(term.n_lookups):
        for r in range(count):
            source, target = looked_up(&term.lookups[k], first + r), out + r * stride
            for j in range(0, whole, 4):
                v_accumulate(target + j, v_all(-1), v_load(source + j))
            for j in range(whole, width):
                target[j] -= source[j]
