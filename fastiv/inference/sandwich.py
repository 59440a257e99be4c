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
from ..moments.scores import score_covariance
from ..rows.blocks import Block
from ..rows.sample import Sample
from ..solvers.two_stage import Solution


def residual(sieve: Sieve, coefficients: Floats, block: Block) -> Floats:
    return (sieve.right + Design.of(sieve.outcome)).dot(block, np.append(-coefficients, 1))


def _residuals(fits: list[tuple[Sieve, Floats]], block: Block) -> tuple[Block, list[Floats]]:
    return block, [residual(*fit, block) for fit in fits]


def moment_covariance(
    sample: Sample, sieve: Sieve, coefficients: Floats, lags: int | None = None
) -> Floats:
    """The covariance of the mean of instruments × residual."""
    if powers.suits(sieve) and not (sample.clusters or lags):
        return powers.score_sums(sample, sieve, coefficients[:, None]).grams[0] / sample.weight**2
    return score_covariance(
        sample, [sieve.left], partial(_residuals, [(sieve, coefficients)]), lags
    )


def sandwich(sample: Sample, solution: Solution, lags: int | None = None) -> Floats:
    middle = moment_covariance(sample, solution.moments.sieve, solution.coefficients, lags)
    return solution.influence @ middle @ solution.influence.T


def joint_sandwich(sample: Sample, solutions: Sequence[Solution], lags: int | None) -> Floats:
    """For nested sieves, coarsest first: the covariance of all their coefficients, stacked."""
    sieves = [solution.moments.sieve for solution in solutions]
    finest = sieves[-1]
    if not powers.suits(finest) or sample.clusters or lags or len(sieves) > powers.MAX_FITS:
        fits = [(s.moments.sieve, s.coefficients) for s in solutions]
        middle = score_covariance(sample, [s.left for s in sieves], partial(_residuals, fits), lags)
        influence = block_diag(*(solution.influence for solution in solutions))
        return influence @ middle @ influence.T
    curves, influences = [], []
    for sieve, solution in zip(sieves, solutions, strict=True):
        curves.append(finest.regressors.refine(sieve.regressors) @ solution.coefficients)
        influences.append(solution.influence @ finest.instruments.refine(sieve.instruments).T)
    grams = iter(powers.score_sums(sample, finest, np.transpose(curves)).grams / sample.weight**2)
    parts = {}
    for a, b in combinations_with_replacement(range(len(sieves)), 2):
        parts[a, b] = influences[a] @ next(grams) @ influences[b].T
        parts[b, a] = parts[a, b].T
    return np.block([[parts[a, b] for b in range(len(sieves))] for a in range(len(sieves))])
