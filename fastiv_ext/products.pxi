# Products with a design matrix that is never formed.


cdef inline void add_row_products(
    const Term* a, const Term* b, const double* weights, Py_ssize_t count, double* out,
    Py_ssize_t pitch, Py_ssize_t a_width, Py_ssize_t b_width, bint upper,
) noexcept nogil:
    cdef Py_ssize_t r, p, q, v, i, a_padded = pad(a_width), b_padded = pad(b_width)
    cdef Py_ssize_t a_runs = a.runs, b_runs = b.runs
    # A last vector with one entry goes as a scalar, which spares its neighbours a false store.
    cdef Py_ssize_t vectors = b_width - 1 if b_width % 4 == 1 else b_width
    cdef const double* left = a.values
    cdef const double* right
    cdef double* corner
    cdef double* target
    cdef double weight, last
    cdef v4 scaled
    for r in range(count):
        weight = weights[r] if weights else 1
        corner = out + a.start[r] * pitch + b.start[r]
        for p in range(a_runs):
            for q in range(p if upper else 0, b_runs):
                right = b.values + (r * b_runs + q) * b_padded
                target = corner + a.offsets[p] * pitch + b.offsets[q]
                for v in range(0, vectors, 4):
                    scaled = v_mul(v_all(weight), v_load(right + v))
                    for i in range(a_width):
                        v_accumulate(target + i * pitch + v, v_all(left[i]), scaled)
                if vectors < b_width:
                    last = weight * right[vectors]
                    for i in range(a_width):
                        target[i * pitch + vectors] += left[i] * last
            left += a_padded


cdef void add_fixed_products(
    const Term* a, const Term* b, const double* weights, Py_ssize_t count, double* out,
    Py_ssize_t pitch, bint upper,
) noexcept nogil:
    """Both terms fill the same columns in every row, so the sums stay in registers."""
    cdef Py_ssize_t i, v, r, k
    cdef const double* left
    cdef v4 right
    cdef v4 sums[4]
    for i in range(0, a.width, 4):
        for v in range(i if upper else 0, b.width, 4):
            for k in range(4):
                sums[k] = v_all(0)
            for r in range(count):
                left = a.values + r * a.stride + i
                right = v_load(b.values + r * b.stride + v)
                if weights:
                    right = v_mul(right, v_all(weights[r]))
                for k in range(4):
                    sums[k] = v_fma(v_all(left[k]), right, sums[k])
            for k in range(4):
                if i + k < a.width:
                    v_accumulate(out + (i + k) * pitch + v, sums[k], v_all(1))


cdef void add_products(
    const Term* a, const Term* b, const double* weights, Py_ssize_t count, double* out,
    Py_ssize_t pitch,
) noexcept nogil:
    cdef bint upper = a == b
    out += a.first_column * pitch + b.first_column
    if a.fixed and b.fixed:
        add_fixed_products(a, b, weights, count, out, pitch, upper)
    elif a.width == 5 and b.width == 5:
        add_row_products(a, b, weights, count, out, pitch, 5, 5, upper)
    elif a.width == 5 and b.width == 4:
        add_row_products(a, b, weights, count, out, pitch, 5, 4, upper)
    elif a.width == 4 and b.width == 4:
        add_row_products(a, b, weights, count, out, pitch, 4, 4, upper)
    elif a.width == 6 and b.width == 6:
        add_row_products(a, b, weights, count, out, pitch, 6, 6, upper)
    elif a.width == 1:
        add_row_products(a, b, weights, count, out, pitch, 1, b.width, upper)
    elif b.width == 1:
        add_row_products(a, b, weights, count, out, pitch, a.width, 1, upper)
    else:
        add_row_products(a, b, weights, count, out, pitch, a.width, b.width, upper)


def cross(list left_terms, list right_terms, Py_ssize_t rows, const double[::1] weights):
    """left' diag(weights) right. With `right_terms` None, the left design's Gram matrix."""
    cdef bint symmetric = right_terms is None
    cdef Design left = Design(left_terms, rows)
    cdef Design right = left if symmetric else Design(right_terms, rows)
    cdef const double* w = column_of(weights, rows)
    # Padding lanes add zeros up to three places past a row's end, so a spare row follows.
    cdef Py_ssize_t pitch = pad(right.size) if right.size > 1 else 1, tile, first, count, a, b
    flat = aligned_zeros(left.size * pitch + 4)
    cdef double* out = first_of(flat)
    with nogil:
        for tile in range(tiles(rows)):
            first, count = tile * TILE, min(rows - tile * TILE, TILE)
            left.fill(first, count)
            if not symmetric:
                right.fill(first, count)
            for a in range(left.count):
                for b in range(a if symmetric else 0, right.count):
                    add_products(
                        &left.terms[a], &right.terms[b], w + first if w else NULL, count, out, pitch
                    )
        if symmetric:
            for a in range(left.size):
                for b in range(a):
                    out[a * pitch + b] = out[b * pitch + a]
    return flat[:left.size * pitch].reshape(left.size, pitch)[:, :right.size]


cdef void add_dot(
    const Term* term, const double* coefficients, Py_ssize_t count, double* out
) noexcept nogil:
    cdef Py_ssize_t r, p, v
    cdef const double* values = term.values
    cdef const double* run
    cdef v4 total
    for r in range(count):
        total = v_all(0)
        for p in range(term.runs):
            run = coefficients + term.start[r] + term.offsets[p]
            for v in range(0, term.padded, 4):
                total = v_fma(v_load(values + v), v_load(run + v), total)
            values += term.padded
        out[r] += v_sum(total)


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


def dot(list terms, Py_ssize_t rows, coefficients):
    """design @ coefficients, for a finite matrix of coefficients."""
    cdef Design design = Design(terms, rows)
    if coefficients.ndim != 2 or coefficients.shape[0] != design.size or not coefficients.shape[1]:
        raise ValueError("the coefficients do not match the design")
    cdef Py_ssize_t fits = coefficients.shape[1], tile, first, count, t
    cdef Py_ssize_t pitch = pad(fits) if fits > 1 else 1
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
                if fits == 1:
                    add_dot(term, source + term.first_column, count, out + first)
                else:
                    add_dots(
                        term, source + term.first_column * pitch, count, out + first * pitch, pitch
                    )
    return flat.reshape(rows, pitch)[:, :fits]


def sparse_rows(list terms, Py_ssize_t rows):
    """Each row's possibly non-zero entries: their columns, increasing, and their values."""
    cdef Design design = Design(terms, rows)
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
