"""Maximum likelihood for a logit or a probit, by Newton's method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._types import Floats
from ....bases.design import Column, Design
from ....moments.collinearity import well_separated_columns
from ....moments.gram import cross
from ....rows.blocks import Block
from ....rows.sample import Sample
from ....solvers.gauss_newton import MOST_HALVINGS, gauss_newton
from ._links import Link
from ._treatment import TREATED

MOST_STEPS = 60  # a group that is never treated (separation) takes about log n of them
# A step of s standard errors leaves an error of about s² / √n. So the iteration stops at a step
# of n / ROWS_PER_STEP standard errors, or of one if that is less.
ROWS_PER_STEP = 1e6
# With many rows in memory, the start is from a few steps on some of them. More steps would send the
# coefficient of a rare dummy far off.
STARTING_ROWS, STARTING_STEPS = 1 << 15, 4
WORKING_RESIDUAL = " the score over the curvature"


class Newton(NamedTuple):
    point: Floats
    step: Floats
    size: float  # of the step, in standard errors
    gradient: Floats  # of the mean log likelihood
    information: Floats

    @property
    def solution(self) -> Floats:
        return self.point + self.step


def maximum(sample: Sample, design: Design, link: Link, start: Floats) -> tuple[Newton, bool]:
    """Maximise the likelihood. Return the last iterate, and whether it has converged."""
    sums, rule = partial(_sums, design, link), _Overshoot(min(sample.nobs / ROWS_PER_STEP, 1))

    def climb(means: Callable[[Floats], Floats], start: Floats, steps: int) -> Newton:
        iterate = partial(_iterate, means, sample.nobs)
        return gauss_newton(iterate, iterate(start), rule, steps)[0]

    if sample.in_memory and sample.nobs > 4 * STARTING_ROWS:
        some = sample.some_rows(STARTING_ROWS)
        weight = some.row_weights().sum()
        start = climb(lambda point: sums(point, some) / weight, start, STARTING_STEPS).solution
    last = climb(lambda at: sample.reduce(partial(sums, at)) / sample.weight, start, MOST_STEPS)
    return last, not rule.lengths(last)


def inverse(gram: Floats) -> Floats:
    """Invert a Gram matrix, with zeros for each column that the earlier ones span."""
    kept = well_separated_columns(gram, gram.diagonal())
    result, own = np.zeros_like(gram), np.ix_(kept, kept)
    result[own] = np.linalg.inv(gram[own])
    return result


def _iterate(
    means: Callable[[Floats], Floats], rows: int, point: Floats, _: Newton | None = None
) -> Newton:
    products = means(point)
    information, gradient = products[:-1, :-1], products[:-1, -1]
    step = inverse(information) @ gradient
    size = float(np.sqrt(max(rows * step @ gradient, 0)))
    return Newton(point, step, size, gradient, information)


def _sums(design: Design, link: Link, point: Floats, block: Block) -> Floats:
    """Return the products of reweighted least squares, which hold the Hessian and the gradient."""
    score, curvature = link.derivatives(design.dot(block, point), block[TREATED])
    extended = block.with_columns({WORKING_RESIDUAL: score / curvature})
    return cross(
        extended, design + Design.of(Column(WORKING_RESIDUAL)), None, block.weigh(curvature)
    )


@dataclass(frozen=True)
class _Overshoot:
    """A step rule for a concave likelihood, which halves a step that goes far past the maximum."""

    last_step: float

    def lengths(self, current: Newton) -> Sequence[float]:
        return [] if current.size < self.last_step else [0.5**k for k in range(2 * MOST_HALVINGS)]

    def accepts(self, current: Newton, trial: Newton, length: float) -> bool:
        return bool(trial.gradient @ current.step > -0.5 * current.gradient @ current.step)
