# Sums of rows by group, and the subtraction of each group's values from its rows.

cdef enum:
    AHEAD = 32  # a large table's cache lines are prefetched this many rows ahead
    NEAR = 8  # or this many, if a row has many lines


cdef inline void fetch_all(const double* row, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(0, width - 1, 8):
        prefetch(row + j)
    prefetch(row + width - 1)


cdef inline void add_runs(
    const Term* term, const Py_ssize_t* places, const double* weights, Py_ssize_t count,
    double* table, Py_ssize_t width,
) noexcept nogil:
    cdef Py_ssize_t r, p, v, runs = term.runs, padded = pad(width)
    cdef Py_ssize_t vectors = width - 1 if width % 4 == 1 else width  # a last entry goes alone
    cdef const double* values = term.values
    cdef const Py_ssize_t* start = term.start
    cdef double* target
    cdef double weight
    for r in range(-AHEAD, count):
        if r + AHEAD < count:
            fetch_all(table + places[r + AHEAD] + start[r + AHEAD], width)
        if r < 0:
            continue
        weight = weights[r] if weights else 1
        for p in range(runs):
            target = table + places[r] + start[r] + term.offsets[p]
            for v in range(0, vectors, 4):
                v_accumulate(target + v, v_all(weight), v_load(values + v))
            if vectors < width:
                target[vectors] += weight * values[vectors]
            values += padded


cdef void add_rows(
    const Term* term, const Py_ssize_t* places, const double* weights, Py_ssize_t count,
    double* table,
) noexcept nogil:
    # Constant widths let the compiler unroll the common terms.
    if term.width == 1:
        add_runs(term, places, weights, count, table, 1)
    elif term.width == 5:
        add_runs(term, places, weights, count, table, 5)
    elif term.padded == 4:
        add_runs(term, places, weights, count, table, 4)
    elif term.padded == 8:
        add_runs(term, places, weights, count, table, 8)
    else:
        add_runs(term, places, weights, count, table, term.width)


cdef void subtract_lookups(
    const Term* term, const Py_ssize_t* places, const double* weights, Py_ssize_t first,
    Py_ssize_t count, double* table,
) noexcept nogil:
    """Subtract each row's looked-up effects, times its weight, from its place in the table."""
    cdef Py_ssize_t r, k, j, width = term.width, whole = width // 4 * 4
    cdef const double* source
    cdef double* target
    cdef double factor
    for r in range(-NEAR, count):
        if r + NEAR < count:
            fetch_all(table + places[r + NEAR], width)
            for k in range(term.n_lookups):
                fetch_all(looked_up(&term.lookups[k], first + r + NEAR), width)
        if r < 0:
            continue
        target, factor = table + places[r], -weights[r] if weights else -1
        for k in range(term.n_lookups):
            source = looked_up(&term.lookups[k], first + r)
            for j in range(0, whole, 4):
                v_accumulate(target + j, v_all(factor), v_load(source + j))
            for j in range(whole, width):
                target[j] += factor * source[j]


cdef void add_residualised(
    Term* term, const Py_ssize_t* places, const double* weights, Py_ssize_t first,
    Py_ssize_t count, double* table,
) noexcept nogil:
    """Add a residualised term's rows as their two parts, so that no dense row is formed."""
    cdef Py_ssize_t tile, at, rows, k
    cdef const double* own
    for tile in range(tiles(count)):
        at = tile * TILE
        rows, own = min(count - at, TILE), weights + at if weights else NULL
        subtract_lookups(term, places + at, own, first + at, rows, table)
        for k in range(term.n_inner):
            fill_term(&term.inner[k], first + at, rows, 0)
            add_rows(&term.inner[k], places + at, own, rows, table + term.inner[k].first_column)


def add_by_group(
    list terms, const double[::1] weights, const Py_ssize_t[::1] codes not None,
    Py_ssize_t first_code, double[::1] table not None, Py_ssize_t pitch, Py_ssize_t column,
):
    """Add each row, times its weight, to row `code - first_code` of a table, from `column` on.

    The table is flat, with `pitch` numbers to a row and three spare ones at its end.
    """
    cdef Py_ssize_t rows = codes.shape[0], part, first, count, r, t, groups, group
    cdef Design design = Design(terms, rows).holding(4 * TILE)
    cdef const double* w = column_of(weights, rows)
    cdef Py_ssize_t places[4 * TILE]
    cdef const double* own
    cdef Term* term
    cdef bint stray = False
    cdef bint counts_only = (
        design.size == 1 and design.terms.columns and design.terms.columns.values == &CONSTANTS[1]
    )
    if pitch < 1 or column < 0 or column + design.size > pitch:
        raise ValueError("the design does not fit in the table")
    groups = max(table.shape[0] - 3, 0) // pitch
    with nogil:
        for part in range((rows + 4 * TILE - 1) // (4 * TILE)):
            first = part * 4 * TILE
            count = min(rows - first, 4 * TILE)
            for r in range(count):
                group = codes[first + r] - first_code
                stray |= <size_t>group >= <size_t>groups
                places[r] = group * pitch + column
            if stray:
                break
            if counts_only:
                for r in range(count):
                    table[places[r]] += w[first + r] if w else 1
                continue
            own = w + first if w else NULL
            for t in range(design.count):
                term = &design.terms[t]
                if term.inner:
                    add_residualised(term, places, own, first, count, &table[term.first_column])
                else:
                    fill_rows(term, first, count)
                    add_rows(term, places, own, count, &table[term.first_column])
    if stray:
        raise ValueError("a code lies outside the table")


def subtract_by_group(
    double[:, :] values not None, const double[:, ::1] table not None,
    const double[::1] codes not None,
):
    """Subtract from each row of `values` the row of the table that its code picks."""
    cdef Py_ssize_t rows = values.shape[0], width = values.shape[1], r, j
    cdef const double* own
    cdef Lookup lookup
    if table.shape[1] != width or not table.shape[0] or not width:
        raise ValueError("the table does not match the values")
    lookup.codes, lookup.table = column_of(codes, rows), &table[0, 0]
    lookup.levels, lookup.pitch = table.shape[0], width
    with nogil:
        for r in range(rows):
            prefetch(looked_up(&lookup, min(r + AHEAD, rows - 1)))
            own = looked_up(&lookup, r)
            for j in range(width):
                values[r, j] -= own[j]


def grams_by_group(
    list terms, const double[::1] weights, const Py_ssize_t[::1] codes not None, Py_ssize_t groups
):
    """Return each group's weighted Gram matrix (groups × columns × columns)."""
    cdef Py_ssize_t rows = codes.shape[0], part, first, count, r, a, b, g
    cdef Design design = Design(terms, rows).holding(min(SPAN, rows + 1))
    cdef const double* w = column_of(weights, rows)
    cdef Py_ssize_t size = design.size, pitch = pad(size)
    cdef Py_ssize_t starts[SPAN]
    cdef int keys[SPAN]
    cdef Order order
    cdef Term moved  # a term whose rows start in their own groups' matrices
    cdef const Term* other
    cdef const double* own
    cdef double* corner
    if rows and not 0 <= np.min(codes) <= np.max(codes) < groups:
        raise ValueError("a code lies outside the table")
    flat = aligned_zeros(groups * size * pitch + 4)
    cdef double* out = first_of(flat)
    with nogil:
        for part in range((rows + SPAN - 1) // SPAN):
            first, count = part * SPAN, min(rows - part * SPAN, SPAN)
            own = w + first if w else NULL
            design.fill(first, count)
            if groups <= MAX_GROUPS:
                for r in range(count):
                    keys[r] = <int>codes[first + r]
                order_by(&order, keys, groups, count)
            for a in range(design.count):
                moved = design.terms[a]
                for r in range(count):
                    starts[r] = codes[first + r] * size + moved.start[r]
                moved.start = starts
                for b in range(a, design.count):
                    other = &design.terms[b]
                    corner = out + moved.first_column * pitch + other.first_column
                    if groups <= MAX_GROUPS and moved.cells == other.cells == 1:
                        add_grouped_products(&moved, other, &order, own, corner, pitch)
                    else:
                        add_row_products(
                            &moved, other, own, count, corner, pitch, moved.width, other.width,
                            a == b,
                        )
        for g in range(groups):
            for a in range(size):
                for b in range(a):
                    out[(g * size + a) * pitch + b] = out[(g * size + b) * pitch + a]
    return flat[:groups * size * pitch].reshape(groups, size, pitch)[:, :, :size]
