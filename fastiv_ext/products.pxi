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


cdef void add_grouped_products(
    const Term* a, const Term* b, const Order* order, const double* weights, double* out,
    Py_ssize_t pitch,
) noexcept nogil:
    """Add two terms' products, summing rows that fill the same columns before any store."""
    cdef Group group
    cdef Py_ssize_t k, p, i, q, v, height, skipped
    cdef const double* left
    cdef const double* right
    cdef double* corner
    cdef double* waiting
    group.left_stride, group.right_stride = a.stride, b.stride
    group.pitch, group.weights = pitch, weights
    for k in range(order.groups):
        if not take_group(&group, order, k):
            continue
        for p in range(a.runs):
            i = 0
            while i < a.width:
                height = a.width - i if a.width - i <= 6 else 4
                left, waiting = a.values + p * a.padded + i, NULL
                corner = out + (a.start[group.rows[0]] + a.offsets[p] + i) * pitch
                corner += b.start[group.rows[0]]
                # The right row's vectors go two at a time; in a Gram matrix, from the diagonal on.
                for q in range(p if a == b else 0, b.runs):
                    skipped = i if a == b and q == p else 0
                    for v in range(skipped, b.padded, 4):
                        if waiting:
                            add_patch(
                                &group, left, right, waiting, corner + b.offsets[q] + v, height
                            )
                            waiting = NULL
                        else:
                            right = b.values + q * b.padded + v
                            waiting = corner + b.offsets[q] + v
                if waiting:
                    add_patch(&group, left, right, waiting, NULL, height)
                i += height


cdef inline Py_ssize_t groups_of(const Term* a, const Term* b) noexcept nogil:
    """Count the groups that two terms' rows fall into; return zero if sorting would not pay."""
    cdef double groups = a.cells if a == b else <double>a.cells * b.cells
    if groups > 1 and (groups > MAX_GROUPS or a.runs * a.width * b.stride < 16):
        return 0
    return <Py_ssize_t>groups


cdef void add_products(
    const Term* a, const Term* b, const double* weights, Py_ssize_t count, double* out,
    Py_ssize_t pitch, Order* by_a,
) noexcept nogil:
    """Add a' diag(weights) b to `out`. `by_a` caches the rows' order by a's cells across calls."""
    cdef bint upper = a == b
    cdef Py_ssize_t groups = groups_of(a, b), r
    cdef int keys[SPAN]
    cdef Order by_both
    out += a.first_column * pitch + b.first_column
    if groups == a.cells:
        if not by_a.groups:
            order_by(by_a, a.cell, groups, count)
        add_grouped_products(a, b, by_a, weights, out, pitch)
    elif groups:
        for r in range(count):
            keys[r] = a.cell[r] * <int>b.cells + b.cell[r]
        order_by(&by_both, keys, groups, count)
        add_grouped_products(a, b, &by_both, weights, out, pitch)
    elif a.width == 5 and b.width == 5:
        add_row_products(a, b, weights, count, out, pitch, 5, 5, upper)
    elif a.width == 5 and b.width == 4:
        add_row_products(a, b, weights, count, out, pitch, 5, 4, upper)
    elif a.width == 4 and b.width == 4:
        add_row_products(a, b, weights, count, out, pitch, 4, 4, upper)
    elif a.width == 6 and b.width == 6:
        add_row_products(a, b, weights, count, out, pitch, 6, 6, upper)
    elif a.width == 6 and b.width == 8:
        add_row_products(a, b, weights, count, out, pitch, 6, 8, upper)
    elif a.width == 1:
        add_row_products(a, b, weights, count, out, pitch, 1, b.width, upper)
    elif b.width == 1:
        add_row_products(a, b, weights, count, out, pitch, a.width, 1, upper)
    else:
        add_row_products(a, b, weights, count, out, pitch, a.width, b.width, upper)


def cross(list left_terms, list right_terms, Py_ssize_t rows, const double[::1] weights):
    """Return left' diag(weights) right, or the left Gram matrix if `right_terms` is None."""
    cdef bint symmetric = right_terms is None
    cdef Design left = Design(left_terms, rows)
    cdef Design right = left if symmetric else Design(right_terms, rows)
    cdef const double* w = column_of(weights, rows)
    # Padding lanes add zeros up to three places past a row's end, so a spare row follows.
    cdef Py_ssize_t pitch = pad(right.size) if right.size > 1 else 1, part, first, count, a, b
    cdef Py_ssize_t span = TILE, width = 0
    cdef Py_ssize_t room = 8 * MOST_CELL_SUMS, needed
    cdef Order order
    cdef CellSums* plans = <CellSums*>left.reserve(left.count * right.count * sizeof(CellSums) // 8)
    cdef CellSums* plan
    for a in range(left.count):
        for b in range(a if symmetric else 0, right.count):
            plan = &plans[a * right.count + b]
            needed = plan_cell_sums(plan, &left.terms[a], &right.terms[b], rows)
            if 0 < needed <= room:
                plan.sums, room = left.reserve(needed), room - needed
                span = max(span, min(needed // 16, 8 * TILE))
            else:
                span = max(span, 32 * groups_of(&left.terms[a], &right.terms[b]))
            width = max(width, left.terms[a].stride + right.terms[b].stride)
    span = min(span, SPAN, max(SPAN * 64 // (width + 1), TILE), rows + 1)
    left.holding(span)
    if not symmetric:
        right.holding(span)
    flat = aligned_zeros(left.size * pitch + 4)
    cdef double* out = first_of(flat)
    with nogil:
        for part in range((rows + span - 1) // span):
            first, count = part * span, min(rows - part * span, span)
            left.fill(first, count)
            if not symmetric:
                right.fill(first, count)
            for a in range(left.count):
                order.groups = 0
                for b in range(a if symmetric else 0, right.count):
                    plan = &plans[a * right.count + b]
                    if plan.sums:
                        add_cell_sums(plan, w + first if w else NULL, count)
                    else:
                        add_products(
                            &left.terms[a], &right.terms[b], w + first if w else NULL, count, out,
                            pitch, &order,
                        )
        for a in range(left.count * right.count):
            if plans[a].sums:
                join_cell_sums(&plans[a], out, pitch)
        if symmetric:
            for a in range(left.size):
                for b in range(a):
                    out[a * pitch + b] = out[b * pitch + a]
    return flat[:left.size * pitch].reshape(left.size, pitch)[:, :right.size]
