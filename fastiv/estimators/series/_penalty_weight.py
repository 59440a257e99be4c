"""Choose the weight of a roughness penalty."""

import numpy as np

from ..._types import Floats
from ...moments.gram import Moments
from ...solvers.two_stage import padded_penalty, two_stage
from ...solvers.whitening import whiten


def likeliest_penalty(moments: Moments, roughness: Floats, nobs: int) -> float:
    """Return the λ that maximises the marginal likelihood of the whitened moments.

    They are normal with variance σ²/n around their fitted values, and the penalty is read as a
    normal prior on g. Unlike cross-validation, this is not misled by endogeneity.
    """
    if not np.trace(roughness):
        return 0.0
    unit = 1e-3 * np.trace(moments.regressor_gram) / np.trace(roughness)
    root = two_stage(moments, unit * roughness).root
    # Coordinates in which the fit's Hessian is 1 − rough and the penalty is rough / unit.
    rough, rotation = np.linalg.eigh(root.T @ padded_penalty(moments, unit * roughness) @ root)
    rough, root = np.clip(rough, 0, 1), root @ rotation
    whitener = whiten(moments.instrument_gram)
    gradient = (whitener.T @ moments.cross @ root).T @ (whitener.T @ moments.instrument_outcome)
    penalties = 10.0 ** np.arange(-14, 2.01, 0.125)
    hessians = np.maximum(1 - rough, 0) + np.outer(penalties / unit, rough)
    rank = whiten(roughness).shape[1]
    complexity = np.log(hessians).sum(1) - rank * np.log(penalties)
    best = len(penalties) - 1
    for _ in range(3):  # σ² comes from the residuals of the last round's fit
        variance = moments.mean_square(root @ (gradient / hessians[best])) or 1e-300
        best = int(np.argmin(variance * complexity - nobs * (gradient**2 / hessians).sum(1)))
    return float(penalties[best])
