"""A pilot estimate of g for residuals, from a sieve's moments alone."""

import numpy as np

from .._matrices import block_diag
from .._types import Floats
from ..moments.gram import Moments
from .whitening import whiten


def pilot_estimate(moments: Moments) -> Floats:
    """Return a g whose residuals are about as large as u, however ill-posed the problem.

    It is the ordinary regression, with its linear part moved to meet the instruments' moments.
    """
    design, controls = moments.sieve.regressors, moments.sieve.controls
    root = whiten(moments.regressor_gram)
    ordinary = root @ root.T @ moments.gram[moments.regressor_columns, -1]
    lines = [design.lift(axis.name, axis.line[:, None]) for axis in design.axes]
    linear = block_diag(np.column_stack([design.constant, *lines]), np.eye(controls.size))
    whitener = whiten(moments.instrument_gram).T
    residual_moments = whitener @ (moments.instrument_outcome - moments.cross @ ordinary)
    shift = np.linalg.lstsq(whitener @ moments.cross @ linear, residual_moments, rcond=None)[0]
    return ordinary + linear @ shift
