"""Whether some moments lie in a cone, up to their noise."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fastiv_ext import kernels

from .._pool import map_over
from .._types import Floats
from ..inference.bootstrap.multiplier import Draws
from ..quasi_bayes.moment_covariance import MomentCovariance
from ..rows.blocks import slices
from ..solvers.whitening import square_root


class Cone(NamedTuple):
    """Under the null, moments = rays @ c + noise for some c ≥ 0."""

    moments: Floats
    rays: Floats  # moments × rays. They are estimates, whose errors move with the noise
    ray_slopes: Floats  # each ray's slope on the noise
    noise: Floats  # this sample's, as the residuals' moments estimate it
    covariance: MomentCovariance  # of the noise


class Verdict(NamedTuple):
    statistic: float  # the squared distance, for the number of moments with the least p-value
    size: int
    pvalue: float


def cone_test(cone: Cone, sizes: Sequence[int], draws: Draws) -> Verdict:
    """Test by the squared distance to the cone from the first few whitened moments.

    Each of the `sizes` is a number of moments, and gives one distance.

    Its distribution is largest at the apex, where the moments are all noise. Each draw also redraws
    the part of the rays that moves with the noise, which matters when the instruments are weak. The
    least of the sizes' p-values is judged against its own distribution on the same draws, after a
    penalty on the larger sizes: instruments see little of a violation beyond its first moments.
    """
    noises = draws.normal(square_root(cone.covariance.matrix))
    fixed_rays = cone.rays - np.outer(cone.noise, cone.ray_slopes)
    distances = np.empty((len(sizes), 1 + draws.count))
    for row, size in zip(distances, sizes, strict=True):
        whitener = cone.covariance.whitener(size, least_variance=1e-300)
        observed = whitener @ cone.moments[:size]
        row[:1] = _distances(whitener @ cone.rays[:size], 0 * cone.ray_slopes, observed[None])
        row[1:] = _distances(
            whitener @ fixed_rays[:size], cone.ray_slopes, noises[:, :size] @ whitener.T
        )
    distances[distances < 1e-9] = 0
    # Column 0 is the sample, and the others are draws. A count of those as large is a p-value.
    as_large = np.array([len(row) - np.searchsorted(np.sort(row), row) for row in distances])
    weighted = as_large * np.array(sizes)[:, None] ** 0.75
    least, best = weighted.min(axis=0), int(weighted[:, 0].argmin())
    pvalue = float(np.mean(least <= least[0])) if distances[:, 0].any() else 1.0
    return Verdict(float(distances[best, 0]), sizes[best], pvalue)


def _distances(rays: Floats, ray_slopes: Floats, points: Floats) -> Floats:
    to_cone = partial(kernels.cone_distances, np.ascontiguousarray(rays.T), ray_slopes)
    parts = [np.ascontiguousarray(points[part]) for part in slices(len(points), 256)]
    return np.concatenate(list(map_over(to_cone, parts)))
