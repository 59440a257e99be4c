"""Series regressions whose size is chosen by generalised cross-validation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._calls import smaller_model
from ...._errors import IdentificationError
from ...._types import Floats, Later
from ....bases.design import Design
from ....moments.gram import mean_products, start_products
from ....rows.levels import within_df
from ....rows.sample import Sample
from ....solvers.whitening import whiten


@dataclass(frozen=True, eq=False)
class Regression:
    basis: Design
    design: Design  # the basis, then any other terms
    gram: Floats
    influence: Floats  # the coefficients are this times the means of design × outcome
    coefficients: Floats  # a column for each outcome
    remainder: Floats | None = None  # their covariance beyond the plain sandwich, under the prior
    design_effect: float = 1.0  # the variance of the basis' moments, over that without clusters


def segment_counts(sample: Sample) -> list[int]:
    return [count for count in (1, 2, 4, 8, 16, 32) if count == 1 or 10 * count**2 <= sample.nobs]


class Candidate(NamedTuple):
    basis: Design
    design: Design  # the basis, then any other terms
    joint: Later[Floats]  # the mean products of [design, outcomes]
    # With clusters: the same for the clusters' sums, scaled to equal it if each has one row.
    between: Later[Floats] | None = None


def small_enough(sample: Sample, sizes: Sequence[int]) -> int:
    """Return how many of these rising sizes are worth trying. The first always is."""
    return 1 + sum(size <= min(within_df(sample) / 4, 1000) for size in sizes[1:])


def measured(
    sample: Sample, designs: Sequence[tuple[Design, Design]], outcomes: Design
) -> list[Candidate]:
    """Return a candidate for each pair of a basis and other terms, in order of rising size.

    One reading of a stream serves them all, and rows in memory are read only for those that are
    looked at.
    """
    wholes = [(basis, basis + others) for basis, others in designs]
    candidates = []
    for basis, design in wholes[: small_enough(sample, [whole.size for _, whole in wholes])]:
        if sample.in_memory or sample.layout.absorbed:
            joint: Later[Floats] = partial(mean_products, sample, design + outcomes)
        else:
            joint = start_products(sample, design + outcomes)
        candidates.append(Candidate(basis, design, joint))
    return candidates


def best_regression(
    sample: Sample, candidates: Iterable[Candidate], *, full_rank: bool = False
) -> Regression:
    """Return the candidate with the least generalised cross-validation score.

    The search ends once two larger candidates in a row have done worse.

    With clusters of m rows, a function whose values have the correlation r within them costs
    1 + (m − 1) r ρ degrees of freedom, where ρ is that of the errors (Moulton 1990). It is taken
    from the smallest fit, as larger ones fit the clusters' errors away.
    """
    correlation: float | None = None
    fits: list[Regression] = []
    scores: list[float] = []
    for basis, design, measure, between in candidates:
        joint, size = measure(), design.size
        root = whiten(joint[:size, :size])
        if full_rank and root.shape[1] < size:
            if fits:
                break
            raise IdentificationError(
                f"Only {root.shape[1]} of the second stage's {size} functions are linearly "
                f"independent. {smaller_model()}, and use no control that is a function of a "
                "regressor."
            )
        coefficients = root @ (root.T @ joint[:size, size:])
        squares = np.diag(joint[size:, size:] - joint[size:, :size] @ coefficients)
        df, effect = float(root.shape[1]), 1.0
        if between is not None:
            sums = between()
            if correlation is None:
                correlation = _error_correlation(basis, sums, coefficients, squares)
            df *= 1 + correlation * _excess(root, sums)
            effect += correlation * _excess(whiten(joint[: basis.size, : basis.size]), sums)
        spent = min(df / within_df(sample), 0.99)
        scores.append(np.log(np.maximum(squares, 1e-300)).mean() - 2 * np.log(1 - spent))
        gram, influence = joint[:size, :size], root @ root.T
        fits.append(Regression(basis, design, gram, influence, coefficients, design_effect=effect))
        if len(fits) > 2 and scores[-1] > scores[-2] > scores[-3]:
            break
    return fits[int(np.argmin(scores))]


def _excess(root: Floats, between: Floats) -> float:
    """Return the mean of (m − 1) r over the orthonormal functions `root` of the first columns."""
    own = between[: len(root), : len(root)]
    return max(float(np.sum(root * (own @ root))) / root.shape[1] - 1, 0.0)


def _error_correlation(
    basis: Design, between: Floats, coefficients: Floats, variances: Floats
) -> float:
    """Return the errors' correlation ρ within clusters, the largest over the outcomes."""
    rows = basis.constant @ between[: basis.size, : basis.size] @ basis.constant  # m
    errors = np.vstack([-coefficients, np.eye(len(variances))])
    effects = np.sum(errors * (between @ errors), axis=0) / np.maximum(variances, 1e-300)
    return float(np.clip((effects.max() - 1) / max(rows - 1, 1), 0, 1))
