# The products of two narrow terms, summed apart for each pair of cells and joined at the end.

cdef extern from "scatter.h" nogil:
    ctypedef struct Scatter:
        const int* places
        Py_ssize_t count, left_stride, right_stride
        const double* weights
    void scatter_patch(const Scatter*, const double*, const double*, double*, int, int)

cdef enum:
    MOST_UPDATES = 30  # vector stores for a row, beyond which ordering the rows is quicker
    MOST_CELL_SUMS = 1 << 16  # for one pair of terms, so that they stay in the second-level cache

cdef struct CellSums:
    const Term* a  # taken entry by entry
    const Term* b  # taken in vectors
    double* sums  # NULL if the pair is summed in another way
    Py_ssize_t each  # numbers for one pair of cells
    bint swapped  # whether `a` is the right term


cdef Py_ssize_t plan_cell_sums(
    CellSums* plan, const Term* left, const Term* right, Py_ssize_t rows
) noexcept nogil:
    """Plan a pair of terms' sums by cell, and return their size, or zero if they would not pay."""
    cdef double cells = left.cells if left == right else <double>left.cells * right.cells
    plan.swapped = right.runs * right.width * left.stride < left.runs * left.width * right.stride
    plan.a, plan.b = (right, left) if plan.swapped else (left, right)
    plan.each = plan.a.runs * plan.a.width * plan.b.stride
    if not 1 < cells <= rows / 8 or plan.each > 4 * MOST_UPDATES:
        return 0
    return <Py_ssize_t>cells * plan.each if cells * plan.each <= MOST_CELL_SUMS else 0


cdef void add_cell_sums(
    const CellSums* plan, const double* weights, Py_ssize_t count
) noexcept nogil:
    cdef const Term* a = plan.a
    cdef const Term* b = plan.b
    cdef int places[SPAN]
    cdef int each = <int>plan.each, across = 0 if a == b else <int>b.cells * each
    cdef Py_ssize_t r, p, i, v
    cdef Scatter scatter
    for r in range(count):
        places[r] = a.cell[r] * across + b.cell[r] * each
    scatter.places, scatter.count, scatter.weights = places, count, weights
    scatter.left_stride, scatter.right_stride = a.stride, b.stride
    for p in range(a.runs):
        for i in range(0, a.width, 5):
            for v in range(0, b.stride, 12):
                scatter_patch(
                    &scatter, a.values + p * a.padded + i, b.values + v,
                    plan.sums + (p * a.width + i) * b.stride + v,
                    <int>min(a.width - i, 5), <int>min(b.stride - v, 12) // 4,
                )


cdef Py_ssize_t first_column_of(const Term* term, Py_ssize_t cell) noexcept nogil:
    cdef Py_ssize_t a, column = term.first_column, columns = 1
    for a in range(term.n_axes - 1, -1, -1):
        if term.axes[a].step:
            column += cell % term.axes[a].cells.segments * columns
            cell //= term.axes[a].cells.segments
        columns *= term.axes[a].size
    return column


cdef void join_cell_sums(const CellSums* plan, double* out, Py_ssize_t pitch) noexcept nogil:
    cdef const Term* a = plan.a
    cdef const Term* b = plan.b
    cdef const double* sums = plan.sums
    cdef Py_ssize_t down = 1 if plan.swapped else pitch, across = pitch if plan.swapped else 1
    cdef Py_ssize_t own, other, p, i, q, j, top, side
    cdef double* target
    for own in range(a.cells):
        top = first_column_of(a, own)
        for other in range(own if a == b else 0, own + 1 if a == b else b.cells):
            side = first_column_of(b, other)
            for p in range(a.runs):
                for i in range(a.width):
                    for q in range(b.runs):
                        target = out + (top + a.offsets[p] + i) * down
                        target += (side + b.offsets[q]) * across
                        for j in range(b.width):
                            target[j * across] += sums[j]
                        sums += b.padded
