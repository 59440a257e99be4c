"""The sieve's size from the data (Chen, Christensen and Kankanala 2024)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from .._errors import IdentificationError
from .._matrices import row_count
from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Design
from ..bases.sieve import Sieve
from ..moments.gram import Moments
from ..rows.sample import Sample
from ..solvers.two_stage import Solution, two_stage
from ..solvers.whitening import square_root, standard_errors
from .bootstrap.multiplier import Draws, largest, quantile_of, studentised
from .sandwich import joint_sandwich

# The second cap on segments applies only when the first one binds the choice.
CAPS = (16, 64)
MOST_INSTRUMENTS = 600


@dataclass(frozen=True, eq=False)
class Choice:
    solutions: list[Solution]  # the candidates
    covariance: Floats  # of their stacked coefficients
    places: list[slice]
    chosen: int
    threshold: float  # the paper's θ

    @property
    def solution(self) -> Solution:
        return self.solutions[self.chosen]

    @property
    def in_band(self) -> range:
        """Return the indices of the candidates that a confidence band must be uniform over."""
        count = len(self.solutions)
        return range(count if count <= 2 else max(self.chosen + 1, count - 2))

    @property
    def margin(self) -> float:
        """Return what the choice of size adds to a uniform band's critical value: θ log log J."""
        size = self.solution.moments.sieve.regressors.size
        return math.log(math.log(size)) * self.threshold if size > 2 else 0.0


def doublings(cap: int) -> list[int]:
    return [2**level for level in range(cap.bit_length())]


def candidates(finest: Moments, sieves: list[Sieve], nobs: int) -> list[Solution]:
    """Fit the sieves in turn, up to the size at which ill-posedness makes them too noisy.

    With J functions and the smallest canonical correlation s, a candidate after the first needs

        J √(log J) × max((0.1 log n)⁴, 1 / s) ≤ 10 √n.
    """
    solutions: list[Solution] = []
    for sieve in sieves:
        try:
            solution = two_stage(finest.coarsen(sieve))
        except IdentificationError:
            if not solutions:
                raise
            break
        size = sieve.regressors.size
        difficulty = max((0.1 * math.log(nobs)) ** 4, 1 / solution.singular_values[-1])
        if solutions and size * math.sqrt(math.log(size)) * difficulty > 10 * math.sqrt(nobs):
            break
        solutions.append(solution)
    return solutions


def even_grid(design: Design, count: int) -> dict[str, Floats]:
    """Return an even grid over the design's variables: `count` points for one, more for several."""
    axes = design.axes
    if len(axes) > 2:  # a full grid would be huge: take a lattice with irrational steps
        steps = 2.0 ** (np.arange(1, len(axes) + 1) / (len(axes) + 1))
        unit = (np.outer(steps, np.arange(4 * count)) + 0.5) % 1
        return {a.name: _at_shares(a, u) for a, u in zip(axes, unit, strict=True)}
    count = count if len(axes) == 1 else round(2 * math.sqrt(count))
    lines = [np.linspace(a.low, a.high, count) if a.values is None else a.values for a in axes]
    grids = np.meshgrid(*lines, indexing="ij")
    return {axis.name: grid.ravel() for axis, grid in zip(axes, grids, strict=True)}


def _at_shares(axis: Axis, shares: Floats) -> Floats:
    """Return the points at these shares of the way along an axis' range, or through its values."""
    if axis.values is None:
        return axis.low + shares * (axis.high - axis.low)
    return axis.values[(shares * axis.size).astype(int)]


def compare(
    sample: Sample, solutions: list[Solution], finest: Sieve, draws: Draws, lags: int | None
) -> Choice:
    """Choose by Lepski's rule: the smallest candidate that no larger one contradicts.

    One contradicts another if their curves' difference has a |t| above 1.1 θ somewhere on a grid. θ
    is the bootstrap's quantile of the largest such |t|, at the level 1 − min(0.5, √(log J / J)) for
    the largest candidate's J.
    """
    ends = np.cumsum([0] + [len(solution.coefficients) for solution in solutions])
    places = [slice(*pair) for pair in pairwise(ends.tolist())]
    draws.check(ends[-1])
    covariance = joint_sandwich(sample, solutions, finest, lags)
    if len(solutions) == 1:
        return Choice(solutions, covariance, places, 0, 0.0)
    sieves = [solution.moments.sieve for solution in solutions]
    grid, means = even_grid(sieves[0].regressors, 50), sieves[0].controls.means
    curves = np.zeros((len(sieves), row_count(grid), ends[-1]))
    for curve, sieve, place in zip(curves, sieves, places, strict=True):
        at_means = np.tile(means, (len(curve), 1))
        curve[:, place] = np.hstack([sieve.regressors.matrix(grid), at_means])
    pairs = np.array(list(combinations(range(len(sieves)), 2)))
    gaps = (curves[pairs[:, 0]] - curves[pairs[:, 1]]).reshape(-1, ends[-1])
    # Differences at the level of rounding, as after an exact fit, are no evidence.
    rounding = 1e-9 * math.sqrt(solutions[0].moments.metric[-1, -1])
    floor = max(rounding, 1e-7 * standard_errors(curves[0], covariance).min())
    gaps = studentised(gaps, covariance, floor)
    most = sieves[-1].regressors.size
    level = 1 - min(0.5, math.sqrt(math.log(most) / most))
    threshold = quantile_of(largest(draws.normal(square_root(covariance)), gaps), level)
    estimates = np.concatenate([solution.coefficients for solution in solutions])
    worst = np.abs(gaps @ estimates).reshape(len(pairs), -1).max(axis=1)
    contradicted = set(pairs[worst > 1.1 * threshold, 0])
    chosen = next(j for j in range(len(sieves)) if j not in contradicted)
    return Choice(solutions, covariance, places, min(chosen, len(sieves) - 2), threshold)


def choose_size(
    sample: Sample,
    measure: Callable[[list[int]], tuple[Moments, list[Sieve]]],
    draws: Draws,
    lags: int | None = None,
    before_scores: Callable[[Moments], None] | None = None,
) -> Choice:
    """Choose the sieve's size, and raise the cap on segments if it binds.

    `measure` places a sieve for each number of segments, and returns the finest one's moments with
    the sieves. `before_scores` is called with the largest candidate's moments ahead of each score
    pass.
    """
    for cap in CAPS:
        segments = doublings(cap)
        finest, sieves = measure(segments)
        solutions = candidates(finest, sieves, sample.nobs)
        if before_scores:
            before_scores(solutions[-1].moments)
        choice = compare(sample, solutions, finest.sieve, draws, lags)
        if len(solutions) < len(segments) or choice.chosen < len(solutions) - 2:
            break
    return choice
