# Products of two designs under many sets of weights at once, as for several outcomes' scores.

cdef enum:
    WEIGHED_SPAN = 1024  # rows at a time: eight sets of their weights fill the first-level cache

cdef struct Place:
    double* out
    Py_ssize_t wide_pitch, narrow_pitch  # between the sums of a term's adjacent columns


cdef void transpose_values(const Term* term, Py_ssize_t count, double* columns) noexcept nogil:
    cdef Py_ssize_t r, j
    for r in range(count):
        for j in range(term.stride):
            columns[j * (WEIGHED_SPAN + 8) + r] = term.values[r * term.stride + j]


cdef void add_group_each(
    Group* group, const Term* wide, const Term* narrow, const double* columns,
    const double* weights, bint has_eight, Place place,
) noexcept nogil:
    """Add one group's products under four or eight sets of weights.

    A patch has some of the wide term's columns times the sets, weighted by a column of the other.
    """
    cdef Py_ssize_t p, q, i, j, end, pieces, height, row = group.rows[0]
    cdef double* corner
    for q in range(narrow.runs):
        for j in range(narrow.width):
            group.weights = columns + (q * narrow.padded + j) * (WEIGHED_SPAN + 8)
            for p in range(q + 1 if wide == narrow else wide.runs):
                corner = place.out + (wide.start[row] + wide.offsets[p]) * place.wide_pitch
                corner += (narrow.start[row] + narrow.offsets[q] + j) * place.narrow_pitch
                i, end = 0, j + 1 if wide == narrow and p == q else wide.width
                for pieces in range((end + 5) // 6, 0, -1):
                    height = (end - i) // pieces
                    add_patch(
                        group, wide.values + p * wide.padded + i, weights, corner,
                        corner + 4 if has_eight else NULL, height,
                    )
                    corner += height * place.wide_pitch
                    i += height


cdef void add_terms_each(
    const Term* wide, const Term* narrow, double* columns, const double* weights,
    Py_ssize_t count, Py_ssize_t sets, Place place,
) noexcept nogil:
    cdef double cells = wide.cells if wide == narrow else <double>wide.cells * narrow.cells
    cdef bint is_grouped = cells <= MAX_GROUPS
    cdef Py_ssize_t r, k, v
    cdef int keys[WEIGHED_SPAN]
    cdef Order order
    cdef Group group
    for r in range(count):
        keys[r] = wide.cell[r] * <int>narrow.cells + narrow.cell[r] if is_grouped else 0
    order_by(&order, wide.cell if wide == narrow else keys, <int>cells if is_grouped else 1, count)
    transpose_values(narrow, count, columns)
    group.left_stride, group.right_stride, group.pitch = wide.stride, sets, place.wide_pitch
    for v in range(0, sets, 8):
        for k in range(order.groups if is_grouped else count):
            if not is_grouped:
                group.rows, group.count = &order.rows[k], 1
            elif not take_group(&group, &order, k):
                continue
            add_group_each(&group, wide, narrow, columns, weights + v, v + 4 < sets, place)
        place.out += 8


def add_cross_each(
    list left_terms, list right_terms, const double[:, ::1] weights not None,
    double[:, :, ::1] sums not None,
):
    """Add left' diag(weights[:, k]) right to sums[:, :, k], for a multiple of four sets k.

    If `right_terms` is None it is the left design, and only the upper triangle is valid.
    """
    cdef Py_ssize_t rows = weights.shape[0], sets = weights.shape[1], widest = 0
    cdef Py_ssize_t part, first, count, a, b
    cdef bint symmetric = right_terms is None
    cdef Design left = Design(left_terms, rows).holding(WEIGHED_SPAN)
    cdef Design right = left if symmetric else Design(right_terms, rows).holding(WEIGHED_SPAN)
    cdef const Term* wide
    cdef const Term* narrow
    cdef Place place
    if sets % 4 or (sums.shape[0], sums.shape[1], sums.shape[2]) != (left.size, right.size, sets):
        raise ValueError("the sums do not match the designs and the weights")
    if not (sums.size and rows):
        return
    for a in range(left.count):
        widest = max(widest, left.terms[a].stride)
    for b in range(right.count):
        widest = max(widest, right.terms[b].stride)
    cdef double* columns = left.reserve(widest * (WEIGHED_SPAN + 8))
    with nogil:
        for part in range((rows + WEIGHED_SPAN - 1) // WEIGHED_SPAN):
            first = part * WEIGHED_SPAN
            count = min(rows - first, WEIGHED_SPAN)
            left.fill(first, count)
            if not symmetric:
                right.fill(first, count)
            for a in range(left.count):
                for b in range(a if symmetric else 0, right.count):
                    wide, narrow = &left.terms[a], &right.terms[b]
                    place.out = &sums[wide.first_column, narrow.first_column, 0]
                    place.wide_pitch, place.narrow_pitch = right.size * sets, sets
                    if narrow.width > wide.width:
                        wide, narrow = narrow, wide
                        place.wide_pitch, place.narrow_pitch = sets, right.size * sets
                    add_terms_each(wide, narrow, columns, &weights[first, 0], count, sets, place)


def add_plain_columns(tuple columns, double[:, :] values not None):
    """Add plain columns, given as a term, to the first columns of `values`."""
    cdef Py_ssize_t rows = values.shape[0], tile, first, count, r, j
    cdef Design design = Design([columns], rows).holding(TILE)
    cdef const Term* term = design.terms
    cdef double* row
    if values.shape[1] < design.size or values.strides[1] != 8:
        raise ValueError("the values do not match the columns")
    with nogil:
        for tile in range(tiles(rows)):
            first, count = tile * TILE, min(rows - tile * TILE, TILE)
            design.fill(first, count)
            for r in range(count):
                row = &values[first + r, 0]
                for j in range(term.width):
                    row[j] += term.values[r * term.stride + j]
