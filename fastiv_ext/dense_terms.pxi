# Plain columns, read four at a time.

cdef struct Column:
    const double* values
    Py_ssize_t stride  # zero for a constant
    double shift, scale

cdef double[8] CONSTANTS = [0, 0, 0, 0, 1, 1, 1, 1]  # so that a constant loads as a vector


cdef Column constant_column(int value) noexcept nogil:
    cdef Column column
    column.values, column.stride, column.shift, column.scale = &CONSTANTS[4 * value], 0, 0, 1
    return column


cdef Column read_column(const double[:] values, Py_ssize_t rows) except *:
    """Wrap an array as a Column. The caller keeps the array alive."""
    cdef Column column = constant_column(0)
    if values is None or values.shape[0] != rows or values.strides[0] % 8:
        raise ValueError("a column has the wrong length or is not aligned")
    if rows:
        column.values, column.stride = &values[0], values.strides[0] // 8
    return column


cdef inline bint side_by_side(const Column* four) noexcept nogil:
    """Return whether four columns are adjacent in a row-major matrix, so one load gets a row."""
    cdef int j
    for j in range(1, 4):
        if four[j].stride != four.stride or four[j].values != four.values + j:
            return False
    return True


cdef inline bint are_contiguous(const Column* four) noexcept nogil:
    """Return whether one load gets four rows of each of four columns."""
    cdef int j
    for j in range(4):
        if four[j].stride != 1 and not CONSTANTS <= four[j].values < CONSTANTS + 8:
            return False
    return True


cdef inline v4 four_rows(const Column* column, Py_ssize_t row) noexcept nogil:
    """Return a contiguous column's entries from this row on, less its shift."""
    cdef const double* values = column.values + row * column.stride
    prefetch(values + TILE)
    return v_add(v_load(values), v_all(-column.shift))


cdef void fill_four(
    const Column* four, Py_ssize_t first, Py_ssize_t count, double* out, Py_ssize_t stride
) noexcept nogil:
    cdef Column a = four[0], b = four[1], c = four[2], d = four[3]
    cdef v4 shifts = v_make(-a.shift, -b.shift, -c.shift, -d.shift), row
    cdef v4 scales = v_make(a.scale, b.scale, c.scale, d.scale)
    cdef Py_ssize_t r
    if side_by_side(four):
        for r in range(first, first + count):
            prefetch(a.values + (r + TILE) * a.stride)
            v_store(out, v_mul(v_add(v_load(a.values + r * a.stride), shifts), scales))
            out += stride
        return
    cdef Py_ssize_t whole = count // 4 * 4 if are_contiguous(four) else 0
    for r in range(first, first + whole, 4):
        v_store_lanes(
            out, stride,
            v_mul(four_rows(&a, r), v_all(a.scale)), v_mul(four_rows(&b, r), v_all(b.scale)),
            v_mul(four_rows(&c, r), v_all(c.scale)), v_mul(four_rows(&d, r), v_all(d.scale)),
        )
        out += 4 * stride
    for r in range(first + whole, first + count):
        row = v_make(
            a.values[r * a.stride], b.values[r * b.stride], c.values[r * c.stride],
            d.values[r * d.stride],
        )
        v_store(out, v_mul(v_add(row, shifts), scales))
        out += stride
