# What every kernel shares: the vector type, allocation, and finding a value's cell.

import numpy as np

from libc.math cimport NAN

cdef extern from "simd.h" nogil:
    ctypedef struct v4:
        pass
    v4 v_make(double, double, double, double)
    v4 v_load(const double*)
    void v_store(double*, v4)
    v4 v_add(v4, v4)
    v4 v_mul(v4, v4)
    v4 v_fma(v4, v4, v4)
    v4 v_min(v4, v4)
    v4 v_max(v4, v4)
    v4 v_all(double)
    void v_accumulate(double*, v4, v4)
    double v_sum(v4)
    v4 v_sums(v4, v4, v4, v4)
    void v_store_lanes(double*, Py_ssize_t, v4, v4, v4, v4)
    void prefetch(const void*)
    int cpu_has_avx2()

cdef enum:
    TILE = 128  # rows handled at a time, so that scratch space stays in the first-level cache
    SLOTS = 1024  # equal intervals in a guide table, which speeds the search of unequal cells
    MOST_GUIDED = 128  # cells
    MOST_STEPS = 3  # with more breakpoints in one slot, bisection is as quick

cdef struct Cells:
    const double* values
    const double* breaks  # all breakpoints, or just the two ends when the cells are equal
    Py_ssize_t segments
    bint uniform
    # The guide table: each slot's first cell. A value's cell is at most `steps` further on.
    unsigned char first_cell[SLOTS]
    double ends[MOST_GUIDED]  # NaN for the last cell, so that no value passes it
    double inverse_widths[MOST_GUIDED]
    double origin, scale
    int steps  # zero if there is no guide


def has_avx2():
    """Whether this processor runs the AVX2 build."""
    return bool(cpu_has_avx2())


cdef inline Py_ssize_t pad(Py_ssize_t width) noexcept nogil:
    return (width + 3) // 4 * 4


cdef inline Py_ssize_t tiles(Py_ssize_t rows) noexcept nogil:
    return (rows + TILE - 1) // TILE


cdef inline double inner_product(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef v4 sums = v_all(0)
    cdef Py_ssize_t whole = size - size % 4, k
    for k in range(0, whole, 4):
        sums = v_fma(v_load(a + k), v_load(b + k), sums)
    cdef double total = v_sum(sums)
    for k in range(whole, size):
        total += a[k] * b[k]
    return total


cdef object aligned_zeros(Py_ssize_t size):
    """Return zeros that start on a cache line: a vector store that straddles two costs double."""
    raw = np.zeros(size + 16)
    cdef double[::1] view = raw
    cdef Py_ssize_t skip = (64 - <size_t>&view[0] % 64) % 64 // 8
    return raw[skip:skip + size]


cdef double* first_of(double[::1] flat):
    return &flat[0] if flat.shape[0] else NULL


cdef const double* column_of(const double[::1] values, Py_ssize_t rows) except? NULL:
    """Return a pointer to a column that must have exactly `rows` entries, or NULL for None."""
    if values is None:
        return NULL
    if values.shape[0] != rows:
        raise ValueError("columns differ in length")
    return &values[0] if rows else NULL


cdef inline int equal_cell(double place, double last) noexcept nogil:
    place = place if place > 0 else 0  # in this order, NaN becomes 0
    return <int>(place if place < last else last)


cdef inline int slot_of(double value, double origin, double scale) noexcept nogil:
    return equal_cell((value - origin) * scale, SLOTS - 1)


cdef void build_guide(Cells* cells) noexcept nogil:
    """Build the guide table from equal slots to unequal cells.

    The slot is monotone in the value, so a breakpoint in an earlier slot is below the value.
    """
    cdef const double* inner = cells.breaks + 1
    cdef int count = <int>cells.segments - 1, passed = 0, slot, c, most = 1
    cells.origin, cells.scale = inner[0], SLOTS / (inner[count - 1] - inner[0])
    for slot in range(SLOTS):
        cells.first_cell[slot] = passed
        while passed < count and slot_of(inner[passed], cells.origin, cells.scale) <= slot:
            passed += 1
        most = max(most, passed - cells.first_cell[slot])
    for c in range(count + 1):
        cells.ends[c] = inner[c] if c < count else NAN
        cells.inverse_widths[c] = 1 / (inner[c] - cells.breaks[c])
    cells.steps = most if most <= MOST_STEPS else 0


cdef Cells read_cells(tuple axis, Py_ssize_t rows) except *:
    """Read (values, breaks, segments, ...). The caller keeps `axis` alive."""
    cdef const double[::1] breaks = axis[1]
    cdef Cells cells
    cells.segments = axis[2]
    if axis[0] is None or breaks is None or not 0 < cells.segments < 1 << 30:
        raise ValueError("an axis needs values, breakpoints and at least one segment")
    if breaks.shape[0] != 2 and breaks.shape[0] != cells.segments + 1:
        raise ValueError("breakpoints do not match the segments")
    cells.values = column_of(axis[0], rows)
    cells.breaks = &breaks[0]
    cells.uniform = breaks.shape[0] == 2
    cells.steps = 0
    if not cells.uniform and 2 < cells.segments <= MOST_GUIDED and rows >= SLOTS:
        build_guide(&cells)
    return cells


cdef inline void follow_guide(
    const Cells* cells, const double* values, Py_ssize_t count, int* cell, double* position,
    int steps,
) noexcept nogil:
    """Replace the slots in `cell` by the rows' cells, and fill in their positions."""
    cdef Py_ssize_t r, c
    cdef double value
    for r in range(count):
        value, c = values[r], cells.first_cell[cell[r]]
        for _ in range(steps):
            c += value >= cells.ends[c]
        cell[r] = <int>c
        position[r] = (value - cells.breaks[c]) * cells.inverse_widths[c] - 0.5


cdef inline void fetch_ahead(const double* values, Py_ssize_t count) noexcept nogil:
    """Start to read the tile after next, so that the wait for memory overlaps the arithmetic."""
    cdef Py_ssize_t r
    for r in range(0, count, 8):
        prefetch(values + 2 * TILE + r)


cdef void find_cells(
    const Cells* cells, Py_ssize_t first, Py_ssize_t count, int* cell
) noexcept nogil:
    """Find each row's cell, as `locate` does, without its position."""
    cdef const double* values = cells.values + first
    cdef double position[TILE]
    cdef double low = cells.breaks[0], last = cells.segments - 1
    cdef double scale = cells.segments / (cells.breaks[1] - low)
    cdef Py_ssize_t r
    if not cells.uniform:
        locate(cells, first, count, cell, position)
        return
    fetch_ahead(values, count)
    for r in range(count):
        cell[r] = equal_cell((values[r] - low) * scale, last)


cdef void locate(
    const Cells* cells, Py_ssize_t first, Py_ssize_t count, int* cell, double* position
) noexcept nogil:
    """Find each row's cell and position in it, from -1/2 to 1/2. Any input gives a valid cell."""
    cdef const double* values = cells.values + first
    cdef const double* breaks = cells.breaks
    cdef double low = breaks[0], last = cells.segments - 1, scale, place
    cdef Py_ssize_t r
    cdef int c, half, span = <int>cells.segments
    fetch_ahead(values, count)
    if cells.uniform:
        scale = cells.segments / (breaks[1] - low)
        for r in range(count):
            place = (values[r] - low) * scale
            c = equal_cell(place, last)
            cell[r] = c
            position[r] = place - c - 0.5
        return
    if cells.steps:
        for r in range(count):
            cell[r] = slot_of(values[r], cells.origin, cells.scale)
        if cells.steps == 1:  # a constant lets the compiler unroll the common case
            follow_guide(cells, values, count, cell, position, 1)
        else:
            follow_guide(cells, values, count, cell, position, cells.steps)
        return
    # Bisect all rows in step: no branch to mispredict, and no wait for the last comparison.
    for r in range(count):
        cell[r] = 0
    while span > 1:
        half = span // 2
        for r in range(count):
            c = cell[r]
            cell[r] = c + half * <int>(values[r] >= breaks[c + half])
        span -= half
    for r in range(count):
        c = cell[r]
        position[r] = (values[r] - breaks[c]) / (breaks[c + 1] - breaks[c]) - 0.5
