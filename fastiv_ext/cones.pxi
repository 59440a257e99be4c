# Distances to cones, by the active-set method of Lawson and Hanson for non-negative least squares.

from libc.math cimport sqrt

cdef struct Cone:
    Py_ssize_t size, rays, active
    double* ray  # rays × size, each of length one or zero
    double* q  # orthonormal rows that span the active rays
    double* r  # the active ray j is Σᵢ r[j, i] q[i]
    double* weight  # of the active rays, all positive
    double* trial
    double* residual
    Py_ssize_t* member  # which ray each active one is


cdef inline double inner(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(size):
        total += a[i] * b[i]
    return total


cdef double take_out(Cone* cone, double* vector, double* parts, Py_ssize_t count) noexcept nogil:
    """Remove from `vector` its `parts` along the first rows of q. Returns its squared length."""
    cdef Py_ssize_t i, k, size = cone.size
    cdef double part
    memset(parts, 0, count * sizeof(double))
    for _ in range(2):  # the rays are nearly parallel, and one round leaves too much rounding
        for i in range(count):
            part = inner(cone.q + i * size, vector, size)
            parts[i] += part
            for k in range(size):
                vector[k] -= part * cone.q[i * size + k]
    return inner(vector, vector, size)


cdef bint factor_ray(Cone* cone, Py_ssize_t j) noexcept nogil:
    """Row j of q and r. False if the ray adds nothing to those before it."""
    cdef Py_ssize_t k, size = cone.size
    cdef double* row = cone.q + j * size
    memcpy(row, cone.ray + cone.member[j] * size, size * sizeof(double))
    cdef double length = sqrt(take_out(cone, row, cone.r + j * size, j))
    if not length > 1e-12:
        return False
    cone.r[j * size + j] = length
    for k in range(size):
        row[k] /= length
    return True


cdef double fit_active(Cone* cone, const double* point) noexcept nogil:
    """Least squares on the active rays, into `trial` and `residual`."""
    cdef Py_ssize_t i, j, size = cone.size
    memcpy(cone.residual, point, size * sizeof(double))
    cdef double square = take_out(cone, cone.residual, cone.trial, cone.active)
    for j in range(cone.active - 1, -1, -1):
        cone.trial[j] /= cone.r[j * size + j]
        for i in range(j):
            cone.trial[i] -= cone.r[j * size + i] * cone.trial[j]
    return square


cdef bint drop_negative(Cone* cone) noexcept nogil:
    """Move the weights toward the trial's until one is zero, and drop its ray. False if they
    arrive without that."""
    cdef Py_ssize_t j, first = -1
    cdef double share = 1, own
    for j in range(cone.active):
        if cone.trial[j] < 0:
            own = cone.weight[j] / (cone.weight[j] - cone.trial[j])
            if own <= share:
                share, first = own, j
    for j in range(cone.active):
        cone.weight[j] = max(cone.weight[j] + share * (cone.trial[j] - cone.weight[j]), 0)
    if first < 0:
        return False
    cone.active -= 1
    for j in range(first, cone.active):
        cone.member[j], cone.weight[j] = cone.member[j + 1], cone.weight[j + 1]
        factor_ray(cone, j)
    return True


cdef double cone_square(Cone* cone, const double* point) noexcept nogil:
    cdef Py_ssize_t j, best
    cdef double gain, most
    cone.active = 0
    cdef double square = fit_active(cone, point)
    cdef double least_gain = 1e-10 * sqrt(square)
    for _ in range(30 * cone.size + cone.rays):
        best, most = -1, least_gain
        for j in range(cone.rays):
            gain = inner(cone.ray + j * cone.size, cone.residual, cone.size)
            if gain > most:
                best, most = j, gain
        if best < 0 or cone.active == cone.size:
            break
        cone.member[cone.active], cone.weight[cone.active] = best, 0
        if not factor_ray(cone, cone.active):
            break
        cone.active += 1
        square = fit_active(cone, point)
        while drop_negative(cone):
            square = fit_active(cone, point)
    return square


def cone_distances(const double[:, ::1] rays, const double[::1] pulls, const double[:, ::1] points):
    """For each row p of `points`, its squared distance to the cone of the rays[j] + pulls[j] p."""
    cdef Py_ssize_t count = rays.shape[0], size = rays.shape[1], d, j, k
    if not count or not size or pulls.shape[0] != count or points.shape[1] != size:
        raise ValueError("the rays, pulls and points do not match")
    result = np.empty(points.shape[0])
    cdef double[::1] squares = result
    cdef double[:, ::1] own = np.empty((count, size)), space = np.empty((2 * size + 3, size))
    cdef Py_ssize_t[::1] members = np.empty(size, dtype=np.intp)
    cdef double length
    cdef Cone cone
    cone.size, cone.rays, cone.ray, cone.member = size, count, &own[0, 0], &members[0]
    cone.weight, cone.trial, cone.residual = &space[0, 0], &space[1, 0], &space[2, 0]
    cone.q, cone.r = &space[3, 0], &space[3 + size, 0]
    with nogil:
        for d in range(points.shape[0]):
            for j in range(count):
                for k in range(size):
                    own[j, k] = rays[j, k] + pulls[j] * points[d, k]
                length = sqrt(inner(&own[j, 0], &own[j, 0], size))
                for k in range(size):
                    own[j, k] *= 1 / length if length > 0 else 0
            squares[d] = cone_square(&cone, &points[d, 0])
    return result
