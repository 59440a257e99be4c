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
from ....solvers.gauss_newton import Minimum, gauss_newton, left_inverse
from ....solvers.two_stage import Solution, padded_penalty, two_stage
from ....solvers.whitening import square_root, whiten
from ._equations import Equations, Solved
from ._outcome import Outcome

HUBER_STEPS = 10


def solve_on_sieve(
    equations: Equations, outcome: Outcome, mean_fit: Solution, penalty: float, given: float | None
) -> Solved:
    """The penalty is on the curvature of the curve less the mean fit of the fenced outcome."""
    sample, moments, centre = equations.sample, equations.moments, equations.centre
    sieve, left = moments.sieve, whiten(moments.instrument_gram)
    roughness = penalty / centre.spread**2 * sieve.regressors.roughness(2)
    root = square_root(padded_penalty(moments, roughness))

    def stacked(
        bandwidth: float, steadied: bool, coefficients: Floats, cautious: bool = False
    ) -> tuple[Floats, Floats]:
        values, jacobian = equations.at(coefficients, bandwidth, cautious=cautious)
        if steadied:
            jacobian += equations.least_jacobian
        distance = root @ (coefficients - centre.coefficients)
        return np.append(values @ left, distance), np.vstack([left.T @ jacobian, root])

    def minimum(start: Floats, bandwidth: float, *, steadied: bool, rough: bool = False) -> Minimum:
        noise = equations.variance / sample.nobs
        own = partial(stacked, bandwidth, steadied)
        return gauss_newton(own, start, noise, sample.nobs, rough=rough)

    start, bandwidth = equations.approach(
        lambda point, width: minimum(point, width, steadied=True, rough=True).point,
        centre.coefficients if outcome.fenced is sample else _beyond_fences(equations),
        given,
    )
    try:
        found = minimum(start, bandwidth, steadied=False)
    except IdentificationError:
        found = minimum(start, bandwidth, steadied=True)

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        errors = equations.errors(found.point, bandwidth, block)
        return block, [errors, residual(sieve, mean_fit.coefficients, outcome.fence(block))]

    # The estimate moves with the quantile's moments and, through the penalty, with the mean fit.
    inverse = None if given else left_inverse(stacked(bandwidth, True, found.point, True)[1])
    inverse = found.influence if inverse is None else inverse
    own, pulled = np.split(inverse, [left.shape[1]], axis=1)
    influence = np.hstack([-own @ left.T, pulled @ root @ mean_fit.influence])
    covariance = (
        influence
        @ score_covariance_matrix(sample, [sieve.all_instruments] * 2, factors)
        @ influence.T
    )
    return Solved(found.point, covariance, bandwidth, found.steps, found.converged)


def _beyond_fences(equations: Equations) -> Floats:
    """A start, by Huber's reweighting. It follows a whole group of rows that lies beyond the
    fences, while a lone outlier pulls no harder than a row at five spreads."""
    moments = equations.moments
    coefficients, spread = equations.centre

    def weights(current: Floats, block: Block) -> Floats:
        return 1 / np.maximum(np.abs(residual(moments.sieve, current, block)) / (5 * spread), 1)

    with suppress(IdentificationError):
        for _ in range(HUBER_STEPS):
            reweighed = equations.sample.reweighed(partial(weights, coefficients))
            found = two_stage(accumulate(reweighed, moments.sieve, screened=False)).coefficients
            move, coefficients = found - coefficients, found
            if move @ moments.regressor_gram @ move < (spread / 10) ** 2:
                break
    return coefficients
