# Many small factorisations, each of which would cost LAPACK more to start than to finish.


def whiteners(const double[:, :, ::1] covariances not None):
    """Return the inverse of each positive definite matrix's lower Cholesky factor."""
    cdef Py_ssize_t count = covariances.shape[0], size = covariances.shape[1], m, i, j, k
    if covariances.shape[2] != size:
        raise ValueError("the matrices are not square")
    result = np.zeros((count, size, size))
    cdef double[:, :, ::1] inverse = result
    cdef double[::1] row = np.empty(size)
    cdef double pivot, entry
    with nogil:
        for m in range(count):
            for i in range(size):
                # The factor's row i is the earlier rows' whitener times the covariances with them.
                pivot = covariances[m, i, i]
                for j in range(i):
                    entry = 0
                    for k in range(j + 1):
                        entry += inverse[m, j, k] * covariances[m, i, k]
                    row[j] = entry
                    pivot -= entry * entry
                pivot = 1 / sqrt(pivot)
                for j in range(i):
                    entry = row[j] * pivot
                    for k in range(j + 1):
                        inverse[m, i, k] -= entry * inverse[m, j, k]
                inverse[m, i, i] = pivot
    return result
