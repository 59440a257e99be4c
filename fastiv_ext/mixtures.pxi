# The members of a mixture of normals. They are many and small, so NumPy would take longer to start
# each step than to finish it.

from libc.math cimport log

cdef enum:
    FACTORS_PER_LOG = 8  # so many variances have a product that cannot overflow


cdef inline void _add(double* a, double times, const double* b, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(size):
        a[k] += times * b[k]


def log_densities(
    const double[::1] z not None,
    const double[::1] f not None,
    const double[:, ::1] shapes not None,
    const double[::1] scales not None,
):
    """Return the log density of z ~ N(0, D + f f′), up to a constant, as shape × scale.

    D is diagonal, with the entries 1 + scale × shape. With k = 1 + f′D⁻¹f, the result is

        −(z′D⁻¹z − (f′D⁻¹z)² / k + log det D + log k) / 2.
    """
    cdef Py_ssize_t size = z.shape[0], m, s, j
    if f.shape[0] != size or shapes.shape[1] != size:
        raise ValueError("the lengths differ")
    result = np.empty((shapes.shape[0], scales.shape[0]))
    cdef double[:, ::1] densities = result
    cdef double zz, fz, k, product, log_determinant, variance, precision
    with nogil:
        for m in range(shapes.shape[0]):
            for s in range(scales.shape[0]):
                zz, fz, k, product, log_determinant = 0, 0, 1, 1, 0
                for j in range(size):
                    variance = 1 + scales[s] * shapes[m, j]
                    precision = 1 / variance
                    zz += z[j] * z[j] * precision
                    fz += f[j] * z[j] * precision
                    k += f[j] * f[j] * precision
                    product *= variance
                    if (j + 1) % FACTORS_PER_LOG == 0:
                        log_determinant += log(product)
                        product = 1
                densities[m, s] = -(zz - fz * fz / k + log_determinant + log(product * k)) / 2
    return result


def observe(
    double[:, ::1] means not None,
    const double[:, :, :, ::1] blocks not None,
    const double[:, ::1] loadings not None,
    const double[:, ::1] operator not None,
    const double[::1] y not None,
):
    """Update each member's mean in place by y ~ N(operator @ state, I), as Kalman's filter does.

    A state has two halves. Its covariance is the square of its loading, plus four diagonal `blocks`
    (member × 2 × 2 × direction). Return y's log density up to a constant, and a root of the fall in
    the covariance (member × y's entries × state).
    """
    cdef Py_ssize_t count = means.shape[0], size = means.shape[1], half = blocks.shape[3]
    cdef Py_ssize_t entries = y.shape[0], m, i, j, side
    if (
        (blocks.shape[0], blocks.shape[1], blocks.shape[2], 2 * half) != (count, 2, 2, size)
        or (loadings.shape[0], loadings.shape[1]) != (count, size)
        or (operator.shape[0], operator.shape[1]) != (entries, size)
    ):
        raise ValueError("the shapes differ")
    densities_array, learnt_array = np.zeros(count), np.zeros((count, entries, size))
    cdef double[::1] densities = densities_array
    cdef double[:, :, ::1] learnt = learnt_array
    cdef const double* row
    cdef double* cross  # the state's covariance with this entry of y
    cdef double noise, scale, surprise
    with nogil:
        for m in range(count):
            for i in range(entries):
                row, cross = &operator[i, 0], &learnt[m, i, 0]
                for side in range(2):
                    for j in range(half):
                        cross[side * half + j] = (
                            blocks[m, side, 0, j] * row[j] + blocks[m, side, 1, j] * row[half + j]
                        )
                _add(cross, inner_product(&loadings[m, 0], row, size), &loadings[m, 0], size)
                noise = 1 + 1e-12 * inner_product(cross, row, size)  # which rounding must not swamp
                for j in range(i):
                    _add(cross, -inner_product(&learnt[m, j, 0], row, size), &learnt[m, j, 0], size)
                scale = 1 / sqrt(noise + max(inner_product(cross, row, size), 0))
                for j in range(size):
                    cross[j] *= scale
                surprise = scale * (y[i] - inner_product(&means[m, 0], row, size))
                _add(&means[m, 0], surprise, cross, size)
                densities[m] += log(scale) - surprise * surprise / 2
    return densities_array, learnt_array
