"""The integrated statistic, and its p-value under the sample's kind of dependence."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..inference.reference_laws import weighted_chi_square_tail
from ..moments.score_covariance import ScoreCovariance
from ..moments.serial_scores import bartlett_sum
from ..rows.blocks import Block
from ..rows.clusterings import signed_clusterings
from ..rows.time_order import POSITION


class NullFit(NamedTuple):
    """What the statistic needs of the model under the null."""

    residuals: Floats
    errors: Floats  # stand for u in the null distribution
    correct: Callable[[Floats], Floats]  # adjusts F for the estimation, and may overwrite it


class Verdict(NamedTuple):
    statistic: float
    pvalue: float


def integrated_test(
    fit: NullFit, functions: Floats, rows: Block, weights: Floats, lags: int | None
) -> Verdict:
    """Take the mean of (n^(−1/2) Σ uᵢFᵢ)² over the columns F of `functions`.

    Under the null it is a sum of χ²₁ variables, weighted by their covariance's eigenvalues.
    """
    scale = weights / np.sqrt(functions.size)
    statistic = float(np.sum((fit.residuals * scale @ functions) ** 2))
    scores = fit.correct(functions)
    scores *= (fit.errors * scale)[:, None]
    eigenvalues = np.linalg.eigvalsh(_covariance(scores, rows, lags))
    return Verdict(statistic, weighted_chi_square_tail(statistic, eigenvalues))


def _covariance(scores: Floats, rows: Block, lags: int | None) -> Floats:
    if lags:
        return bartlett_sum(scores, lags, rows.columns.get(POSITION))
    sums = [
        np.column_stack([np.bincount(codes, column) for column in scores.T])
        for codes, _ in signed_clusterings(rows.clusters)
    ]
    # Two ways of clustering can give negative eigenvalues, which the null distribution omits.
    return ScoreCovariance(tuple(own.T @ own for own in sums or [scores])).signed()
