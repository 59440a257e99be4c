# B-splines as polynomial pieces, the form in which every other kernel takes a basis.


def bspline_table(const double[::1] breaks not None, Py_ssize_t degree):
    """Return clamped B-splines on increasing `breaks`, as an array (cell, power, function).

    Entry (c, k, j) multiplies position**k in function c + j, where the position in cell c runs
    from -1/2 to 1/2. This is the Cox-de Boor recursion, carried out on coefficients.
    """
    cdef Py_ssize_t segments = breaks.shape[0] - 1, c, d, j, k
    if segments < 1 or degree < 0:
        raise ValueError("a spline needs a segment and a degree of at least zero")
    result = np.zeros((segments, degree + 1, pad(degree + 1)))
    cdef double[:, :, ::1] table = result
    cdef double width, left, right, intercept, slope, rising
    for c in range(segments):
        width = breaks[c + 1] - breaks[c]
        table[c, 0, 0] = 1
        for d in range(1, degree + 1):
            for j in range(d - 1, -1, -1):
                left = breaks[max(c + j + 1 - d, 0)]
                right = breaks[min(c + j + 1, segments)]
                intercept = (breaks[c] - left + width / 2) / (right - left)
                slope = width / (right - left)
                for k in range(d, -1, -1):
                    rising = intercept * table[c, k, j]
                    if k:
                        rising += slope * table[c, k - 1, j]
                    table[c, k, j + 1] += rising
                    table[c, k, j] -= rising
    return result
