# The two passes of `powers.pxi` for the default fit, whose instrument is quadratic. That takes
# seven updates a row.

cdef struct Located:  # a tile of rows
    int x_cell[TILE]
    int w_cell[TILE]
    double s[TILE]
    double t[TILE]

cdef struct PowerSums:
    double* joint  # 12 for each pair of cells
    double* by_w  # 8 for each cell
    double* by_x  # likewise
    Py_ssize_t x_cells


cdef tuple allocate_power_sums(PowerSums* sums, Py_ssize_t w_cells, Py_ssize_t x_cells):
    """Point `sums` at zeros, and return those as the arrays that the caller must keep."""
    joint = aligned_zeros(w_cells * x_cells * 12)
    by_w, by_x = aligned_zeros(w_cells * 8), aligned_zeros(x_cells * 8)
    sums.joint, sums.by_w, sums.by_x = first_of(joint), first_of(by_w), first_of(by_x)
    sums.x_cells = x_cells
    return joint.reshape(w_cells, x_cells, 3, 4), by_w.reshape(-1, 8), by_x.reshape(-1, 8)


cdef inline void add_joint_powers(
    const PowerSums* sums, const Located* rows, Py_ssize_t r, v4 s_powers
) noexcept nogil:
    cdef double* target = sums.joint + (rows.w_cell[r] * sums.x_cells + rows.x_cell[r]) * 12
    cdef v4 t = v_all(rows.t[r]), times_t = v_mul(t, s_powers)
    v_store(target, v_add(v_load(target), s_powers))
    v_store(target + 4, v_add(v_load(target + 4), times_t))
    v_accumulate(target + 8, t, times_t)


cdef inline void add_moment_powers(
    PowerSums sums, const Located* rows, const double* y, const double* w, Py_ssize_t count
) noexcept nogil:
    cdef double cubes[TILE]
    cdef double* target
    cdef Py_ssize_t r
    cdef v4 s_powers, t_powers
    for r in range(count):
        cubes[r] = rows.s[r] * rows.s[r] * rows.s[r]
    for r in range(count):
        s_powers, t_powers = low_powers(v_all(rows.s[r])), low_powers(v_all(rows.t[r]))
        if w:
            s_powers, t_powers = v_mul(s_powers, v_all(w[r])), v_mul(t_powers, v_all(w[r]))
        add_joint_powers(&sums, rows, r, s_powers)
        target = sums.by_w + <Py_ssize_t>rows.w_cell[r] * 8
        v_accumulate(target, v_all(rows.t[r]), t_powers)
        v_accumulate(target + 4, v_all(y[r]), t_powers)
        target = sums.by_x + <Py_ssize_t>rows.x_cell[r] * 8
        v_accumulate(target, v_all(cubes[r]), s_powers)
        v_accumulate(target + 4, v_all(y[r]), s_powers)


def quadratic_moment_powers(
    tuple regressor, tuple instrument, const double[::1] outcome not None, double shift,
    double scale, const double[::1] weights,
):
    """Return what `moment_powers` does, with the powers of t that a quadratic needs.

    By both cells those are t^k s^j (k < 3), and by instrument cell t³, t⁴ and y..y t².
    """
    cdef Py_ssize_t n = outcome.shape[0], tile, first, count, r
    cdef Cells xs = read_cells(regressor, n), ws = read_cells(instrument, n)
    cdef const double* y = column_of(outcome, n)
    cdef const double* w = column_of(weights, n)
    cdef PowerSums sums
    cdef Located rows
    cdef double centred[TILE]
    cdef double weighted[TILE]
    cdef double squares = 0
    joint, by_w, by_x = allocate_power_sums(&sums, ws.segments, xs.segments)
    with nogil:
        for tile in range(tiles(n)):
            first, count = tile * TILE, min(n - tile * TILE, TILE)
            locate(&xs, first, count, rows.x_cell, rows.s)
            locate(&ws, first, count, rows.w_cell, rows.t)
            fetch_ahead(y + first, count)
            for r in range(count):
                centred[r] = (y[first + r] - shift) * scale
            if w:
                for r in range(count):
                    weighted[r] = centred[r] * w[first + r]
                add_moment_powers(sums, &rows, centred, w + first, count)
                squares += inner_product(weighted, centred, count)
            else:
                add_moment_powers(sums, &rows, centred, NULL, count)
                squares += inner_product(centred, centred, count)
    return joint, by_w[:, 2:7], by_x, squares


cdef void two_residuals(
    const double* negated, const Located* rows, Py_ssize_t count, double* powers, double* u,
    double* e,
) noexcept nogil:
    """Store each row's powers of s, and add the two fits' negated values to u and e.

    `negated` holds the polynomials (cell, fit, power). The rows are taken in whole fours.
    """
    cdef Py_ssize_t r, k
    cdef const double* piece
    cdef v4 s_powers
    cdef v4 of_u[4]
    cdef v4 of_e[4]
    for r in range(0, count, 4):
        for k in range(4):
            piece, s_powers = negated + 8 * rows.x_cell[r + k], low_powers(v_all(rows.s[r + k]))
            v_store(powers + 4 * (r + k), s_powers)
            of_u[k], of_e[k] = v_mul(v_load(piece), s_powers), v_mul(v_load(piece + 4), s_powers)
        v_store(u + r, v_add(v_load(u + r), v_sums(of_u[0], of_u[1], of_u[2], of_u[3])))
        v_store(e + r, v_add(v_load(e + r), v_sums(of_e[0], of_e[1], of_e[2], of_e[3])))


cdef void add_paired_powers(
    PowerSums sums, const Located* rows, const double* powers, const double* u, const double* e,
    Py_ssize_t count,
) noexcept nogil:
    cdef double uu[TILE]
    cdef double uu_t[TILE]
    cdef double ue[TILE]
    cdef double ee[TILE]
    cdef double ee_s3[TILE]
    cdef double* target
    cdef Py_ssize_t r
    cdef v4 s_powers
    for r in range(count):
        uu[r], ue[r], ee[r] = u[r] * u[r], u[r] * e[r], e[r] * e[r]
        uu_t[r], ee_s3[r] = uu[r] * rows.t[r], ee[r] * rows.s[r] * rows.s[r] * rows.s[r]
    for r in range(count):
        s_powers = v_load(powers + 4 * r)
        add_joint_powers(&sums, rows, r, v_mul(v_all(ue[r]), s_powers))
        target = sums.by_w + <Py_ssize_t>rows.w_cell[r] * 8
        v_accumulate(target, v_all(uu_t[r]), low_powers(v_all(rows.t[r])))
        target[4] += uu[r]
        target = sums.by_x + <Py_ssize_t>rows.x_cell[r] * 8
        v_accumulate(target, v_all(ee[r]), s_powers)
        v_accumulate(target + 4, v_all(ee_s3[r]), s_powers)


def paired_score_powers(
    tuple regressor, tuple instrument, tuple outcomes, double shift, double scale,
    const double[::1] weights, curves,
):
    """Return the power sums for the scores of two fits, whose residuals are u and e.

    With each product weighted by weight², they are by instrument cell the sums of u² t^k (k < 5);
    by regressor cell those of e² s^j (j < 7); by both cells those of u e t^k s^j (k < 3, j < 4);
    and the sum of u⁴. Each fit has an outcome, and a curve (fit, regressor cell, power < 4).
    """
    cdef const double[::1] first_outcome = outcomes[0], second_outcome = outcomes[1]
    cdef Py_ssize_t n = first_outcome.shape[0], tile, first, count, r
    cdef Cells xs = read_cells(regressor, n), ws = read_cells(instrument, n)
    if curves.shape != (2, xs.segments, 4):
        raise ValueError("the curves do not match the regressor's cells")
    cdef const double* y_of_u = column_of(first_outcome, n)
    cdef const double* y_of_e = column_of(second_outcome, n)
    cdef const double* w = column_of(weights, n)
    table = aligned_zeros(8 * xs.segments)
    table[:] = -curves.swapaxes(0, 1).ravel()
    cdef const double* negated = first_of(table)
    cdef PowerSums sums
    cdef Located rows
    cdef double powers[4 * TILE]
    cdef double u[TILE]
    cdef double e[TILE]
    cdef double shares[TILE]
    cdef double fourth_power = 0
    joint, by_w, by_x = allocate_power_sums(&sums, ws.segments, xs.segments)
    with nogil:
        for tile in range(tiles(n)):
            first, count = tile * TILE, min(n - tile * TILE, TILE)
            locate(&xs, first, count, rows.x_cell, rows.s)
            locate(&ws, first, count, rows.w_cell, rows.t)
            fetch_ahead(y_of_u + first, count)
            for r in range(count):
                u[r] = (y_of_u[first + r] - shift) * scale
                e[r] = (y_of_e[first + r] - shift) * scale
            for r in range(count, pad(count)):
                rows.x_cell[r], rows.s[r], u[r], e[r] = 0, 0, 0, 0
            two_residuals(negated, &rows, count, powers, u, e)
            for r in range(count):
                shares[r] = u[r] * u[r]
            for r in range(count if w else 0):
                shares[r] *= w[first + r]
                u[r] *= w[first + r]
                e[r] *= w[first + r]
            fourth_power += inner_product(shares, shares, count)
            add_paired_powers(sums, &rows, powers, u, e, count)
    return by_w[:, [4, 0, 1, 2, 3]], by_x[:, [0, 1, 2, 3, 5, 6, 7]], joint, fourth_power
