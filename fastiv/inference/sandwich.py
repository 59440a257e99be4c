"""The joint covariance of two-stage least-squares fits."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from .._matrices import block_diag
from .._types import Floats, Later
from ..bases.sieve import Sieve
from ..moments import outcomes, powers
from ..moments.fixed_effects.effects import residualised_for_scores
from ..moments.score_covariance import ScoreCovariance
from ..moments.scores import row_covariance, score_covariance, start_score_covariance
from ..moments.variables import Variables, residuals, variables
from ..rows.blocks import Block
from ..rows.sample import Sample
from ..solvers.two_stage import Solution


def residual(sieve: Sieve, coefficients: Floats, block: Block) -> Floats:
    """Return the residuals on a block of rows, for a model without absorbed effects."""
    return sieve.structural.dot(block, np.append(-coefficients, 1))


def as_factors(errors: Variables, block: Block) -> tuple[Block, list[Floats]]:
    return block, list(errors(block).T)


def moment_covariance(
    sample: Sample, sieve: Sieve, coefficients: Floats, lags: int | None = None
) -> ScoreCovariance:
    """Estimate the covariance of the mean of instruments × residual."""
    if powers.suits_scores(sample, sieve, lags):
        sums = powers.score_sums(sample, sieve, coefficients[:, None])
        return ScoreCovariance((sums.grams[0] / sample.weight**2,))
    return _start_covariance(sample, sieve, coefficients, lags)()


def outcome_covariances(
    sample: Sample, fits: Sequence[Solution], lags: int | None
) -> list[ScoreCovariance]:
    """Estimate `moment_covariance` for a fit to each of the sample's outcomes, in shared passes."""
    sieve = fits[0].moments.sieve
    if len(fits) == 1:
        return [moment_covariance(sample, sieve, fits[0].coefficients, lags)]
    if outcomes.suits_scores(sample, sieve, lags):
        sums = outcomes.score_sums(sample, sieve, [fit.coefficients[:, None] for fit in fits])
        return [ScoreCovariance((own.grams[0] / sample.weight**2,)) for own in sums]
    starts = [
        partial(_start_covariance, own, fit.moments.sieve, fit.coefficients, lags)
        for own, fit in zip(sample.by_outcome(), fits, strict=True)
    ]
    return outcomes.in_batches(sample, sieve.all_instruments.full_size, starts)


def _start_covariance(
    sample: Sample, sieve: Sieve, coefficients: Floats, lags: int | None
) -> Later[ScoreCovariance]:
    errors = residuals(sample, sieve, coefficients)
    design = residualised_for_scores(sample, sieve, sieve.all_instruments, coefficients)
    return start_score_covariance(sample, [design], partial(as_factors, errors), lags, joint=True)


def sandwich(sample: Sample, solution: Solution, lags: int | None = None) -> Floats:
    """Return a fit's robust covariance: influence × the moments' covariance × influence′."""
    middle = moment_covariance(sample, solution.moments.sieve, solution.coefficients, lags)
    return middle.of(solution.influence).matrix()


def joint_sandwich(
    sample: Sample, solutions: Sequence[Solution], finest: Sieve, lags: int | None
) -> Floats:
    """Estimate the joint covariance of the stacked coefficients of nested sieves, coarsest first.

    The moments were measured on `finest`, so any absorbed effects are known for it.
    """
    largest = solutions[-1].moments.sieve
    if sample.layout.absorbed:
        return _through_influences(sample, solutions, finest, lags)
    if powers.suits_scores(sample, largest, lags) and len(solutions) <= powers.most_fits(largest):
        return _through_powers(sample, solutions, largest)
    return _through_scores(sample, solutions, largest, lags)


def _on_finest(solutions: Sequence[Solution], finest: Sieve) -> tuple[Floats, list[Floats]]:
    """Express the fits' coefficients (in columns) and influence matrices on the finest sieve."""
    curves, influences, controls = [], [], np.eye(finest.controls.size)
    for solution in solutions:
        sieve = solution.moments.sieve
        to_regressors = block_diag(finest.regressors.refine(sieve.regressors), controls)
        to_instruments = block_diag(finest.instruments.refine(sieve.instruments), controls)
        curves.append(to_regressors @ solution.coefficients)
        influences.append(solution.influence @ to_instruments.T)
    return np.transpose(curves), influences


def _through_scores(
    sample: Sample, solutions: Sequence[Solution], finest: Sieve, lags: int | None
) -> Floats:
    """Compute the joint covariance from that of each fit's instruments × residual."""
    errors = residuals(sample, finest, _on_finest(solutions, finest)[0])
    designs = [solution.moments.sieve.all_instruments for solution in solutions]
    middle = score_covariance(sample, designs, partial(as_factors, errors), lags)
    return middle.of(block_diag(*(solution.influence for solution in solutions))).matrix()


def _through_powers(sample: Sample, solutions: Sequence[Solution], finest: Sieve) -> Floats:
    """Compute the joint covariance from power sums, on the finest sieve's instruments."""
    curves, influences = _on_finest(solutions, finest)
    grams = powers.score_sums(sample, finest, curves).grams / sample.weight**2
    fits, parts = range(len(solutions)), {}
    for (a, b), gram in zip(combinations_with_replacement(fits, 2), grams, strict=True):
        parts[a, b] = influences[a] @ gram @ influences[b].T
        parts[b, a] = parts[a, b].T
    return np.block([[parts[a, b] for b in fits] for a in fits])


def _through_influences(
    sample: Sample, solutions: Sequence[Solution], finest: Sieve, lags: int | None
) -> Floats:
    """Compute the joint covariance from each row's influence on the coefficients.

    With absorbed effects partialled out the instruments' rows are dense, and the influences are
    fewer numbers.
    """
    curves, influences = _on_finest(solutions, finest)
    errors = residuals(sample, finest, curves)
    row_influences = variables(sample, finest.all_instruments, np.vstack(influences).T)
    sizes = [len(influence) for influence in influences]

    def scores(block: Block) -> Floats:
        return row_influences(block) * np.repeat(errors(block), sizes, axis=1)

    return row_covariance(sample, sum(sizes), scores, lags)
