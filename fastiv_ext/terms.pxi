# A design's terms, with room for their rows. The package docstring describes them.

from libc.stdlib cimport calloc, free

cdef enum:
    MAX_AXES = 8
    STRETCH = 4 * TILE  # rows that are added to their groups' sums together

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
        cdef Design inner = Design(terms, self.rows).holding(STRETCH)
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
        cdef Py_ssize_t t
        for t in range(self.count):
            fill_rows(&self.terms[t], first, count)
