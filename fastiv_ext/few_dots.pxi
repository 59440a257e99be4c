# A design's rows times a few columns of coefficients, with as little stored as can be.

cdef enum:
    FEW_FITS = 3  # with more, a vector holds four fits
    MOST_NEIGHBOURS = 64  # columns of a row-major matrix that are read together


cdef inline void add_lanes(
    const Term* term, const double* coefficients, Py_ssize_t count, double* lanes, Py_ssize_t runs,
    Py_ssize_t padded,
) noexcept nogil:
    """Add each row's products with the coefficients to its four partial sums in `lanes`."""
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
    cdef const double* values = column.values + first * column.stride
    cdef Py_ssize_t r
    if coefficient == 0:
        return
    coefficient *= column.scale
    if column.stride == 1:
        for r in range(count):
            out[r] += (values[r] - column.shift) * coefficient
    elif column.stride == 0:
        for r in range(count):
            out[r] += (values[0] - column.shift) * coefficient
    else:
        for r in range(count):
            out[r] += (values[r * column.stride] - column.shift) * coefficient


cdef inline bint all_used(const double* four) noexcept nogil:
    """Return whether no coefficient is zero. A column that has one is not read."""
    return four[0] != 0 and four[1] != 0 and four[2] != 0 and four[3] != 0


cdef void add_four_columns(
    const Column* four, const double* coefficients, Py_ssize_t first, Py_ssize_t count, double* out
) noexcept nogil:
    """Add four contiguous columns × their coefficients, with one store for them all."""
    cdef Column own[4]
    cdef v4 factors[4]
    cdef v4 total
    cdef Py_ssize_t whole = count // 4 * 4, r, j
    for j in range(4):
        own[j], factors[j] = four[j], v_all(coefficients[j] * four[j].scale)
    for r in range(0, whole, 4):
        total = v_load(out + r)
        for j in range(4):
            total = v_fma(four_rows(&own[j], first + r), factors[j], total)
        v_store(out + r, total)
    for j in range(4 if whole < count else 0):
        add_column(four[j], coefficients[j], first + whole, count - whole, out + whole)


cdef void add_neighbours(
    const Column* columns, Py_ssize_t width, const double* coefficients, Py_ssize_t first,
    Py_ssize_t count, double* out,
) noexcept nogil:
    """Add rows × coefficients for four or more adjacent columns, four rows at a time.

    The last vector steps back to end with the last column, and has zeros for those that it reads
    again.
    """
    cdef double shifts[MOST_NEIGHBOURS]
    cdef double factors[MOST_NEIGHBOURS]
    cdef Py_ssize_t stride = columns.stride, whole = count // 4 * 4, r, v, j, start
    cdef const double* row
    cdef v4 shift, factor, a, b, c, d
    for v in range(0, width, 4):
        start = min(v, width - 4)
        for j in range(start, start + 4):
            shifts[v + j - start] = -columns[j].shift
            factors[v + j - start] = columns[j].scale * coefficients[j] if j >= v else 0
    for r in range(0, whole, 4):
        a = b = c = d = v_all(0)
        for v in range(0, width, 4):
            row = columns.values + (first + r) * stride + min(v, width - 4)
            shift, factor = v_load(shifts + v), v_load(factors + v)
            a = v_fma(v_add(v_load(row), shift), factor, a)
            b = v_fma(v_add(v_load(row + stride), shift), factor, b)
            c = v_fma(v_add(v_load(row + 2 * stride), shift), factor, c)
            d = v_fma(v_add(v_load(row + 3 * stride), shift), factor, d)
            prefetch(row + TILE * stride)
            prefetch(row + (TILE + 2) * stride)
        v_store(out + r, v_add(v_load(out + r), v_sums(a, b, c, d)))
    for j in range(width if whole < count else 0):
        add_column(columns[j], coefficients[j], first + whole, count - whole, out + whole)


cdef void add_columns(
    const Term* term, const double* coefficients, Py_ssize_t first, Py_ssize_t count, double* out
) noexcept nogil:
    cdef Py_ssize_t j = 0, width
    cdef const Column* own
    while j < term.width:
        own, width = term.columns + j, 1
        while (
            j + width < term.width and width < MOST_NEIGHBOURS
            and own[width].stride == own.stride and own[width].values == own.values + width
        ):
            width += 1
        if j + 4 <= term.width and are_contiguous(own) and all_used(coefficients + j):
            add_four_columns(own, coefficients + j, first, count, out)
            j += 4
        elif width < 4:
            add_column(own[0], coefficients[j], first, count, out)
            j += 1
        else:
            add_neighbours(own, width, coefficients + j, first, count, out)
            j += width


cdef inline void add_polynomials(
    const double* pieces, Py_ssize_t order, const int* cell, const double* position,
    Py_ssize_t count, double* out,
) noexcept nogil:
    cdef Py_ssize_t r, k
    cdef const double* piece
    cdef double value
    for r in range(count):
        piece = pieces + cell[r] * order
        value = piece[order - 1]
        for k in range(order - 2, -1, -1):
            value = value * position[r] + piece[k]
        out[r] += value


cdef double* curves_on(
    Design design, const Term* term, const double* coefficients, Py_ssize_t fits
) except? NULL:
    """Return each fit on a term of one axis as piecewise polynomials (fit, cell, power).

    Return NULL for other terms, and where the rows are too few to pay for it.
    """
    cdef const Axis* axis = &term.axes[0]
    cdef Py_ssize_t cells = axis.cells.segments, order = axis.order, k, c, p, j
    if term.n_axes != 1 or cells > design.rows:
        return NULL
    cdef double* curves = design.reserve(fits * cells * order)
    cdef const double* own
    for k in range(fits):
        for c in range(cells):
            own = coefficients + k * (design.size + 4) + term.first_column + c * axis.step
            for p in range(order):
                for j in range(axis.width):
                    curves[(k * cells + c) * order + p] += (
                        axis.table[c * axis.table_step + p * term.padded + j] * own[j]
                    )
    return curves


cdef void add_curves(
    const Axis* axis, const double* curves, Py_ssize_t fits, Py_ssize_t first, Py_ssize_t count,
    double* out, Py_ssize_t rows,
) noexcept nogil:
    cdef int cell[TILE]
    cdef double position[TILE]
    cdef Py_ssize_t k
    locate(&axis.cells, first, count, cell, position)
    for k in range(fits):
        # Constant orders let the compiler unroll the common splines.
        if axis.order == 4:
            add_polynomials(curves, 4, cell, position, count, out + k * rows)
        elif axis.order == 5:
            add_polynomials(curves, 5, cell, position, count, out + k * rows)
        else:
            add_polynomials(curves, axis.order, cell, position, count, out + k * rows)
        curves += axis.cells.segments * axis.order


cdef void add_few_dots(
    Design design, const double* coefficients, double** curves, Py_ssize_t fits, Py_ssize_t first,
    Py_ssize_t count, double* out, Py_ssize_t rows,
) noexcept nogil:
    """Add design @ coefficients to `out` for one tile of rows.

    Each fit has a row of `coefficients`, with four spare numbers, and `rows` entries of `out`.
    """
    cdef double lanes[FEW_FITS * 4 * TILE]
    cdef Py_ssize_t t, k, r
    cdef bint filled = False
    cdef const double* own
    cdef double* sums
    cdef Term* term
    for t in range(design.count):
        term = &design.terms[t]
        if curves[t]:
            add_curves(term.axes, curves[t], fits, first, count, out, rows)
            continue
        if not term.columns:
            if not filled:
                memset(lanes, 0, fits * 4 * TILE * sizeof(double))
                filled = True
            fill_term(term, first, count, 0)
        for k in range(fits):
            own = coefficients + k * (design.size + 4) + term.first_column
            if term.columns:
                add_columns(term, own, first, count, out + k * rows)
            else:
                add_lanes(term, own, count, lanes + k * 4 * TILE, term.runs, term.padded)
    for k in range(fits if filled else 0):
        sums = lanes + k * 4 * TILE
        for r in range(count):
            out[k * rows + r] += (
                (sums[4 * r] + sums[4 * r + 2]) + (sums[4 * r + 1] + sums[4 * r + 3])
            )


cdef double* by_fit(Design design, coefficients) except NULL:
    """Return the coefficients transposed and padded, as `add_few_dots` takes them."""
    padded = np.zeros((coefficients.shape[1], design.size + 4))
    padded[:, :design.size] = coefficients.T
    design.held.append(padded)
    return first_of(padded.reshape(-1))


cdef double** all_curves(Design design, const double* coefficients, Py_ssize_t fits) except NULL:
    cdef double** curves = <double**>design.reserve(design.count)
    for t in range(design.count):
        curves[t] = curves_on(design, &design.terms[t], coefficients, fits)
    return curves


cdef object few_dots(Design design, coefficients):
    cdef Py_ssize_t fits = coefficients.shape[1], rows = design.rows, tile, first, count
    cdef const double* source = by_fit(design, coefficients)
    cdef double** curves = all_curves(design, source, fits)
    flat = aligned_zeros(fits * rows)
    cdef double* out = first_of(flat)
    with nogil:
        for tile in range(tiles(rows)):
            first, count = tile * TILE, min(rows - tile * TILE, TILE)
            add_few_dots(design, source, curves, fits, first, count, out + first, rows)
    return flat.reshape(fits, rows).T


def squared_products(list terms, Py_ssize_t rows, coefficients, const double[::1] weights):
    """Return Σ (weight × a × b)², where a and b are the two columns of design @ coefficients."""
    cdef Design design = Design(terms, rows).holding(TILE)
    if coefficients.shape != (design.size, 2):
        raise ValueError("the coefficients do not match the design")
    cdef const double* w = column_of(weights, rows)
    cdef const double* source = by_fit(design, coefficients)
    cdef double** curves = all_curves(design, source, 2)
    cdef double both[2 * TILE]
    cdef Py_ssize_t tile, first, count, r
    cdef v4 product, total = v_all(0)
    with nogil:
        for tile in range(tiles(rows)):
            first, count = tile * TILE, min(rows - tile * TILE, TILE)
            memset(both, 0, sizeof(both))
            add_few_dots(design, source, curves, 2, first, count, both, TILE)
            for r in range(count if w else 0):
                both[r] *= w[first + r]
            for r in range(0, TILE, 4):
                product = v_mul(v_load(both + r), v_load(both + TILE + r))
                total = v_fma(product, product, total)
    return v_sum(total)
