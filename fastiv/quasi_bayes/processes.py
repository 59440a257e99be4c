"""The Gaussian processes that a smooth term may follow, as values at a basis' nodes.

Throughout, `masses` holds the share of the data at each node.
"""

import numpy as np

from .._types import Floats
from ..solvers.whitening import semidefinite_roots
from . import specification as spec

ROUGH = (1, 6)  # the candidates with the roughest process, on x itself and on x made symmetric


def candidates(nodes: Floats, masses: Floats, untransformed_line: bool) -> tuple[Floats, Floats]:
    """Return the line and the covariance root of five processes on each of three scales.

    The scales are x itself, x made symmetric, and that with its tails compressed, on which g bends
    mostly where the data are dense. The last scale's line levels off far out, so that a few extreme
    rows do not settle its slope. The arrays are candidates × nodes × (1, or any number).
    """
    plain = standardised(nodes, masses)
    symmetric = symmetrised(plain, masses)
    compressed = standardised(np.arcsinh(symmetric), masses)
    roots = process_roots(np.array([plain, symmetric, compressed]), masses)

    levelled = standardised(symmetric / _tail_compression(symmetric, masses)[0], masses)
    lines = np.array([plain, plain, plain] if untransformed_line else [plain, symmetric, levelled])
    return np.repeat(lines, len(roots) // len(lines), axis=0)[:, :, None], roots


def standardised(points: Floats, masses: Floats) -> Floats:
    """Shift and scale the points to mean zero and variance one, both robust to outliers."""
    low, middle, high = _outer_quantiles(points, masses)
    rough = (points - middle) / (high - low) * 4  # a normal's are four standard deviations apart
    weights = _tail_compression(rough, masses)[1]
    centred = rough - weights @ rough
    return centred / np.sqrt(weights @ centred**2)


def symmetrised(points: Floats, masses: Floats) -> Floats:
    """Apply the shifted logarithm that makes the outer quantiles symmetric about the median:

        log(1 + rate × (x − median)) / rate.

    It is continued linearly before it reaches its pole, and the result is standardised.
    """
    low, middle, high = _outer_quantiles(points, masses)
    ratio = np.clip((high - middle) / max(middle - low, 1e-300), 1e-3, 1e3)
    rate = (ratio - 1) / (high - middle) if ratio > 1 else (1 - 1 / ratio) / (middle - low)
    if abs(rate) < 1e-12:
        return points
    floor = min(ratio, 1 / ratio) / 2
    shifted = rate * (points - middle)
    inside = np.maximum(shifted, floor - 1)
    return standardised((np.log1p(inside) + (shifted - inside) / floor) / rate, masses)


def process_roots(scales: Floats, masses: Floats) -> Floats:
    """Return the covariance roots (process × node × any) of five processes on each scale in turn.

    `scales` is scale × node. Each process has its line partialled out and a unit mean square. The
    first three are the priors of smoothing splines, which have no length scale.
    """
    compression, weights = _tail_compression(scales, masses)
    t = scales / compression
    distance = np.abs(t[:, :, None] - t[:, None])
    square = distance * distance
    short, long = spec.LENGTH_SCALES
    kernels = [
        square * distance,  # a cubic spline's: g″ is white noise
        square * np.log(distance + 1e-300),  # rougher: kinks are plausible
        (t * t)[:, :, None] * (t * t)[:, None],  # a parabola
        np.expm1(square / (-2 * short**2)),  # analytic, with a few turns
        np.expm1(square / (-2 * long**2)),  # analytic, and nearly a parabola
    ]
    without_line, without_parabola = _residual_makers(t, weights)

    def residualised(kernel: Floats, residual_maker: Floats) -> Floats:
        covariance = residual_maker @ kernel @ residual_maker.swapaxes(1, 2)
        mean_square = np.einsum("...sii,si->...s", covariance, weights)
        return covariance / np.maximum(mean_square, 1e-12)[..., None, None]

    covariances = residualised(np.array(kernels), without_line)
    quintic_spline = residualised(-square * kernels[0], without_parabola)
    share = spec.PARABOLA_SHARE
    covariances[2] = share * covariances[2] + (1 - share) * quintic_spline
    roots = semidefinite_roots(covariances.swapaxes(0, 1).reshape(-1, *distance.shape[1:]))
    return np.repeat(compression, len(kernels), axis=0)[:, :, None] * roots


def _outer_quantiles(points: Floats, masses: Floats) -> Floats:
    return np.interp([0.025, 0.5, 0.975], np.cumsum(masses) - masses / 2, points)


def _tail_compression(scale: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Return the divisor that makes each point grow only logarithmically in the far tails, and
    the masses with the far points downweighted, so that an outlier sets no scale."""
    excess = np.maximum(np.abs(scale) / spec.FAR_TAIL, 1)
    compression = excess / (1 + np.log(excess))
    weights = masses / excess**4
    return compression, weights / weights.sum(axis=-1, keepdims=True)


def _residual_makers(t: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the matrices that give the residuals of a weighted regression on a line in t, and
    those of one on a parabola.

    With √weights × [1, t, t²] = Q R, the fitted values are [1, t, t²] R⁻¹ Q′ √weights × values.
    """
    powers = t[:, :, None] ** np.arange(3)
    root = np.sqrt(weights)[:, :, None]
    q, r = np.linalg.qr(powers * root)
    polynomials = powers @ np.linalg.inv(r)
    products = (q * root).swapaxes(1, 2)
    unit = np.eye(t.shape[1])
    return unit - polynomials[:, :, :2] @ products[:, :2], unit - polynomials @ products
