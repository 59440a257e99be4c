"""Whether the data contradict a series 2SLS fit's overidentifying restrictions, or its shape."""

import numpy as np

from .._errors import IdentificationError
from .._types import Floats
from ..inference.reference_laws import chi_square_tail
from ..inference.sandwich import moment_covariance, sandwich
from ..moments.gram import Moments
from ..quasi_bayes.overidentification import ChiSquare, j_statistic
from ..rows.sample import Sample
from ..solvers.shape_restrictions import COARSE_PIECES, Shapes, nearest, shape_rows
from ..solvers.two_stage import Solution, instrument_whitener, two_stage

SCREENING_LEVEL = 0.1  # of Sargan's test, which needs no pass


def overidentification(sample: Sample, solution: Solution, lags: int | None) -> ChiSquare | None:
    """Return the robust J statistic, or None if Sargan's gives no reason to make a pass for it.

    Its null is that some function in the basis meets all the moments, so a penalty plays no part.
    """
    moments = solution.moments
    if moments.cross.shape[0] <= moments.cross.shape[1]:
        return None
    whitener, variance = instrument_whitener(moments), moments.mean_square(solution.coefficients)
    df = whitener.shape[1] - len(solution.coefficients)
    if df < 1 or variance <= 1e-12 * moments.metric[-1, -1]:
        return None
    whitener = whitener * np.sqrt(sample.effective_rows / variance)
    residuals = whitener.T @ solution.residual_moments
    if chi_square_tail(residuals @ residuals, df) > SCREENING_LEVEL:
        return None
    fitted = np.linalg.qr(whitener.T @ moments.cross)[0]
    covariance = moment_covariance(sample, moments.sieve, solution.coefficients, lags)
    return j_statistic(residuals, fitted @ fitted.T, covariance.of(whitener.T).matrix())


def unpenalised_shape_pvalue(
    sample: Sample, moments: Moments, shapes: Shapes, lags: int | None
) -> float | None:
    """Return `shape_pvalue` without the fit's penalty, whose bias may be what breaks a shape."""
    try:
        solution = two_stage(moments)
    except IdentificationError:
        return None
    return shape_pvalue(sample, solution, sandwich(sample, solution, lags), shapes)


def shape_pvalue(
    sample: Sample, solution: Solution, covariance: Floats, shapes: Shapes
) -> float | None:
    """Return a p-value for the estimate's distance from the shapes, in standard errors.

    Fewer directions than the basis has functions are constrained, so it is conservative. Clusters
    that are too few to give that covariance have no test.
    """
    moments, design = solution.moments, solution.moments.sieve.regressors
    if not shapes or sample.sampling_units <= 2 * design.size:
        return None
    own, deviation = slice(design.size), float(np.sqrt(moments.metric[-1, -1])) or 1.0
    rows = shape_rows(design, shapes, COARSE_PIECES)
    distance = nearest(solution.coefficients[own], covariance[own, own], rows, deviation)[1]
    return chi_square_tail(distance**2, design.size)
