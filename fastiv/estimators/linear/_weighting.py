"""GMM weighting matrices for a linear model: the ridge's, and the efficient one."""

import numpy as np

from ..._products import congruent, times
from ..._types import Floats
from ...bases.linear_terms import Linear
from ...moments.gram import Moments
from ...solvers.projection import orthonormal
from ...solvers.two_stage import instrument_whitener
from ...solvers.whitening import whiten


def ridge_weighting(moments: Moments, instruments: Linear, ridge: float) -> Floats:
    """Return W with W′ (Z′Z / n + ridge × D) W = I, where D has the instruments' variances."""
    gram = moments.instrument_gram
    variances = np.diag(moments.raw_metric)[: instruments.size] - instruments.means**2
    return whiten(gram + np.diag(np.pad(ridge * variances, (0, len(gram) - len(variances)))))


def efficient_weighting(moments: Moments, covariance: Floats, exogenous: Floats) -> Floats | None:
    """Return W with W′ covariance W = I, or None if the moments' covariance is singular.

    `exogenous` holds the combinations of instruments that are regressors too.

    The scores of a dummy whose level lies within a cluster sum to zero in every cluster, and so
    have no variance. Such a direction is partialled out of the other moments, and its own
    coefficient solves its own moment exactly, whatever weight that has.
    """
    gram, whitener = moments.instrument_gram, instrument_whitener(moments)
    whitened = congruent(covariance, whitener)
    typical = np.trace(whitened) / len(whitened)
    if not typical > 0:
        return None
    exogenous_basis = orthonormal(gram, exogenous)
    variances, directions = np.linalg.eigh(congruent(covariance, exogenous_basis))
    degenerate = exogenous_basis @ directions[:, variances < 1e-11 * typical]
    others = whitener
    if degenerate.size:
        rotation = np.linalg.qr(whitener.T @ gram @ degenerate, "complete")[0]
        others = whitener @ rotation[:, degenerate.shape[1] :]
        whitened = congruent(covariance, others)
    weighting = times(others, whiten(whitened))
    if weighting.shape[1] < others.shape[1]:
        return None
    return np.hstack([weighting, degenerate / np.sqrt(typical)])
