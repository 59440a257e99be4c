"""Weights for a linear model's moments: the ridge's, and the efficient ones."""

import numpy as np

from ..._types import Floats
from ...bases.linear_terms import Linear
from ...moments.gram import Moments
from ...solvers.projection import orthonormal
from ...solvers.whitening import whiten


def ridge_weighting(moments: Moments, instruments: Linear, ridge: float) -> Floats:
    gram = moments.instrument_gram
    variances = np.diag(moments.gross)[: instruments.size] - instruments.means**2
    return whiten(gram + np.diag(np.pad(ridge * variances, (0, len(gram) - len(variances)))))


def efficient_weighting(gram: Floats, covariance: Floats, exogenous: Floats) -> Floats | None:
    """W with W′ covariance W = I, or None if the covariance is singular. `gram` is that of the
    instruments, and `exogenous` are those of their combinations that are regressors too.

    The scores of a dummy whose level lies within a cluster sum to zero in every cluster, and so
    have no variance. Such a direction is partialled out: the other moments are taken net of it,
    and its own coefficient meets its own moment, whatever weight that has.
    """
    every = whiten(gram)
    typical = np.trace(every.T @ covariance @ every) / every.shape[1]
    if not typical > 0:
        return None
    own = orthonormal(gram, exogenous)
    variances, directions = np.linalg.eigh(own.T @ covariance @ own)
    still = own @ directions[:, variances < 1e-11 * typical]
    others = every
    if still.size:
        turned = np.linalg.qr(every.T @ gram @ still, "complete")[0]
        others = every @ turned[:, still.shape[1] :]
    weighting = others @ whiten(others.T @ covariance @ others)
    if weighting.shape[1] < others.shape[1]:
        return None
    return np.hstack([weighting, still / np.sqrt(typical)])
