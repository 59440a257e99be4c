# A panel's table of rows by cell, where a cell is unit × span + period. A negative code is missing.


def fill_cells(
    const Py_ssize_t[::1] units not None,
    const Py_ssize_t[::1] periods not None,
    Py_ssize_t span,
    Py_ssize_t first,
    int[::1] table not None,
):
    """Write the numbers of some rows, counted from `first`, into their cells."""
    cdef Py_ssize_t r
    cdef size_t cell, size = table.shape[0]
    if units.shape[0] != periods.shape[0]:
        raise ValueError("units and periods must be equally long")
    with nogil:
        for r in range(units.shape[0]):
            cell = units[r] * span + periods[r]
            if (units[r] | periods[r]) >= 0 and cell < size:
                table[cell] = <int>(first + r)


def rows_before(
    const Py_ssize_t[::1] units not None,
    const Py_ssize_t[::1] periods not None,
    Py_ssize_t span,
    Py_ssize_t offset,
    const int[::1] table not None,
):
    """Return the row of each one's unit `offset` periods before, or −1 if there is none."""
    result = np.empty(units.shape[0], dtype=np.intp)
    cdef Py_ssize_t[::1] rows = result
    cdef Py_ssize_t r, is_inside
    cdef size_t period, cell, size = table.shape[0]
    if units.shape[0] != periods.shape[0] or not size:
        raise ValueError("units and periods must be equally long, and the table not empty")
    with nogil:
        for r in range(units.shape[0]):
            period = periods[r] - offset
            cell = units[r] * span + period
            is_inside = ((units[r] | periods[r]) >= 0) & (period < <size_t>span) & (cell < size)
            # No branch, so that many loads are under way at once: −1 has all its bits set.
            rows[r] = table[cell * is_inside] | (is_inside - 1)
    return result


def take_or_nan(
    const double[::1] values not None,
    const Py_ssize_t[::1] rows not None,
    double[::1] taken not None,
):
    """Copy the values of these rows, with NaN for one that is out of range."""
    cdef Py_ssize_t r, is_inside
    cdef double[2] gap = [np.nan, -0.0]
    if rows.shape[0] != taken.shape[0] or not values.shape[0]:
        raise ValueError("there must be values, and a place for each row")
    with nogil:
        for r in range(rows.shape[0]):
            is_inside = <size_t>rows[r] < <size_t>values.shape[0]
            taken[r] = values[rows[r] * is_inside] + gap[is_inside]
