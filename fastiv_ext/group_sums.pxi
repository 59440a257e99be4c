# A design's rows, added to the sums of their groups.

cdef enum:
    AHEAD = 16  # rows: a large table's lines are asked for this long before they are needed


cdef inline void add_runs(
    const Term* term, const Py_ssize_t* places, const double* weights, Py_ssize_t count,
    double* table, Py_ssize_t padded,
) noexcept nogil:
    cdef Py_ssize_t r, p, v, runs = term.runs
    cdef const double* values = term.values
    cdef const Py_ssize_t* start = term.start
    cdef double* target
    cdef v4 weight
    for r in range(count):
        if r + AHEAD < count:
            for v in range(0, padded + 4, 8):
                prefetch(table + places[r + AHEAD] + start[r + AHEAD] + v)
        weight = v_all(weights[r] if weights else 1)
        for p in range(runs):
            target = table + places[r] + start[r] + term.offsets[p]
            for v in range(0, padded, 4):
                v_accumulate(target + v, weight, v_load(values + v))
            values += padded


cdef void add_rows(
    const Term* term, const Py_ssize_t* places, const double* weights, Py_ssize_t count,
    double* table,
) noexcept nogil:
    cdef Py_ssize_t r
    if term.width == 1 and term.runs == 1:
        for r in range(count):
            table[places[r] + term.start[r]] += term.values[4 * r] * (weights[r] if weights else 1)
    elif term.padded == 4:
        add_runs(term, places, weights, count, table, 4)
    elif term.padded == 8:
        add_runs(term, places, weights, count, table, 8)
    else:
        add_runs(term, places, weights, count, table, term.padded)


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
    cdef bint stray = False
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
            design.fill(first, count)
            for t in range(design.count):
                add_rows(
                    &design.terms[t], places, w + first if w else NULL, count,
                    &table[design.terms[t].first_column],
                )
    if stray:
        raise ValueError("a code lies outside the table")
