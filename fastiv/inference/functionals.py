"""Means of a curve or its derivative over a sample, with their standard errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from ..moments.scores import ONE, score_covariance_matrix
from ..rows.blocks import Block, row_values, slices
from ..rows.sample import Sample


@dataclass(frozen=True, eq=False)
class Linearisation:
    """How a curve's coefficients depend on the rows of the sample that it was fitted to."""

    fingerprint: dict[str, Floats]
    # Takes that sample and a linear combination of the coefficients, and returns the combination's
    # influence function, which is evaluated on a block of rows.
    influence: Callable[[Sample, Floats], Callable[[Block], Floats]] | None
    # The covariance of the coefficients' responses to a unit of E[u | w].
    sensitivity: Floats | None
    lags: int | None = None
    # The part of the coefficients' covariance that no row's influence accounts for.
    remainder: Floats | None = None


def fingerprint(sample: Sample) -> dict[str, Floats]:
    """Summarise each column well enough to tell whether a sample is the one that was fitted."""
    layout = sample.layout
    names = (
        layout.outcome,
        *layout.regressors,
        *layout.instruments,
        *layout.controls,
        *layout.absorbed,
    )
    return {name: _column_summary(sample, name) for name in names}


def _column_summary(sample: Sample, name: str) -> Floats:
    low, high = sample.range(name)
    return np.array([sample.nobs, low, high, sample.mean(name) - low])


def _was_fitted(sample: Sample, linear: Linearisation) -> bool:
    return all(
        name in sample.profile.extents
        and np.allclose(_column_summary(sample, name), summary, 1e-9, 0)
        for name, summary in linear.fingerprint.items()
    )


class Average(NamedTuple):
    estimate: float
    std_error: float
    sensitivity: float | None  # to invalid instruments


def average(
    sample: Sample,
    fit: Any,
    *,
    names: tuple[str, ...],
    weight: Any,
    deriv: int,
    wrt: str,
    linear: Linearisation | None,
) -> Average:
    """Estimate the sample mean of weight × ∂g, with its standard error.

    The standard error adds the sampling variation of the mean to that of ĝ. On the fitted sample
    the two are correlated, so their influence functions are summed row by row.
    """
    features, coefficients = fit.features, fit.coefficients

    def parts(block: Block) -> list[Block]:
        return [block.take(part) for part in slices(len(block), 1 << 14)]

    def totals(block: Block) -> Any:
        weighted = ((b, b.weigh(row_values("weight", weight, names, b))) for b in parts(block))
        return sum(features.totals(b.columns, w, deriv, wrt) for b, w in weighted)

    direction = sample.reduce(totals) / sample.weight
    estimate = float(direction @ coefficients)
    influence = None
    if linear and linear.influence and _was_fitted(sample, linear):
        influence = linear.influence(sample, direction)

    def scores(block: Block) -> tuple[Block, list[Floats]]:
        values = [features.values(b.columns, coefficients, deriv, wrt) for b in parts(block)]
        score = np.concatenate(values) * row_values("weight", weight, names, block) - estimate
        return block, [score + influence(block) if influence else score]

    variance = score_covariance_matrix(sample, [ONE], scores, linear.lags if linear else None)[0, 0]
    if influence is None:
        variance += direction @ fit.covariance @ direction
    elif linear and linear.remainder is not None:
        variance += direction @ linear.remainder @ direction
    sensitivity = None
    if linear and linear.sensitivity is not None:
        sensitivity = float(np.sqrt(max(direction @ linear.sensitivity @ direction, 0)))
    return Average(estimate, float(np.sqrt(max(variance, 0))), sensitivity)
