# Products of two designs under many sets of weights at once, as for several outcomes' scores.

cdef extern from "many_weights.h" nogil:
    enum: CHUNK
    void pack_weights(const double*, Py_ssize_t, const int*, Py_ssize_t, double*)
    void add_weighted(const double*, Py_ssize_t, Py_ssize_t, const double*, Py_ssize_t, double**)

cdef enum:
    PRODUCTS = 96  # of two columns, that are formed at a time

cdef struct Weighing:
    const double* weights  # rows × sets
    Py_ssize_t sets, pitch  # `pitch` numbers lie between the sums of adjacent left columns
    double* sums
    # Scratch space: both terms' columns in a chunk of rows, their products, the weights' panels,
    # and the sums of the products that only pad the others to a multiple of four.
    double* left
    double* right
    double* products
    double* panels
    double* spare


cdef void gather_columns(
    const Term* term, const int* rows, Py_ssize_t count, double* columns
) noexcept nogil:
    cdef Py_ssize_t r, j
    cdef const double* row
    for r in range(count):
        row = term.values + rows[r] * term.stride
        for j in range(term.stride):
            columns[j * CHUNK + r] = row[j]


cdef void add_chunk(
    const Term* a, const Term* b, const int* rows, Py_ssize_t count, const Weighing* w
) noexcept nogil:
    """Add the products of a few rows that fill the same columns."""
    cdef double* sums[PRODUCTS + 4]
    cdef Py_ssize_t p, q, i, j, r, column, waiting = 0
    cdef const double* left
    cdef const double* right
    cdef double* top
    pack_weights(w.weights, w.sets, rows, count, w.panels)
    gather_columns(a, rows, count, w.left)
    gather_columns(b, rows, count, w.right)
    for p in range(a.runs):
        for i in range(a.width):
            left = w.left + (p * a.padded + i) * CHUNK
            top = w.sums + (a.first_column + a.start[rows[0]] + a.offsets[p] + i) * w.pitch
            for q in range(p if a == b else 0, b.runs):
                column = b.first_column + b.start[rows[0]] + b.offsets[q]
                for j in range(i if a == b and p == q else 0, b.width):
                    right = w.right + (q * b.padded + j) * CHUNK
                    for r in range(count):
                        w.products[waiting * CHUNK + r] = left[r] * right[r]
                    sums[waiting] = top + (column + j) * w.sets
                    waiting += 1
                    if waiting == PRODUCTS:
                        add_weighted(w.products, waiting, count, w.panels, w.sets, sums)
                        waiting = 0
    for i in range(4):
        sums[waiting + i] = w.spare
    add_weighted(w.products, pad(waiting), count, w.panels, w.sets, sums)


cdef void add_terms_each(
    const Term* a, const Term* b, Py_ssize_t count, const Weighing* w
) noexcept nogil:
    cdef double cells = a.cells if a == b else <double>a.cells * b.cells
    cdef bint is_grouped = cells <= MAX_GROUPS
    cdef Py_ssize_t r, k, chunk
    cdef int keys[SPAN]
    cdef Order order
    cdef Group group
    memset(keys, 0, sizeof(keys))
    for r in range(count if is_grouped else 0):
        keys[r] = a.cell[r] if a == b else a.cell[r] * <int>b.cells + b.cell[r]
    order_by(&order, keys, <int>cells if is_grouped else 1, count)
    for r in range(0 if is_grouped else count):
        add_chunk(a, b, &order.rows[r], 1, w)
    for k in range(order.groups if is_grouped else 0):
        take_group(&group, &order, k)
        for chunk in range((group.count + CHUNK - 1) // CHUNK):
            r = chunk * CHUNK
            add_chunk(a, b, group.rows + r, min(group.count - r, <Py_ssize_t>CHUNK), w)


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
    cdef Design left = Design(left_terms, rows).holding(SPAN)
    cdef Design right = left if symmetric else Design(right_terms, rows).holding(SPAN)
    cdef Weighing w
    if sets % 4 or (sums.shape[0], sums.shape[1], sums.shape[2]) != (left.size, right.size, sets):
        raise ValueError("the sums do not match the designs and the weights")
    if not (sums.size and rows):
        return
    for a in range(left.count):
        widest = max(widest, left.terms[a].stride)
    for b in range(right.count):
        widest = max(widest, right.terms[b].stride)
    w.sets, w.pitch, w.sums = sets, right.size * sets, &sums[0, 0, 0]
    w.left, w.right = left.reserve(widest * CHUNK), left.reserve(widest * CHUNK)
    w.products, w.panels = left.reserve(PRODUCTS * CHUNK), left.reserve((sets + 12) * CHUNK)
    w.spare = left.reserve(sets)
    with nogil:
        for part in range((rows + SPAN - 1) // SPAN):
            first = part * SPAN
            count = min(rows - first, SPAN)
            w.weights = &weights[first, 0]
            left.fill(first, count)
            if not symmetric:
                right.fill(first, count)
            for a in range(left.count):
                for b in range(a if symmetric else 0, right.count):
                    add_terms_each(&left.terms[a], &right.terms[b], count, &w)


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
