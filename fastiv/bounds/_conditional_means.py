"""E[y − g(x) | w] at some values of the instruments, and its sampling error."""

from dataclasses import dataclass

import numpy as np

from .._errors import FastIVError
from .._matrices import block_diag, row_count
from .._types import Floats
from ..bases.design import Design
from ..bases.evaluation import Columns
from ..inference.bootstrap.multiplier import Draws, largest, studentised
from ..inference.moment_covariance import residual_moment_covariance
from ..inference.size_choice import even_grid
from ..moments.gram import Moments
from ..rows.quantiles import quantiles
from ..rows.sample import Sample
from ..solvers.pilot import pilot_estimate
from ..solvers.whitening import square_root, standard_errors, whiten

GRID = 100
LEAST_ROWS = 30  # the effective sample size that a grid point in several instruments needs
DRAWS = Draws(count=4999, seed=0)


@dataclass(frozen=True, eq=False)
class ConditionalMeans:
    """Series regressions on the instruments, with the controls held at their means."""

    moments: Moments
    weights: Floats  # a variable's fitted values are weights @ (the means of instruments × it)
    points: Columns | None = None  # of a single instrument, if each has a fitted value

    @classmethod
    def of(cls, sample: Sample, moments: Moments) -> "ConditionalMeans":
        """Estimate the means on a grid over the instruments' central values.

        With several instruments, most of the grid lies far from the data if they are correlated or
        the rows few. The bound on E[u | w] also holds for the mean given any one instrument, so
        those means are then added.
        """
        design = moments.sieve.instruments
        lines = _central_lines(sample, design)
        grid = _within(design, even_grid(design, GRID), lines)
        weights = _fitted_weights(moments, np.eye(design.size), design.matrix(grid))
        if len(design.axes) > 1:
            weights = weights[_effective_sizes(sample, moments, weights) >= LEAST_ROWS]
            if 2 * len(weights) < row_count(grid):
                singly = [_given_one(sample, moments, *own) for own in lines.items()]
                weights = np.vstack([weights, *singly])
        if not len(weights):
            raise FastIVError(
                "No conditional mean can be estimated with the controls at their means. If a "
                "control is a function of the instruments, condition on it by passing each of its "
                "subsamples. Otherwise use a smaller instrument_basis."
            )
        is_whole = len(design.axes) == 1 and len(weights) == row_count(grid)
        return cls(moments, weights, grid if is_whole else None)

    @property
    def first_stage(self) -> Floats:
        """E[the basis of g | w], with a row for each point."""
        return self.weights @ self.moments.cross[:, : self.moments.sieve.regressors.size]

    @property
    def reduced_form(self) -> Floats:
        """E[the centred outcome | w], at each point."""
        return self.weights @ self.moments.instrument_outcome

    def margins(self, sample: Sample, level: float) -> Floats:
        """Return the half-widths of a band for E[y − g(x) | w] that is uniform over the points.

        A point with few rows or clusters near it has too small a robust error. So the classical one
        is a floor, scaled up by the two errors' typical ratio.
        """
        moments, coefficients = self.moments, pilot_estimate(self.moments)
        variance = max(moments.mean_square(coefficients), 1e-16 * (moments.gram[-1, -1] or 1))
        covariance = residual_moment_covariance(sample, moments, coefficients, variance, None)
        robust = standard_errors(self.weights, covariance.uncorrected)
        classical = np.sqrt(variance / _effective_sizes(sample, moments, self.weights))
        errors = np.maximum(robust, classical * max(np.median(robust / classical), 1))
        draws = DRAWS.normal(square_root(covariance.uncorrected))
        critical = np.quantile(
            largest(draws, studentised(self.weights, covariance.uncorrected)), level
        )
        # The fit uses up this share of the degrees of freedom.
        spent = min(moments.sieve.regressors.size / covariance.effective_df, 0.5)
        return critical * np.sqrt(covariance.correction / (1 - spent)) * errors


def _central_lines(sample: Sample, design: Design) -> dict[str, Floats]:
    """Return each instrument's values, or points between its 0.005 and 0.995 quantiles."""
    lines = {}
    for axis in design.axes:
        if axis.values is None:
            low, high = quantiles(sample, axis.name, [0.005, 0.995])
            lines[axis.name] = np.linspace(low, high, GRID // 4)
        else:
            lines[axis.name] = axis.values
    return lines


def _within(design: Design, grid: Columns, lines: dict[str, Floats]) -> Columns:
    """Return a grid over the instruments' ranges, shrunk to those of the lines."""
    shrunk = dict(grid)
    for axis in design.axes:
        if axis.values is None:
            low, high = lines[axis.name][[0, -1]]
            place = (grid[axis.name] - axis.low) / (axis.high - axis.low)
            shrunk[axis.name] = low + place * (high - low)
    return shrunk


def _effective_sizes(sample: Sample, moments: Moments, weights: Floats) -> Floats:
    """Return each fitted value's effective sample size: that of an equally precise mean."""
    return sample.nobs / np.sum(weights @ moments.instrument_gram * weights, axis=1)


def _given_one(sample: Sample, moments: Moments, name: str, points: Floats) -> Floats:
    """Return the weights of the means given one instrument, at the points with enough rows.

    At least half of the points are kept: those with the largest effective sample sizes.
    """
    design = moments.sieve.instruments
    axis = design.axis(name)
    values = Design.of((axis,)).matrix({name: points})
    weights = _fitted_weights(moments, design.lift(name, np.eye(axis.size)), values)
    sizes = _effective_sizes(sample, moments, weights)
    return weights[sizes >= min(LEAST_ROWS, np.median(sizes))] if len(sizes) else weights


def _fitted_weights(moments: Moments, functions: Floats, values: Floats) -> Floats:
    """Return the map from the moments to a regression's fitted values.

    The regression is on these functions of the instruments' basis and on the controls, and the
    fitted values are at the points where the functions have these `values`. A point at which the
    rows do not identify it is left out.
    """
    controls = moments.sieve.controls
    variables = block_diag(functions, np.eye(controls.size))
    gram = variables.T @ moments.instrument_gram @ variables
    rows = np.hstack([values, np.tile(controls.means, (len(values), 1))])
    root = whiten(gram)
    solved = rows @ root @ root.T
    is_determined = np.abs(solved @ gram - rows).max(axis=1) < 1e-6
    return solved[is_determined] @ variables.T
