"""Series regressions whose size is chosen by generalised cross-validation."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._errors import IdentificationError
from ..._types import Floats
from ...bases.design import Design
from ...moments.gram import mean_products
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


def best_regression(
    sample: Sample,
    designs: Iterable[tuple[Design, Design]],
    outcomes: Design,
    *,
    full_rank: bool = False,
) -> Regression:
    """Among ever larger pairs of a basis and other terms."""
    fits: list[Regression] = []
    scores: list[float] = []
    for basis, others in designs:
        design = basis + others
        if fits and design.size > min(sample.nobs / 4, 1000):
            break
        joint, size = mean_products(sample, design + outcomes), design.size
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
