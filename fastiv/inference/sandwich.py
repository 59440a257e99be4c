"""The joint covariance of two-stage least-squares fits."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from .._types import Floats
from ..bases.design import Design
from ..bases.sieve import Sieve
from ..moments import powers
from ..moments.effects import netted
from ..moments.scores import row_covariance, score_spread
from ..moments.spread import Spread
from ..moments.variables import Variables, residuals, variables
from ..rows.blocks import Block
from ..rows.sample import Sample
from ..solvers.two_stage import Solution


def residual(sieve: Sieve, coefficients: Floats, block: Block) -> Floats:
    """For a model without absorbed effects."""
    return (sieve.right + Design.of(sieve.outcome)).dot(block, np.append(-coefficients, 1))


def as_factors(errors: Variables, block: Block) -> tuple[Block, list[Floats]]:
    return block, list(errors(block).T)


def moment_spread(
    sample: Sample, sieve: Sieve, coefficients: Floats, lags: int | None = None
) -> Spread:
    """The covariance of the mean of instruments × residual."""
    if powers.suits_scores(sample, sieve, lags):
        sums = powers.score_sums(sample, sieve, coefficients[:, None])
        return Spread((sums.grams[0] / sample.weight**2,))
    errors = residuals(sample, sieve, coefficients)
    return score_spread(sample, [netted(sample, sieve.left)], partial(as_factors, errors), lags)


def sandwich(sample: Sample, solution: Solution, lags: int | None = None) -> Floats:
    middle = moment_spread(sample, solution.moments.sieve, solution.coefficients, lags)
    return middle.of(solution.influence).matrix()


def joint_sandwich(
    sample: Sample, solutions: Sequence[Solution], finest: Sieve, lags: int | None
) -> Floats:
    """For nested sieves, coarsest first: the covariance of all their coefficients, stacked.

    The moments were measured on `finest`, so any absorbed effects are known for it.
    """
    sieves = [solution.moments.sieve for solution in solutions]
    if sample.layout.absorbed:
        return _through_influences(sample, solutions, finest, lags)
    curves, influences = _on_finest(solutions, sieves[-1])
    if not powers.suits_scores(sample, sieves[-1], lags) or len(sieves) > powers.most_fits(
        sieves[-1]
    ):
        factors = partial(as_factors, residuals(sample, sieves[-1], curves))
        middle = score_spread(sample, [sieve.left for sieve in sieves], factors, lags)
        return middle.of(block_diag(*(solution.influence for solution in solutions))).matrix()
    grams = iter(powers.score_sums(sample, sieves[-1], curves).grams / sample.weight**2)
    parts = {}
    for a, b in combinations_with_replacement(range(len(sieves)), 2):
        parts[a, b] = influences[a] @ next(grams) @ influences[b].T
        parts[b, a] = parts[a, b].T
    return np.block([[parts[a, b] for b in range(len(sieves))] for a in range(len(sieves))])


def _on_finest(solutions: Sequence[Solution], finest: Sieve) -> tuple[Floats, list[Floats]]:
    """The fits' coefficients (in columns) and their influences, on a sieve that holds them all."""
    curves, influences, controls = [], [], np.eye(finest.controls.size)
    for solution in solutions:
        sieve = solution.moments.sieve
        right = block_diag(finest.regressors.refine(sieve.regressors), controls)
        left = block_diag(finest.instruments.refine(sieve.instruments), controls)
        curves.append(right @ solution.coefficients)
        influences.append(solution.influence @ left.T)
    return np.transpose(curves), influences


def _through_influences(
    sample: Sample, solutions: Sequence[Solution], finest: Sieve, lags: int | None
) -> Floats:
    """Net rows are dense, so each is turned into its influences, which are fewer numbers."""
    curves, influences = _on_finest(solutions, finest)
    errors = residuals(sample, finest, curves)
    pulls = variables(sample, finest.left, np.vstack(influences).T)
    sizes = [len(influence) for influence in influences]

    def scores(block: Block) -> Floats:
        return pulls(block) * np.repeat(errors(block), sizes, axis=1)

    return row_covariance(sample, sum(sizes), scores, lags)
