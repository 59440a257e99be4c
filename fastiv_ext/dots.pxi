# A design's rows, times coefficients or as they are.

cdef extern from "patch.h" nogil:
    void add_dense_dots(
        const double*, Py_ssize_t, Py_ssize_t, Py_ssize_t, const double*, double*, Py_ssize_t
    )


cdef void add_quintic_dots(
    const Term* term, const double* coefficients, Py_ssize_t count, double* out, Py_ssize_t pitch
) noexcept nogil:
    """Add rows × coefficients for a tensor product with runs of six, as quintic splines have.

    Each place in a run has a separate accumulator, so that no addition waits for another.
    """
    cdef Py_ssize_t r, p, i, v
    cdef const double* values
    cdef const double* run
    cdef v4 sums[6]
    for r in range(count):
        for v in range(0, pitch, 4):
            values = term.values + r * term.stride
            for i in range(6):
                sums[i] = v_all(0)
            for p in range(term.runs):
                run = coefficients + (term.start[r] + term.offsets[p]) * pitch + v
                for i in range(6):
                    sums[i] = v_fma(v_all(values[i]), v_load(run + i * pitch), sums[i])
                values += term.padded
            for i in range(1, 6):
                sums[0] = v_add(sums[0], sums[i])
            v_store(out + r * pitch + v, v_add(v_load(out + r * pitch + v), sums[0]))


cdef void add_dots(
    const Term* term, const double* coefficients, Py_ssize_t count, double* out, Py_ssize_t pitch
) noexcept nogil:
    cdef Py_ssize_t r, p, i, v, width = term.width, done = 0
    cdef const double* values = term.values
    cdef const double* run
    cdef v4 total
    if width == 6 and term.runs > 1:
        add_quintic_dots(term, coefficients, count, out, pitch)
        return
    if not term.n_axes:
        done = count // 4 * 4
        add_dense_dots(values, done, term.stride, width, coefficients, out, pitch)
        values += done * term.stride
    for r in range(done, count):
        for p in range(term.runs):
            run = coefficients + (term.start[r] + term.offsets[p]) * pitch
            for v in range(0, pitch, 4):
                total = v_load(out + r * pitch + v)
                for i in range(width):
                    total = v_fma(v_all(values[i]), v_load(run + i * pitch + v), total)
                v_store(out + r * pitch + v, total)
            values += term.padded


def dot(list terms, Py_ssize_t rows, coefficients):
    """Return design @ coefficients, for a finite matrix of coefficients."""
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
    """Return the columns, increasing, and the values of each row's possibly non-zero entries."""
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
