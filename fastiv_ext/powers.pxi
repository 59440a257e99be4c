# The two passes for one regressor (degree up to 3) and one instrument (degree up to 4).
#
# Within a cell every basis function is a polynomial in the position, s for the regressor and t
# for the instrument. Sums of powers by cell thus hold every moment, at ten vector updates a row,
# and no basis function is evaluated.

cdef enum:
    MAX_FITS = 8


cdef inline v4 low_powers(v4 x) noexcept nogil:
    """Return (1, x, x², x³) from four copies of x."""
    return v_mul(
        v_fma(x, v_make(0, 1, 0, 1), v_make(1, 0, 1, 0)),
        v_fma(v_mul(x, x), v_make(0, 0, 1, 1), v_make(1, 1, 0, 0)),
    )


def moment_powers(
    tuple regressor, tuple instrument, const double[::1] outcome not None, double shift,
    double scale, const double[::1] weights,
):
    """Return the weighted power sums of the moment pass, with y = (outcome - shift) * scale.

    They are, by instrument cell and regressor cell, the sums of t^k s^j (k < 5, j < 4); by
    instrument cell those of t^5..t^8 and of y..y t^4; by regressor cell those of s^3..s^6 and of
    y..y s^3; and the sum of y². The axes are (values, breaks, segments).
    """
    cdef Py_ssize_t n = outcome.shape[0], tile, first, count, r
    cdef Cells xs = read_cells(regressor, n), ws = read_cells(instrument, n)
    cdef const double* y = column_of(outcome, n)
    cdef const double* w = column_of(weights, n)
    joint_sums = aligned_zeros(ws.segments * xs.segments * 20)
    w_sums, x_sums = aligned_zeros(ws.segments * 12), aligned_zeros(xs.segments * 8)
    cdef double* joint = first_of(joint_sums)
    cdef double* by_w = first_of(w_sums)
    cdef double* by_x = first_of(x_sums)
    cdef double* target
    cdef int x_cell[TILE]
    cdef int w_cell[TILE]
    cdef double x_position[TILE]
    cdef double w_position[TILE]
    cdef double centred[TILE]
    cdef v4 s, t, t2, t4, s_powers, t_powers, value, weighted, squares = v_all(0)
    with nogil:
        for tile in range(tiles(n)):
            first, count = tile * TILE, min(n - tile * TILE, TILE)
            locate(&xs, first, count, x_cell, x_position)
            locate(&ws, first, count, w_cell, w_position)
            for r in range(count):
                centred[r] = (y[first + r] - shift) * scale
            for r in range(count):
                s, t, value = v_all(x_position[r]), v_all(w_position[r]), v_all(centred[r])
                t2 = v_mul(t, t)
                t4 = v_mul(t2, t2)
                s_powers, t_powers, weighted = low_powers(s), v_mul(low_powers(t), t), value
                if w:
                    s_powers = v_mul(s_powers, v_all(w[first + r]))
                    t_powers = v_mul(t_powers, v_all(w[first + r]))
                    weighted = v_mul(value, v_all(w[first + r]))
                target = joint + (w_cell[r] * xs.segments + x_cell[r]) * 20
                v_store(target, v_add(v_load(target), s_powers))
                v_accumulate(target + 4, t, s_powers)
                v_accumulate(target + 8, t2, s_powers)
                v_accumulate(target + 12, v_mul(t2, t), s_powers)
                v_accumulate(target + 16, t4, s_powers)
                target = by_w + <Py_ssize_t>w_cell[r] * 12
                v_accumulate(target, t4, t_powers)
                v_accumulate(target + 4, value, t_powers)
                v_store(target + 8, v_add(v_load(target + 8), weighted))
                target = by_x + <Py_ssize_t>x_cell[r] * 8
                v_accumulate(target, v_mul(v_mul(s, s), s), s_powers)
                v_accumulate(target + 4, value, s_powers)
                squares = v_fma(value, weighted, squares)
    return (
        joint_sums.reshape(ws.segments, xs.segments, 5, 4),
        w_sums.reshape(-1, 12)[:, [0, 1, 2, 3, 8, 4, 5, 6, 7]],
        x_sums.reshape(-1, 8), v_sum(squares) / 4,
    )


cdef inline void add_score_powers(
    const double* residuals, const int* cell, const double* position, Py_ssize_t count,
    double* sums, Py_ssize_t fits,
) noexcept nogil:
    cdef Py_ssize_t r, a, b, pairs = fits * (fits + 1) // 2, stride = pad(fits)
    cdef Py_ssize_t pitch = 8 * pairs + pad(pairs)
    cdef const double* residual
    cdef double* target
    cdef double* plain
    cdef v4 t, low, high, first_low, first_high, second
    for r in range(count):
        t = v_all(position[r])
        low = v_mul(low_powers(t), t)
        t = v_mul(t, t)
        high = v_mul(low, v_mul(t, t))
        residual = residuals + r * stride
        target = sums + cell[r] * pitch
        plain = target + 8 * pairs
        for a in range(fits):
            first_low, first_high = v_mul(low, v_all(residual[a])), v_mul(high, v_all(residual[a]))
            for b in range(a, fits):
                second = v_all(residual[b])
                v_accumulate(target, second, first_low)
                v_accumulate(target + 4, second, first_high)
                plain[0] += residual[a] * residual[b]
                target += 8
                plain += 1


cdef inline double one_residual(
    const double* negated, const int* cell, const double* position, const double* y, double shift,
    double scale, const double* w, Py_ssize_t count, double* residuals,
) noexcept nogil:
    """Store weight × u for one fit's residuals u, and return Σ weight² u⁴.

    `negated` holds minus the fit's polynomial coefficients (cell, power).
    """
    cdef double shares[TILE]
    cdef const double* piece
    cdef double s
    cdef Py_ssize_t r
    cdef v4 total = v_all(0)
    for r in range(count):
        piece, s = negated + 4 * cell[r], position[r]
        residuals[r] = ((piece[3] * s + piece[2]) * s + piece[1]) * s + piece[0]
    for r in range(count):
        s = residuals[r] + (y[r] - shift) * scale
        residuals[r] = s * w[r] if w else s
        shares[r] = residuals[r] * s
    for r in range(count, pad(count)):
        shares[r] = 0
    for r in range(0, count, 4):
        total = v_fma(v_load(shares + r), v_load(shares + r), total)
    return v_sum(total)


cdef inline void add_square_powers(
    const double* residuals, const int* cell, const double* position, Py_ssize_t count, double* sums
) noexcept nogil:
    """Add residual² × t^k (k < 9) by cell: `add_score_powers` for one fit, vectorised over rows."""
    cdef double squares[TILE]
    cdef double first[TILE]
    cdef double fifth[TILE]
    cdef double* target
    cdef Py_ssize_t r
    cdef v4 powers
    for r in range(count):
        squares[r] = residuals[r] * residuals[r]
        first[r] = squares[r] * position[r]
        fifth[r] = first[r] * (position[r] * position[r]) * (position[r] * position[r])
    for r in range(count):
        target, powers = sums + 12 * cell[r], low_powers(v_all(position[r]))
        v_accumulate(target, v_all(first[r]), powers)
        v_accumulate(target + 4, v_all(fifth[r]), powers)
        target[8] += squares[r]


def score_powers(
    tuple regressor, tuple instrument, const double[::1] outcome not None, double shift,
    double scale, const double[::1] weights, curves,
):
    """Return the sums of weight² u_a u_b t^k (k < 9), as an array (instrument cell, pair a <= b,
    k), and each fit's sum of weight² u⁴.

    `curves` (regressor cell, power < 4, fit) holds the fits, whose residuals are the u.
    """
    cdef Py_ssize_t n = outcome.shape[0], fits = curves.shape[2], tile, first, count, r, v
    cdef Cells xs = read_cells(regressor, n), ws = read_cells(instrument, n)
    if curves.shape[:2] != (xs.segments, 4) or not 0 < fits <= MAX_FITS:
        raise ValueError("the curves do not match the regressor's cells")
    cdef const double* y = column_of(outcome, n)
    cdef const double* w = column_of(weights, n)
    cdef Py_ssize_t stride = pad(fits), pairs = fits * (fits + 1) // 2
    table = np.zeros((xs.segments, 4, stride if fits > 1 else 1))
    table[:, :, :fits] = -curves
    flat = aligned_zeros(ws.segments * (8 * pairs + pad(pairs)))
    cdef double* sums = first_of(flat)
    cdef const double* negated = first_of(table.reshape(-1))
    cdef const double* piece
    cdef int cell[TILE]
    cdef double position[TILE]
    cdef double residuals[TILE * MAX_FITS]
    fourth_powers = aligned_zeros(stride)
    cdef double* fourths = first_of(fourth_powers)
    cdef v4 s, u, weighted, share, fourth
    with nogil:
        for tile in range(tiles(n)):
            first, count = tile * TILE, min(n - tile * TILE, TILE)
            locate(&xs, first, count, cell, position)
            if fits == 1:
                fourths[0] += one_residual(
                    negated, cell, position, y + first, shift, scale, w + first if w else NULL,
                    count, residuals,
                )
                locate(&ws, first, count, cell, position)
                add_square_powers(residuals, cell, position, count, sums)
                continue
            for v in range(0, stride, 4):
                fourth = v_load(fourths + v)
                for r in range(count):
                    piece = negated + cell[r] * 4 * stride + v
                    s = v_all(position[r])
                    u = v_fma(v_load(piece + 3 * stride), s, v_load(piece + 2 * stride))
                    u = v_fma(v_fma(u, s, v_load(piece + stride)), s, v_load(piece))
                    u = v_add(u, v_all((y[first + r] - shift) * scale))
                    weighted = v_mul(u, v_all(w[first + r])) if w else u
                    v_store(residuals + r * stride + v, weighted)
                    share = v_mul(weighted, u)
                    fourth = v_fma(share, share, fourth)
                v_store(fourths + v, fourth)
            locate(&ws, first, count, cell, position)
            if fits == 5:
                add_score_powers(residuals, cell, position, count, sums, 5)
            else:
                add_score_powers(residuals, cell, position, count, sums, fits)
    by_cell = flat.reshape(ws.segments, -1)
    powers = np.concatenate(
        [by_cell[:, 8 * pairs:9 * pairs, None], by_cell[:, :8 * pairs].reshape(-1, pairs, 8)], 2
    )
    return powers, fourth_powers[:fits]
