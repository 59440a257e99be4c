# A design's rows, times coefficients or as they are.

cdef enum:
    FEW_FITS = 3  # with more, a vector holds four fits


cdef inline void add_lanes(
    const Term* term, const double* coefficients, Py_ssize_t count, double* lanes, Py_ssize_t runs,
    Py_ssize_t padded,
) noexcept nogil:
    """Each row's products with the coefficients, as four partial sums."""
    cdef Py_ssize_t r, p, v
    cdef const double* values = term.values
    cdef const double* run
    cdef v4 total
    for r in range(count):
        total = v_load(lanes + 4 * r)
        for p in range(runs):
            run = coefficients + term.start[r] + (term.offsets[p] if p else 0)
            for v in range(0, padded, 4):
                total = v_fma(v_load(values + v), v_load(run + v), total)
            values += padded
        v_store(lanes + 4 * r, total)


cdef void add_column(
    Column column, double coefficient, Py_ssize_t first, Py_ssize_t count, double* out
) noexcept nogil:
    cdef Py_ssize_t r
    if column.stride == 1:
        for r in range(count):
            out[r] += (column.values[first + r] - column.shift) * column.scale * coefficient
    else:
        for r in range(count):
            out[r] += (column.values[0] - column.shift) * column.scale * coefficient


cdef bint is_column_major(const Term* term) noexcept nogil:
    cdef Py_ssize_t j
    if not term.columns:
        return False
    for j in range(term.width):
        if not 0 <= term.columns[j].stride <= 1:
            return False
    return True


cdef void add_few_dots(
    Design design, const double* coefficients, Py_ssize_t fits, Py_ssize_t first, Py_ssize_t count,
    double* out,
) noexcept nogil:
    """Fit by fit: each has a row of `coefficients`, with four spare numbers, and one of `out`."""
    cdef double lanes[FEW_FITS * 4 * TILE]
    cdef Py_ssize_t t, k, j, r
    cdef bint filled = False
    cdef const double* own
    cdef double* sums
    cdef Term* term
    for t in range(design.count):
        term = &design.terms[t]
        if is_column_major(term):
            for k in range(fits):
                own = coefficients + k * (design.size + 4) + term.first_column
                for j in range(term.width):
                    add_column(term.columns[j], own[j], first, count, out + k * design.rows)
            continue
        if not filled:
            memset(lanes, 0, fits * 4 * TILE * sizeof(double))
            filled = True
        fill_term(term, first, count, 0)
        for k in range(fits):
            own = coefficients + k * (design.size + 4) + term.first_column
            if term.stride == 4:
                add_lanes(term, own, count, lanes + k * 4 * TILE, 1, 4)
            else:
                add_lanes(term, own, count, lanes + k * 4 * TILE, term.runs, term.padded)
    for k in range(fits if filled else 0):
        sums = lanes + k * 4 * TILE
        for r in range(count):
            out[k * design.rows + r] += (
                (sums[4 * r] + sums[4 * r + 2]) + (sums[4 * r + 1] + sums[4 * r + 3])
            )


cdef void add_dots(
    const Term* term, const double* coefficients, Py_ssize_t count, double* out, Py_ssize_t pitch
) noexcept nogil:
    cdef Py_ssize_t r, p, i, v, width = term.width
    cdef const double* values = term.values
    cdef const double* run
    cdef v4 total
    for r in range(count):
        for p in range(term.runs):
            run = coefficients + (term.start[r] + term.offsets[p]) * pitch
            for v in range(0, pitch, 4):
                total = v_load(out + r * pitch + v)
                for i in range(width):
                    total = v_fma(v_all(values[i]), v_load(run + i * pitch + v), total)
                v_store(out + r * pitch + v, total)
            values += term.padded


cdef object few_dots(Design design, coefficients):
    cdef Py_ssize_t fits = coefficients.shape[1], rows = design.rows, tile, first
    padded = np.zeros((fits, design.size + 4))
    padded[:, :design.size] = coefficients.T
    cdef const double* source = first_of(padded.reshape(-1))
    flat = aligned_zeros(fits * rows)
    cdef double* out = first_of(flat)
    with nogil:
        for tile in range(tiles(rows)):
            first = tile * TILE
            add_few_dots(design, source, fits, first, min(rows - first, TILE), out + first)
    return flat.reshape(fits, rows).T


def dot(list terms, Py_ssize_t rows, coefficients):
    """design @ coefficients, for a finite matrix of coefficients."""
    cdef Design design = Design(terms, rows).holding(TILE)
    if coefficients.ndim != 2 or coefficients.shape[0] != design.size or not coefficients.shape[1]:
        raise ValueError("the coefficients do not match the design")
    cdef Py_ssize_t fits = coefficients.shape[1], pitch = pad(fits), tile, first, count, t
    if fits <= FEW_FITS:
        return few_dots(design, coefficients)
    padded = coefficients
    if fits % 4 or not coefficients.flags.c_contiguous:
        padded = np.zeros((design.size + 4, pitch))
        padded[:design.size, :fits] = coefficients
    cdef const double* source = column_of(padded.reshape(-1), padded.size)
    flat = aligned_zeros(rows * pitch)
    cdef double* out = first_of(flat)
    cdef Term* term
    with nogil:
        for tile in range(tiles(rows)):
            first, count = tile * TILE, min(rows - tile * TILE, TILE)
            design.fill(first, count)
            for t in range(design.count):
                term = &design.terms[t]
                add_dots(
                    term, source + term.first_column * pitch, count, out + first * pitch, pitch
                )
    return flat.reshape(rows, pitch)[:, :fits]


def sparse_rows(list terms, Py_ssize_t rows):
    """Each row's possibly non-zero entries: their columns, increasing, and their values."""
    cdef Design design = Design(terms, rows).holding(TILE)
    cdef Py_ssize_t entries = 0, tile, first, count, t, r, p, i, k
    cdef Term* term
    for t in range(design.count):
        entries += design.terms[t].runs * design.terms[t].width
    result = np.empty((rows, entries), dtype=np.intp), np.empty((rows, entries))
    cdef Py_ssize_t[:, ::1] columns = result[0]
    cdef double[:, ::1] values = result[1]
    with nogil:
        for tile in range(tiles(rows)):
            first, count = tile * TILE, min(rows - tile * TILE, TILE)
            design.fill(first, count)
            for r in range(count):
                k = 0
                for t in range(design.count):
                    term = &design.terms[t]
                    for p in range(term.runs):
                        for i in range(term.width):
                            columns[first + r, k] = (
                                term.first_column + term.start[r] + term.offsets[p] + i
                            )
                            values[first + r, k] = (
                                term.values[r * term.stride + p * term.padded + i]
                            )
                            k += 1
    return result
