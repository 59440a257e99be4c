# Sums of rows by group, and the subtraction of each group's values from its rows.

cdef enum:
    AHEAD = 32  # a large table's cache lines are prefetched this many rows ahead
    NEAR = 8  # or this many, if a row has many lines


cdef inline void fetch_all(const double* row, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(0, width - 1, 8):
        prefetch(row + j)
    prefetch(row + width - 1)


cdef struct Picked:  # those of a stretch of rows that go to the table
    Py_ssize_t count
    int rows[STRETCH]
    Py_ssize_t places[STRETCH]  # of their groups' sums
    const double* weights  # of all the stretch's rows, or NULL


cdef inline void add_runs(
    const Term* term, const Picked* picked, double* table, Py_ssize_t width
) noexcept nogil:
    cdef Py_ssize_t i, r, p, v, runs = term.runs, padded = pad(width), count = picked.count
    cdef Py_ssize_t vectors = width - 1 if width % 4 == 1 else width  # a last entry goes alone
    cdef const Py_ssize_t* start = term.start
    cdef const double* weights = picked.weights
    cdef const double* values
    cdef double* target
    cdef double weight
    for i in range(-AHEAD, count):
        if i + AHEAD < count:
            fetch_all(table + picked.places[i + AHEAD] + start[picked.rows[i + AHEAD]], width)
        if i < 0:
            continue
        r = picked.rows[i]
        weight, values = weights[r] if weights else 1, term.values + r * runs * padded
        for p in range(runs):
            target = table + picked.places[i] + start[r] + term.offsets[p]
            for v in range(0, vectors, 4):
                v_accumulate(target + v, v_all(weight), v_load(values + v))
            if vectors < width:
                target[vectors] += weight * values[vectors]
            values += padded


cdef void subtract_lookups(
    const Term* term, const Picked* picked, Py_ssize_t first, double* table
) noexcept nogil:
    """Subtract each row's looked-up effects, times its weight, from its place in the table."""
    cdef Py_ssize_t i, k, j, width = term.width, whole = width // 4 * 4
    cdef const double* source
    cdef double* target
    cdef double factor
    for i in range(-NEAR, picked.count):
        if i + NEAR < picked.count:
            fetch_all(table + picked.places[i + NEAR], width)
            for k in range(term.n_lookups):
                fetch_all(looked_up(&term.lookups[k], first + picked.rows[i + NEAR]), width)
        if i < 0:
            continue
        target = table + picked.places[i]
        factor = -picked.weights[picked.rows[i]] if picked.weights else -1
        for k in range(term.n_lookups):
            source = looked_up(&term.lookups[k], first + picked.rows[i])
            for j in range(0, whole, 4):
                v_accumulate(target + j, v_all(factor), v_load(source + j))
            for j in range(whole, width):
                target[j] += factor * source[j]


cdef void add_term(
    Term* term, const Picked* picked, Py_ssize_t first, Py_ssize_t count, double* table
) noexcept nogil:
    """Add a term's picked rows. A residualised one goes as its two parts, with no dense row."""
    cdef Py_ssize_t k
    table += term.first_column
    if term.inner:
        subtract_lookups(term, picked, first, table)
        for k in range(term.n_inner):
            add_term(&term.inner[k], picked, first, count, table)
        return
    fill_rows(term, first, count)
    # Constant widths let the compiler unroll the common terms.
    if term.width == 1:
        add_runs(term, picked, table, 1)
    elif term.width == 5:
        add_runs(term, picked, table, 5)
    elif term.padded == 4:
        add_runs(term, picked, table, 4)
    elif term.padded == 8:
        add_runs(term, picked, table, 8)
    else:
        add_runs(term, picked, table, term.width)


def add_by_group(
    list terms, const double[::1] weights, const Py_ssize_t[::1] codes not None,
    Py_ssize_t first_code, double[::1] table not None, Py_ssize_t pitch, Py_ssize_t column,
    tuple only=None,
):
    """Add each row, times its weight, to row `code - first_code` of a table, from `column` on.

    The table is flat, with `pitch` numbers to a row and three spare ones at its end. `only` limits
    the additions to the table's rows from one up to another, and the three numbers after those.
    """
    cdef Py_ssize_t rows = codes.shape[0], part, first, count, r, t, groups, group, low, high, kept
    cdef Design design = Design(terms, rows).holding(STRETCH)
    cdef const double* w = column_of(weights, rows)
    cdef Picked picked
    cdef bint stray = False
    cdef bint counts_only = (
        design.size == 1 and design.terms.columns and design.terms.columns.values == &CONSTANTS[1]
    )
    if pitch < 1 or column < 0 or column + design.size > pitch:
        raise ValueError("the design does not fit in the table")
    groups = max(table.shape[0] - 3, 0) // pitch
    low, high = only or (0, groups)
    with nogil:
        for part in range((rows + STRETCH - 1) // STRETCH):
            first, count, kept = part * STRETCH, min(rows - part * STRETCH, STRETCH), 0
            for r in range(count):
                group = codes[first + r] - first_code
                stray |= <size_t>group >= <size_t>groups
                picked.rows[kept], picked.places[kept] = <int>r, group * pitch + column
                kept += <size_t>(group - low) < <size_t>(high - low)
            if stray:
                break
            picked.count, picked.weights = kept, w + first if w else NULL
            if counts_only:
                for r in range(kept):
                    table[picked.places[r]] += w[first + picked.rows[r]] if w else 1
                continue
            for t in range(design.count if kept else 0):
                add_term(&design.terms[t], &picked, first, count, &table[0])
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
