# The values of a design's terms, a tile of rows at a time.


cdef void fill_rows(Term* term, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t tile
    for tile in range(tiles(count)):
        fill_term(term, first + tile * TILE, min(count - tile * TILE, TILE), tile * TILE)


cdef void fill_term(Term* term, Py_ssize_t first, Py_ssize_t count, Py_ssize_t at) noexcept nogil:
    """Evaluate at most a tile of rows, from `first` on, into the term's buffer from row `at` on."""
    cdef Py_ssize_t j
    if term.n_axes:
        fill_product(term, first, count, at)
    elif term.inner:
        fill_residualised(term, first, count, term.values + at * term.stride)
    else:
        for j in range(0, term.width, 4):
            fill_four(
                term.columns + j, first, count, term.values + at * term.stride + j, term.stride
            )


cdef inline void horner(
    const Axis* axis, const int* cell, const double* position, Py_ssize_t count,
    double* out, Py_ssize_t stride, Py_ssize_t order, Py_ssize_t padded,
) noexcept nogil:
    cdef const double* table = axis.table
    cdef const double* piece
    cdef Py_ssize_t r, v, k, table_step = axis.table_step
    cdef v4 at, value
    for r in range(count):
        piece = table + cell[r] * table_step
        at = v_all(position[r])
        for v in range(0, padded, 4):
            value = v_load(piece + (order - 1) * padded + v)
            for k in range(order - 2, -1, -1):
                value = v_fma(value, at, v_load(piece + k * padded + v))
            v_store(out + r * stride + v, value)


cdef void fill_axis(
    const Axis* axis, Py_ssize_t first, Py_ssize_t count, int* cell, double* out, Py_ssize_t stride
) noexcept nogil:
    cdef double position[TILE]
    cdef Py_ssize_t padded = pad(axis.width), j
    if axis.columns:
        memset(cell, 0, count * sizeof(int))
        for j in range(0, padded, 4):
            fill_four(axis.columns + j, first, count, out + j, stride)
        return
    locate(&axis.cells, first, count, cell, position)
    # Constant sizes let the compiler unroll the common splines.
    if axis.order == 1 and padded == 4:
        horner(axis, cell, position, count, out, stride, 1, 4)
    elif axis.order == 3 and padded == 4:
        horner(axis, cell, position, count, out, stride, 3, 4)
    elif axis.order == 4 and padded == 4:
        horner(axis, cell, position, count, out, stride, 4, 4)
    elif axis.order == 5 and padded == 8:
        horner(axis, cell, position, count, out, stride, 5, 8)
    elif axis.order == 6 and padded == 8:
        horner(axis, cell, position, count, out, stride, 6, 8)
    else:
        horner(axis, cell, position, count, out, stride, axis.order, padded)


cdef void fill_product(
    Term* term, Py_ssize_t first, Py_ssize_t count, Py_ssize_t at
) noexcept nogil:
    cdef int cell[TILE]
    cdef const Axis* axis = &term.axes[term.n_axes - 1]
    cdef Py_ssize_t a, r, i, v, padded, step = axis.step, filled = term.padded, columns = axis.size
    cdef unsigned int cells = axis.cells.segments if step else 1  # may wrap if too many to order
    cdef double* values = term.values + at * term.stride
    cdef Py_ssize_t* start = term.start + at
    cdef int* key = term.cell + at
    cdef double* row
    cdef v4 factor
    fill_axis(axis, first, count, cell, values, term.stride)
    for r in range(count):
        start[r] = key[r] = cell[r] * <int>step
    for a in range(term.n_axes - 2, -1, -1):
        axis = &term.axes[a]
        padded, step = pad(axis.width), axis.step
        fill_axis(axis, first, count, cell, term.scratch, padded)
        for r in range(count):
            start[r] += cell[r] * step * columns
            key[r] += cell[r] * step * cells
            row = values + r * term.stride
            for i in range(axis.width - 1, -1, -1):  # downwards: the first copy overwrites last
                factor = v_all(term.scratch[r * padded + i])
                for v in range(0, filled, 4):
                    v_store(row + i * filled + v, v_mul(factor, v_load(row + v)))
        filled *= axis.width
        columns *= axis.size
        cells *= axis.cells.segments if step else 1


cdef inline const double* looked_up(const Lookup* lookup, Py_ssize_t row) noexcept nogil:
    """Return the table's row for this row's code, clamped so that any code is valid."""
    cdef double code = lookup.codes[row] if lookup.codes[row] > 0 else 0
    return lookup.table + <Py_ssize_t>min(code, <double>lookup.levels - 1) * lookup.pitch


cdef void fill_residualised(
    Term* term, Py_ssize_t first, Py_ssize_t count, double* out
) noexcept nogil:
    cdef Py_ssize_t k, r, j, p, width = term.width, whole = width // 4 * 4, stride = term.stride
    cdef const double* source
    cdef double* target
    cdef Term* inner
    for r in range(count):
        for k in range(term.n_lookups):
            source = looked_up(&term.lookups[k], first + r)
            for j in range(0, width + 7, 8):
                prefetch(source + j)
    memset(out, 0, count * stride * sizeof(double))
    for k in range(term.n_inner):
        inner = &term.inner[k]
        fill_term(inner, first, count, 0)
        for r in range(count):
            for p in range(inner.runs):
                source = inner.values + r * inner.stride + p * inner.padded
                target = out + r * stride + inner.first_column + inner.start[r] + inner.offsets[p]
                for j in range(0, inner.width, 4):  # a later term overwrites the padding
                    if target + j + 4 <= out + (r + 1) * stride:
                        v_store(target + j, v_load(source + j))
                    else:
                        memcpy(target + j, source + j, (inner.width - j) * sizeof(double))
    for k in range(term.n_lookups):
        for r in range(count):
            source, target = looked_up(&term.lookups[k], first + r), out + r * stride
            for j in range(0, whole, 4):
                v_accumulate(target + j, v_all(-1), v_load(source + j))
            for j in range(whole, width):
                target[j] -= source[j]
