"""A quantile curve on a given sieve: least squares in its moments, with a Tikhonov penalty."""

from contextlib import suppress
from functools import partial

import numpy as np

from ...._errors import IdentificationError
from ...._types import Floats
from ....inference.sandwich import residual
from ....moments.gram import accumulate
from ....moments.scores import score_covariance_matrix
from ....rows.blocks import Block
from ....solvers.gauss_newton import Minimum, least_squares, left_inverse
from ....solvers.two_stage import Solution, padded_penalty, two_stage
from ....solvers.whitening import square_root, whiten
from ._equations import Equations, Solved
from ._outcome import Outcome

HUBER_STEPS = 10


def solve_on_sieve(
    equations: Equations, outcome: Outcome, mean_fit: Solution, penalty: float, given: float | None
) -> Solved:
    """Solve the equations, with a penalty on the curvature of the curve less the mean fit."""
    sample, moments, centre = equations.sample, equations.moments, equations.centre
    sieve, whitener = moments.sieve, whiten(moments.instrument_gram)
    roughness = penalty / centre.scale**2 * sieve.regressors.roughness(2)
    root = square_root(padded_penalty(moments, roughness))

    def stacked(
        bandwidth: float, steadied: bool, coefficients: Floats, conservative: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the whitened moments and the penalty's residuals, with their Jacobian."""
        values, jacobian = equations.at(coefficients, bandwidth, conservative=conservative)
        if steadied:
            jacobian += equations.least_jacobian
        distance = root @ (coefficients - centre.coefficients)
        return np.append(values @ whitener, distance), np.vstack([whitener.T @ jacobian, root])

    def minimum(start: Floats, bandwidth: float, *, steadied: bool, rough: bool = False) -> Minimum:
        noise = equations.variance / sample.nobs
        system = partial(stacked, bandwidth, steadied)
        return least_squares(system, start, noise, sample.nobs, rough=rough)

    start, bandwidth = equations.approach(
        lambda point, width: minimum(point, width, steadied=True, rough=True).point,
        centre.coefficients if outcome.winsorised is sample else _huber_start(equations),
        given,
    )
    try:
        found = minimum(start, bandwidth, steadied=False)
    except IdentificationError:
        found = minimum(start, bandwidth, steadied=True)

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        errors = equations.errors(found.point, bandwidth, block)
        return block, [errors, residual(sieve, mean_fit.coefficients, outcome.winsorise(block))]

    # The estimate moves with the quantile's moments and, through the penalty, with the mean fit.
    inverse = None if given else left_inverse(stacked(bandwidth, True, found.point, True)[1])
    inverse = found.influence if inverse is None else inverse
    through_moments, through_penalty = np.split(inverse, [whitener.shape[1]], axis=1)
    influence = np.hstack(
        [-through_moments @ whitener.T, through_penalty @ root @ mean_fit.influence]
    )
    middle = score_covariance_matrix(sample, [sieve.all_instruments] * 2, factors)
    covariance = influence @ middle @ influence.T
    return Solved(found.point, covariance, bandwidth, found.steps, found.converged)


def _huber_start(equations: Equations) -> Floats:
    """Return starting coefficients by Huber's reweighting of the outcome as it is.

    They follow a whole group of rows that winsorising would move, while a single outlier has no
    more influence than a row whose residual is five times the scale.
    """
    moments = equations.moments
    coefficients, scale = equations.centre.coefficients, equations.centre.scale

    def weights(current: Floats, block: Block) -> Floats:
        return 1 / np.maximum(np.abs(residual(moments.sieve, current, block)) / (5 * scale), 1)

    with suppress(IdentificationError):
        for _ in range(HUBER_STEPS):
            reweighed = equations.sample.reweighed(partial(weights, coefficients))
            found = two_stage(accumulate(reweighed, moments.sieve, screened=False)).coefficients
            move, coefficients = found - coefficients, found
            if move @ moments.regressor_gram @ move < (scale / 10) ** 2:
                break
    return coefficients
