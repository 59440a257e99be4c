"""Series regressions whose size is chosen by generalised cross-validation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._errors import IdentificationError
from ..._types import Floats, Later
from ...bases.design import Design
from ...moments.gram import mean_products, start_products
from ...rows.sample import Sample
from ...solvers.whitening import whiten


@dataclass(frozen=True, eq=False)
class Regression:
    basis: Design
    design: Design  # the basis, then any other terms
    gram: Floats
    influence: Floats  # the coefficients are this times the means of design × outcome
    coefficients: Floats  # a column for each outcome
    remainder: Floats | None = None  # the part of their covariance that is no sampling error


def segment_counts(sample: Sample) -> list[int]:
    return [count for count in (1, 2, 4, 8, 16, 32) if count == 1 or 10 * count**2 <= sample.nobs]


class Candidate(NamedTuple):
    basis: Design
    design: Design  # the basis, then any other terms
    joint: Later[Floats]  # the mean products of [design, outcomes]


def small_enough(sample: Sample, sizes: Sequence[int]) -> int:
    """How many of these rising sizes are worth trying. The first always is."""
    return 1 + sum(size <= min(sample.nobs / 4, 1000) for size in sizes[1:])


def measured(
    sample: Sample, designs: Sequence[tuple[Design, Design]], outcomes: Design
) -> list[Candidate]:
    """From ever larger pairs of a basis and other terms. One reading of a stream serves them all,
    and rows in memory are read only for those that are looked at."""
    wholes = [(basis, basis + others) for basis, others in designs]
    candidates = []
    for basis, design in wholes[: small_enough(sample, [whole.size for _, whole in wholes])]:
        if sample.in_memory:
            joint: Later[Floats] = partial(mean_products, sample, design + outcomes)
        else:
            joint = start_products(sample, design + outcomes)
        candidates.append(Candidate(basis, design, joint))
    return candidates


def best_regression(
    sample: Sample, candidates: Iterable[Candidate], *, full_rank: bool = False
) -> Regression:
    """The search ends once two larger candidates in a row have done worse."""
    fits: list[Regression] = []
    scores: list[float] = []
    for basis, design, measure in candidates:
        joint, size = measure(), design.size
        root = whiten(joint[:size, :size])
        if full_rank and root.shape[1] < size:
            if fits:
                break
            raise IdentificationError(
                f"Only {root.shape[1]} of the second stage's {size} functions are linearly "
                "independent. Use a smaller basis, and no control that is a function of a "
                "regressor."
            )
        coefficients = root @ (root.T @ joint[:size, size:])
        squares = np.diag(joint[size:, size:] - joint[size:, :size] @ coefficients)
        spent = root.shape[1] / sample.nobs
        scores.append(np.log(np.maximum(squares, 1e-300)).mean() - 2 * np.log(1 - spent))
        fits.append(Regression(basis, design, joint[:size, :size], root @ root.T, coefficients))
        if len(fits) > 2 and scores[-1] > scores[-2] > scores[-3]:
            break
    return fits[int(np.argmin(scores))]
