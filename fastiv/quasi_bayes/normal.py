"""The algebra of target ~ N(A b, I) under one normal prior, b = F β + R z.

β has a flat prior, and z is standard normal.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._types import Floats


class Normal(NamedTuple):
    """The posterior of b."""

    influence: Floats  # mean = influence @ target
    covariance: Floats

    @classmethod
    def of(cls, operator: Floats, free: Floats, root: Floats) -> "Normal":
        """Solve for the posterior, given A, F and R."""
        stacked = _stacked(operator, free, root)
        factor = _solved(np.linalg.qr(stacked, "r"), np.hstack([free, root]).T).T  # type: ignore[arg-type]
        return cls(factor @ (operator @ factor).T, factor @ factor.T)


class Evidence(NamedTuple):
    """What the prior expects of the target: −2 log evidence = ‖whitener @ target‖² + volume."""

    whitener: Floats
    volume: float

    @classmethod
    def of(cls, operator: Floats, free: Floats, root: Floats) -> "Evidence":
        stacked = _stacked(operator, free, root)
        q, r = np.linalg.qr(stacked, "complete")
        volume = 2 * float(np.log(np.abs(r.diagonal())).sum())
        return cls(q[: len(operator), stacked.shape[1] :].T, volume)


def sufficient(free: Floats, root: Floats, operator: Floats) -> Floats:
    """Return the combinations of target = operator θ + free β + root z + noise that bear on θ.

    They do not depend on β, and given θ they are independent with unit variances.
    """
    columns, count = np.hstack([free, operator]), free.shape[1]
    if not root.size:
        return np.linalg.qr(columns)[0][:, count:].T
    covariance = root @ root.T
    noise = max(1.0, 1e-14 * np.trace(covariance))  # which rounding must not swamp
    upper = np.linalg.cholesky(covariance + noise * np.eye(len(root))).T
    rotation = np.linalg.qr(_solved(upper, columns))[0][:, count:]
    return _solved(upper, rotation, transposed=False).T


def _stacked(operator: Floats, free: Floats, root: Floats) -> Floats:
    """Return the design on which the posterior of (β, z) is least squares:

    [A F  A R]   [target]
    [ 0    I ] ≈ [  0   ].
    """
    directions = np.hstack([free, root])
    return np.vstack([operator @ directions, np.eye(directions.shape[1])[free.shape[1] :]])


def _solved(upper: Floats, right: Floats, *, transposed: bool = True) -> Floats:
    """Solve a triangular system, without the time that SciPy's checks take."""
    if not right.size:
        return right
    solution, is_singular = lapack.dtrtrs(upper, right, trans=transposed)
    if is_singular:
        raise np.linalg.LinAlgError("A direction with a flat prior is not identified.")
    return solution
