"""The same jobs in plain NumPy and SciPy, written to be as fast as those allow."""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.optimize import linprog


def knots(values, degree, segments, quantile=False):
    levels = np.linspace(0, 1, segments + 1)
    breaks = (
        np.quantile(values, levels)
        if quantile
        else np.linspace(values.min(), values.max(), segments + 1)
    )
    return np.pad(breaks, degree, "edge")


def design(values, degree, segments, quantile=False):
    # Without extrapolate=True, SciPy checks the range in a slow Python loop.
    return BSpline.design_matrix(
        values, knots(values, degree, segments, quantile), degree, extrapolate=True
    )


def row_tensor(a, b):
    rows = a.shape[0]
    columns = a.indices.reshape(rows, -1, 1) * b.shape[1] + b.indices.reshape(rows, 1, -1)
    values = a.data.reshape(rows, -1, 1) * b.data.reshape(rows, 1, -1)
    starts = np.arange(rows + 1) * values[0].size
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), (rows, a.shape[1] * b.shape[1])
    )


def dummies(codes):
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def sieve(
    y,
    xs,
    ws,
    segments=4,
    controls=None,
    codes=None,
    weights=None,
    cluster=None,
    quantile=False,
    dense=False,
):
    """Coefficients and robust covariance, on sparse or dense designs."""
    sides = []
    for variables, degree, count in ((xs, 3, segments), (ws, 4, 4 * segments)):
        parts = [design(values, degree, count, quantile) for values in variables]
        sides.append(parts[0] if len(parts) == 1 else row_tensor(*parts))
    extra = dummies(codes)[:, 1:] if codes is not None else controls
    if dense:
        extra = extra.toarray() if codes is not None else extra
        sides = [
            side.toarray() if extra is None else np.hstack([side.toarray(), extra])
            for side in sides
        ]
    elif extra is not None:
        sides = [sparse.hstack([side, sparse.csr_array(extra)], "csr") for side in sides]

    def scaled(matrix, by):
        if dense:
            return matrix * by[:, None]
        return sparse.csr_array(
            (matrix.data * np.repeat(by, np.diff(matrix.indptr)), matrix.indices, matrix.indptr),
            matrix.shape,
        )

    def product(a, b):
        return a.T @ b if dense else (a.T @ b).toarray()

    right, left = sides
    weighted = left if weights is None else scaled(left, weights)
    cross = product(weighted, right)
    fitted = np.linalg.lstsq(product(weighted, left), cross, rcond=None)[0]
    influence = np.linalg.solve(fitted.T @ cross, fitted.T)
    beta = influence @ (weighted.T @ y)
    scores = scaled(weighted, y - right @ beta)
    scores = scores if cluster is None else dummies(cluster).T @ scores
    return beta, influence @ product(scores, scores) @ influence.T


def pairs_loop(y, right, left, draws):
    rng, n = np.random.default_rng(0), len(y)
    inverse = np.linalg.inv(left.T @ right)
    residuals = y - right @ (inverse @ (left.T @ y))
    for _ in range(draws):
        counts = np.bincount(rng.integers(n, size=n), minlength=n)
        counted = left * counts[:, None]
        own = np.linalg.inv(counted.T @ right)
        errors = y - right @ (own @ (y @ counted))
        yield inverse @ (residuals @ counted), own @ (counted.T * errors**2 @ left) @ own.T


def oliva(y, x, w, sizes, penalties):
    """With thin factors in place of the paper's n × n projections."""
    regressors = np.column_stack([np.ones(len(y)), x - x.mean()])

    def basis(values, segments):
        matrix = design(values, 3, segments, True).toarray()
        return matrix @ np.linalg.inv(np.linalg.cholesky(matrix.T @ matrix)).T

    def path(own, other, target, penalties):
        cross, moments = own.T @ other, other.T @ target
        return [
            own @ np.linalg.solve(cross @ cross.T + p * np.eye(len(cross)), cross @ moments)
            for p in penalties
        ]

    fits = []
    for j, k in sizes:
        for penalty, h in zip(
            penalties, path(basis(w, j), basis(x, k), regressors[:, 1], penalties), strict=True
        ):
            instruments = np.column_stack([regressors[:, 0], h])
            beta = np.linalg.solve(instruments.T @ regressors, instruments.T @ y)
            fits = [
                min(
                    [
                        *fits,
                        (np.mean((y - regressors @ beta) ** 2), j, k, penalty, instruments, beta),
                    ],
                    key=lambda f: f[0],
                )
            ]
    _, j, k, penalty, instruments, beta = fits[0]
    curve, line = (
        y.mean() + path(basis(x, j), basis(w, k), y - y.mean(), [penalty])[0],
        regressors @ beta,
    )
    scores = (y - line)[:, None] * instruments - (curve - line)[:, None] * (
        instruments - regressors
    )
    inverse = np.linalg.inv(instruments.T @ regressors)
    return beta, inverse @ scores.T @ scores @ inverse.T


def gaussian(a, b, width):
    matrix = np.subtract.outer(a / width, b / width)
    matrix *= matrix
    matrix *= -0.5
    return np.exp(matrix, out=matrix)


def tikhonov(y, x, w, width, alpha):
    on_x, on_w = (
        k / k.sum(axis=1, keepdims=True) for k in (gaussian(x, x, width), gaussian(w, w, width))
    )
    operator = on_x @ on_w
    return y.mean() + np.linalg.solve(alpha * np.eye(len(y)) + operator, operator @ (y - y.mean()))


def sums_over_others(points, values, chunk=128):
    halves, result = (points**2).sum(axis=1) / 2, np.empty_like(values)
    for first in range(0, len(points), chunk):
        part = slice(first, first + chunk)
        tile = points[part] @ points.T
        tile -= halves
        tile -= halves[part, None]
        result[part] = np.exp(tile, out=tile) @ values - values[part]
    return result


def parametric_statistic(y, x, w, width):
    n, ranks = len(y), [(values.argsort().argsort() + 0.5) / len(y) for values in (x, w)]
    near = gaussian(ranks[1], ranks[1], width)
    np.fill_diagonal(near, 0)
    densities = (
        near @ gaussian(ranks[0], (np.arange(24) + 0.5) / 24, width) / (2 * np.pi * n * width**2)
    )
    right, left = np.vander(x, 2), np.linalg.qr(np.vander(ranks[1], 3))[0]
    influence = np.linalg.pinv(left.T @ right) @ left.T
    residuals = y - right @ (influence @ y)
    scores = residuals[:, None] * (densities - influence.T @ (right.T @ densities))
    return np.mean((residuals @ densities) ** 2) / n, np.linalg.eigvalsh(scores.T @ scores)


def envelopes(y, x, w, violation, curvature):
    psi, b = (BSpline(knots(v, 3, k), np.eye(k + 3), 3) for v, k in ((x, 7), (w, 3)))
    grid = np.linspace(x.min(), x.max(), 100)
    smooth = b(np.linspace(*np.quantile(w, [0.005, 0.995]), 100)) @ np.linalg.pinv(b(w))
    rows, centre = (
        np.vstack([smooth @ psi(x), psi(grid), psi(grid, 2)]),
        np.r_[smooth @ y, np.repeat([0.5, 0], 100)],
    )
    slack = np.repeat([violation, 0.5, curvature], 100)
    limits = {
        "A_ub": np.vstack([rows, -rows]),
        "b_ub": np.r_[slack + centre, slack - centre],
        "bounds": (None, None),
    }
    return [[sign * linprog(sign * row, **limits).fun for row in psi(grid)] for sign in (1, -1)]
