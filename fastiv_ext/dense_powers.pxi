# What plain controls add to the sums of powers by cell.

cdef extern from "dense_powers.h" nogil:
    ctypedef struct Tile:
        const double* values
        const double* weights
        Py_ssize_t count, stride
    void add_dense_powers(const Tile*, const int*, const double*, double*, int)
    void add_dense_gram(const Tile*, double*)


cdef void add_own_powers(
    const Tile* tile, const int* cell, const double* position, double* sums
) noexcept nogil:
    """Add weight × t^k for k < 12 to each row's cell, where t is its position there."""
    cdef Py_ssize_t r
    cdef double* target
    cdef v4 t, t4, low
    for r in range(tile.count):
        t = v_all(position[r])
        low = v_mul(low_powers(t), v_all(tile.weights[r] if tile.weights else 1))
        t = v_mul(t, t)
        t4 = v_mul(t, t)
        target = sums + <Py_ssize_t>cell[r] * 12
        v_store(target, v_add(v_load(target), low))
        v_accumulate(target + 4, t4, low)
        v_accumulate(target + 8, v_mul(t4, t4), low)


def dense_powers(tuple regressor, tuple instrument, tuple columns, const double[::1] weights):
    """Return weighted sums of products for the rows d of a term of plain columns.

    They are the sums of d d'; by instrument cell those of t^k d (k < 5); and by regressor cell
    those of s^j d (j < 4), where t and s are the positions in those cells. Without a regressor, the
    last are those of t^k (k < 9) by instrument cell.
    """
    cdef Py_ssize_t n = len(instrument[0]), part, first
    cdef bint both = regressor is not None
    cdef Cells ws = read_cells(instrument, n), xs = read_cells(regressor or instrument, n)
    cdef Design design = Design([columns], n).holding(TILE)
    cdef const double* w = column_of(weights, n)
    cdef Py_ssize_t stride = design.terms.stride, size = design.size
    products, by_w = aligned_zeros(stride * stride), aligned_zeros(ws.segments * 5 * stride)
    others = aligned_zeros(xs.segments * (4 * stride if both else 12))
    cdef double* gram = first_of(products)
    cdef double* w_sums = first_of(by_w)
    cdef double* other_sums = first_of(others)
    cdef int cell[TILE]
    cdef double position[TILE]
    cdef Tile tile
    tile.values, tile.stride = design.terms.values, stride
    with nogil:
        for part in range(tiles(n)):
            first = part * TILE
            tile.count, tile.weights = min(n - first, TILE), w + first if w else NULL
            design.fill(first, tile.count)
            add_dense_gram(&tile, gram)
            locate(&ws, first, tile.count, cell, position)
            add_dense_powers(&tile, cell, position, w_sums, 5)
            if both:
                locate(&xs, first, tile.count, cell, position)
                add_dense_powers(&tile, cell, position, other_sums, 4)
            else:
                add_own_powers(&tile, cell, position, other_sums)
    upper = np.triu(products.reshape(stride, stride)[:size, :size])
    return (
        upper + np.triu(upper, 1).T,
        by_w.reshape(-1, 5, stride)[:, :, :size],
        others.reshape(-1, 4, stride)[:, :, :size] if both else others.reshape(-1, 12)[:, :9],
    )
