"""The algebra of target ~ N(A b, I) under one normal prior, b = F β + R z.

β has a flat prior, and z is standard normal.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._products import times
from .._types import Floats


class Normal(NamedTuple):
    """The posterior of b."""

    influence: Floats  # mean = influence @ target
    covariance: Floats

    @classmethod
    def of(cls, operator: Floats, free: Floats, root: Floats) -> "Normal":
        """Solve for the posterior, given A, F and R."""
        directions = np.hstack([free, root])
        upper: Any = np.linalg.qr(_stacked(operator, directions, free.shape[1]), "r")
        factor = _solved(upper, directions.T).T
        return cls(times(factor, times(operator, factor).T), factor @ factor.T)


class Evidence(NamedTuple):
    """What the prior expects of the target: −2 log evidence = ‖whitener @ target‖² + volume."""

    whitener: Floats
    volume: float


def with_evidence(operator: Floats, free: Floats, root: Floats) -> tuple[Normal, Evidence]:
    """Return the posterior and the evidence, from one decomposition."""
    directions = np.hstack([free, root])
    q, r = np.linalg.qr(_stacked(operator, directions, free.shape[1]), "complete")
    moments, count = len(operator), directions.shape[1]
    factor = _solved(r[:count], directions.T).T
    volume = 2 * float(np.log(np.abs(r.diagonal())).sum())
    posterior = Normal(times(factor, q[:moments, :count].T), factor @ factor.T)
    return posterior, Evidence(q[:moments, count:].T, volume)


def sufficient(free: Floats, covariance: Floats | None, operator: Floats) -> Floats:
    """Return the combinations of target = operator θ + free β + others + noise that bear on θ.

    The others have this covariance, which is overwritten. The combinations do not depend on β, and
    given θ they are independent with unit variances.
    """
    columns, count = np.hstack([free, operator]), free.shape[1]
    if covariance is None:
        return np.linalg.qr(columns)[0][:, count:].T
    noise = max(1.0, 1e-14 * np.trace(covariance))  # which rounding must not swamp
    covariance.flat[:: len(free) + 1] += noise
    upper = np.linalg.cholesky(covariance.T).T
    rotation = np.linalg.qr(_solved(upper, columns))[0][:, count:]
    return _solved(upper, rotation, transposed=False).T


def _stacked(operator: Floats, directions: Floats, flat: int) -> Floats:
    """Return the design on which the posterior of (β, z) is least squares:

    [A F  A R]   [target]
    [ 0    I ] ≈ [  0   ].
    """
    return np.vstack([times(operator, directions), np.eye(directions.shape[1])[flat:]])


def _solved(upper: Floats, right: Floats, *, transposed: bool = True) -> Floats:
    """Solve a triangular system, without the time that SciPy's checks take."""
    if not right.size:
        return right
    solution, is_singular = lapack.dtrtrs(upper, right, trans=transposed)
    if is_singular:
        raise np.linalg.LinAlgError("A direction with a flat prior is not identified.")
    return solution
