# Rows in the order of their cells, so that each cell's sums can be kept in registers.

from libc.string cimport memset

cdef extern from "patch.h" nogil:
    ctypedef struct Group:
        const int* rows
        Py_ssize_t count, left_stride, right_stride, pitch
        const double* weights
    void add_patch(const Group*, const double*, const double*, double*, double*, int)

cdef enum:
    SPAN = 2048  # the most rows that are ordered together
    MAX_GROUPS = 512

cdef struct Order:
    int rows[SPAN]
    int ends[MAX_GROUPS]
    Py_ssize_t groups


cdef void order_by(
    Order* order, const int* keys, Py_ssize_t groups, Py_ssize_t count
) noexcept nogil:
    """Sort the rows by key, with a counting sort. Group k is rows[ends[k - 1]:ends[k]]."""
    cdef Py_ssize_t r, k
    cdef int total = 0
    order.groups = groups
    if groups == 1:
        order.ends[0] = <int>count
        for r in range(count):
            order.rows[r] = <int>r
        return
    memset(order.ends, 0, groups * sizeof(int))
    for r in range(count):
        order.ends[keys[r]] += 1
    for k in range(groups):
        order.ends[k], total = total, total + order.ends[k]
    for r in range(count):
        k = keys[r]
        order.rows[order.ends[k]] = <int>r
        order.ends[k] += 1


cdef inline bint take_group(Group* group, const Order* order, Py_ssize_t k) noexcept nogil:
    """Point `group` at the k-th group's rows. False if it has none."""
    cdef int first = order.ends[k - 1] if k else 0
    group.rows, group.count = &order.rows[first], order.ends[k] - first
    return group.count > 0
