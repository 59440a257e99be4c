# Summaries of one column: range, distinct values, and the two steps of quantile selection.

from libc.math cimport INFINITY
from libc.string cimport memcpy


cdef struct Extent:
    double low, high, total


cdef void widen(
    Extent* found, const double* x, const double* w, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t whole = count // 8 * 8, i
    cdef v4 low = v_all(found.low), high = v_all(found.high), even = v_all(0), odd = v_all(0), a, b
    cdef double lows[4]
    cdef double highs[4]
    for i in range(0, whole, 8):
        a = v_load(x + i)
        b = v_load(x + i + 4)
        low = v_min(low, v_min(a, b))
        high = v_max(high, v_max(a, b))
        if w:
            a = v_mul(a, v_load(w + i))
            b = v_mul(b, v_load(w + i + 4))
        even = v_add(even, a)
        odd = v_add(odd, b)
    found.total += v_sum(v_add(even, odd))
    for i in range(whole, count):
        low = v_min(low, v_all(x[i]))
        high = v_max(high, v_all(x[i]))
        found.total += x[i] * w[i] if w else x[i]
    v_store(lows, low)
    v_store(highs, high)
    found.low = min(lows[0], lows[1], lows[2], lows[3])
    found.high = max(highs[0], highs[1], highs[2], highs[3])


cdef void widen_four(
    Extent* four, const double* x, Py_ssize_t stride, const double* w, Py_ssize_t count
) noexcept nogil:
    """Update the minima, maxima and sums of four adjacent columns of a row-major matrix."""
    cdef v4 low = v_load(x), high = low, total = v_all(0), row
    cdef double found[12]
    cdef Py_ssize_t r, j
    for r in range(count):
        prefetch(x + (r + TILE) * stride)
        row = v_load(x + r * stride)
        low, high = v_min(low, row), v_max(high, row)
        total = v_add(total, v_mul(row, v_all(w[r])) if w else row)
    v_store(found, low)
    v_store(found + 4, high)
    v_store(found + 8, total)
    for j in range(4):
        four[j].low, four[j].high = min(four[j].low, found[j]), max(four[j].high, found[4 + j])
        four[j].total += found[8 + j]


def extents(list columns not None, const double[::1] weights):
    """Return each column's minimum, maximum and weighted sum, which is not finite if a value is
    not.

    The columns advance together, so those of a row-major matrix are read from memory once.
    """
    cdef Py_ssize_t n = len(columns[0]), size = len(columns), part, first, count, j, r
    cdef const double* w = column_of(weights, n)
    cdef const double* x
    cdef const double* own
    cdef double gathered[256]
    spaces = aligned_zeros(size * sizeof(Extent) // 8), aligned_zeros(size * sizeof(Column) // 8)
    cdef Extent* found = <Extent*>first_of(spaces[0])
    cdef Column* read = <Column*>first_of(spaces[1])
    for j in range(size):
        read[j] = read_column(columns[j], n)
        found[j].low, found[j].high = INFINITY, -INFINITY
    with nogil:
        for part in range((n + 255) // 256):
            first, count = part * 256, min(n - part * 256, 256)
            own, j = w + first if w else NULL, 0
            while j < size:
                x = read[j].values + first * read[j].stride
                if j + 4 <= size and side_by_side(&read[j]):
                    widen_four(&found[j], x, read[j].stride, own, count)
                    j += 4
                    continue
                if read[j].stride != 1:
                    for r in range(count):
                        gathered[r] = x[r * read[j].stride]
                    x = gathered
                widen(&found[j], x, own, count)
                j += 1
    return [(found[j].low, found[j].high, found[j].total) for j in range(size)]


def few_values(const double[::1] values not None, Py_ssize_t most):
    """Return the distinct values in order of appearance, or None once there are over `most`."""
    if not 0 < most < 1 << 20:
        raise ValueError("`most` is out of range")
    cdef Py_ssize_t slots = 64, count = 0, i, slot
    while slots < 8 * most:
        slots *= 2
    found = np.empty(most + 1)
    cdef double[::1] kept = found
    cdef int[::1] table = np.zeros(slots, dtype=np.intc)  # position in `kept`, plus one
    cdef unsigned long long bits = 0
    cdef double value
    with nogil:
        for i in range(values.shape[0]):
            value = values[i] + 0.0  # makes -0.0 hash as 0.0
            memcpy(&bits, &value, 8)
            slot = ((bits ^ bits >> 32) * 0x9E3779B97F4A7C15ULL >> 40) & (slots - 1)
            while table[slot] and kept[table[slot] - 1] != value:
                slot = (slot + 1) & (slots - 1)
            if not table[slot]:
                kept[count] = value
                count += 1
                table[slot] = <int>count
                if count > most:
                    break
    return None if count > most else found[:count]


def histogram(tuple axis, const double[::1] weights):
    """Return the total weight in each cell of (values, breaks, segments)."""
    cdef Py_ssize_t n = len(axis[0]), tile, first, count, r
    cdef Cells cells = read_cells(axis, n)
    cdef const double* w = column_of(weights, n)
    cdef int cell[TILE]
    result = np.zeros(cells.segments)
    cdef double* totals = first_of(result)
    with nogil:
        for tile in range(tiles(n)):
            first, count = tile * TILE, min(n - tile * TILE, TILE)
            find_cells(&cells, first, count, cell)
            if w:
                for r in range(count):
                    totals[cell[r]] += w[first + r]
            else:
                for r in range(count):
                    totals[cell[r]] += 1
    return result


def rows_in_cells(tuple axis, const unsigned char[::1] wanted not None):
    """Return the rows whose cell of (values, breaks, segments) is wanted."""
    cdef Py_ssize_t n = len(axis[0]), tile, first, count, r, found = 0
    cdef Cells cells = read_cells(axis, n)
    cdef int cell[TILE]
    if wanted.shape[0] != cells.segments:
        raise ValueError("one flag is needed for each cell")
    result = np.empty(n, dtype=np.intp)
    cdef Py_ssize_t[::1] rows = result
    with nogil:
        for tile in range(tiles(n)):
            first, count = tile * TILE, min(n - tile * TILE, TILE)
            find_cells(&cells, first, count, cell)
            for r in range(count):
                rows[found] = first + r
                found += wanted[cell[r]] != 0
    return result[:found]


def occurring(const Py_ssize_t[::1] codes not None, Py_ssize_t count):
    """Mark the codes below `count` that occur, and stop once all have. Other codes are ignored."""
    result = np.zeros(count + 1, dtype=np.uint8)
    cdef unsigned char[::1] seen = result
    cdef Py_ssize_t n = codes.shape[0], first = 0, unseen = 0, r
    with nogil:
        while first < n and unseen < count:
            for r in range(first, min(first + 4096, n)):
                seen[min(<size_t>codes[r], <size_t>count)] = 1
            first += 4096
            while unseen < count and seen[unseen]:
                unseen += 1
    return result[:count].view(bool)
