"""Plain dense formulas, written from the papers: the oracles for the compiled paths."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline


def close(actual, expected, tolerance=1e-8):
    """Equal to within `tolerance` of the largest expected entry."""
    expected = np.asarray(expected, dtype=float)
    scale = np.abs(expected).max(initial=0) or 1
    np.testing.assert_allclose(np.asarray(actual, dtype=float), expected, 0, tolerance * scale)


def spline(values, degree, segments, knots="uniform"):
    """A function from points (and a derivative's order) to the design matrix."""
    values, levels = np.asarray(values), np.linspace(0, 1, segments + 1)
    breaks = (
        np.quantile(values, levels)
        if knots == "quantile"
        else values.min() + np.ptp(values) * levels
    )
    return BSpline(np.pad(breaks, degree, "edge"), np.eye(segments + degree), degree)


def tensor(*matrices):
    result = matrices[0]
    for matrix in matrices[1:]:
        result = (result[:, :, None] * matrix[:, None]).reshape(len(matrix), -1)
    return result


def controls(data, weights=None):
    """c and the dummies of kind, centred."""
    columns = np.column_stack([data.c, pd.get_dummies(data.kind, drop_first=True)]).astype(float)
    return columns - np.average(columns, axis=0, weights=weights)


def score_covariance(scores, cluster=None, lags=0):
    if cluster is not None:
        scores = pd.DataFrame(scores).groupby(np.asarray(cluster)).sum().to_numpy()
    total = scores.T @ scores
    for lag in range(1, lags + 1):
        product = scores[lag:].T @ scores[:-lag]
        total += (1 - lag / (lags + 1)) * (product + product.T)
    return total


def influence(regressors, instruments, weights=None, penalty=0):
    """The matrix from the outcome to the two-stage least-squares coefficients."""
    weights = np.ones(len(regressors)) if weights is None else np.asarray(weights, float)
    root = np.sqrt(weights / weights.sum())[:, None]
    fitted = (
        root * instruments @ np.linalg.lstsq(root * instruments, root * regressors, rcond=None)[0]
    )
    return np.linalg.solve(fitted.T @ fitted + penalty, (fitted * root).T)


def two_stage(y, regressors, instruments, weights=None, cluster=None, lags=0, penalty=0):
    matrix, y = influence(regressors, instruments, weights, penalty), np.asarray(y)
    coefficients = matrix @ y
    return coefficients, score_covariance(
        (matrix * (y - regressors @ coefficients)).T, cluster, lags
    )


def errors(rows, covariance):
    return np.sqrt(np.diag(rows @ covariance @ rows.T))


KERNELS = {
    "gaussian": lambda u: np.exp(-u * u / 2) / np.sqrt(2 * np.pi),
    "gaussian4": lambda u: (3 - u * u) / 2 * np.exp(-u * u / 2) / np.sqrt(2 * np.pi),
    "epanechnikov": lambda u: 0.75 * np.maximum(1 - u * u, 0),
    "biweight": lambda u: 15 / 16 * np.maximum(1 - u * u, 0) ** 2,
    "triweight": lambda u: 35 / 32 * np.maximum(1 - u * u, 0) ** 3,
    "biweight4": lambda u: 105 / 64 * (1 - 3 * u * u) * np.maximum(1 - u * u, 0) ** 2,
}


def kernel_matrix(targets, sources, bandwidths, kernel="gaussian"):
    result = 1.0
    for name, width in bandwidths.items():
        gaps = np.asarray(sources[name])[None] - np.asarray(targets[name])[:, None]
        result = result * (KERNELS[kernel](gaps / width) if width else gaps == 0)
    return result


def smoother(targets, sources, bandwidths, degree=0, weights=1.0, kernel="gaussian"):
    """Row i holds the weights of the local polynomial fit at target i."""
    matrix = kernel_matrix(targets, sources, bandwidths, kernel) * np.asarray(weights)
    if not degree:
        return matrix / matrix.sum(axis=1, keepdims=True)
    gaps = [
        np.asarray(sources[n])[None] - np.asarray(targets[n])[:, None]
        for n, h in bandwidths.items()
        if h
    ]
    design = np.stack([np.ones_like(matrix), *gaps], axis=1)
    weighted = design * matrix[:, None]
    return np.linalg.solve(weighted @ design.swapaxes(1, 2), weighted)[:, 0]


def same_fit(actual, expected, tolerance=1e-8):
    """Two linear fits with the same rows, and the same coefficients in any order."""
    assert actual.nobs == expected.nobs
    close(np.sort(actual.params), np.sort(expected.params), tolerance)
    close(np.sort(actual.std_errors), np.sort(expected.std_errors), tolerance)


def same_slope(actual, expected, tolerance=1e-8):
    """Two linear fits that span the same, perhaps by other columns."""
    assert (actual.nobs, len(actual.params)) == (expected.nobs, len(expected.params))
    close(actual.params["x"], expected.params["x"], tolerance)
    close(actual.std_errors["x"], expected.std_errors["x"], tolerance)
