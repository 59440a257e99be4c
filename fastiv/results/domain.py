"""The regressors of a fitted function: reading points, and making grids of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import integer, numbers
from .._errors import FastIVError, unknown_name, warn
from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Columns
from ..bases.differences import MassPoint
from ..rows.categories import level_label
from ..rows.sample import Reader, Sample
from ..sources.arrays import Arrays
from ..sources.columns import Column, as_numbers, level_codes
from ..sources.conversion import read_column
from ..sources.frames import column_names, read_columns
from .tables import beside


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    low: float
    high: float
    centre: float
    values: Floats | None = None  # of a discrete variable
    levels: tuple[Any, ...] | None = None  # the labels, if the values are codes
    rug: Floats = field(default_factory=lambda: np.empty(0))
    support: Floats | None = None  # a discrete number's own values, as in `Axis`
    mass_points: tuple[MassPoint, ...] = ()

    def with_ties(self, axis: Axis) -> "Variable":
        """Take over what the variable's basis knows of its own values and masses."""
        tied = replace(self, support=axis.support, mass_points=axis.mass_points)
        return replace(tied, centre=tied.nearest(np.array([self.centre]))[0])

    @property
    def steps(self) -> Floats | None:
        """A discrete number's values, between which its slopes are taken."""
        if self.support is None and self.levels is None:
            return self.values
        return self.support

    def is_outside(self, values: Floats) -> np.ndarray:
        slack = 1e-9 * (self.high - self.low)
        return (values < self.low - slack) | (values > self.high + slack)

    def nearest(self, points: Floats) -> Floats:
        """Return the nearest values that the variable takes."""
        if self.support is None:
            return points
        return self.support[np.abs(points[:, None] - self.support).argmin(axis=1)]

    @property
    def slope_notes(self) -> tuple[str, ...]:
        """What a summary says of how a slope in this variable is defined."""
        if self.steps is not None and len(self.steps) > 2:
            return (
                f"{self.name} is discrete, so a slope is the change to its next value, per unit.",
            )
        return tuple(
            f"Many rows have {self.name} = {mass.rounded:g}. Their slope is the mean one from "
            f"{mass.start:.4g} to {mass.end:.4g}."
            for mass in self.mass_points
        )

    def line(self, count: int, central: bool = False) -> Floats:
        """Return evenly spaced values, or at most as many of a discrete variable's own.

        With `central`, the thinly populated tails are left out.
        """
        if self.values is not None:
            return self.values
        low, high = self.low, self.high
        if central and len(self.rug) > 50:
            first, second, next_to_last, last = np.quantile(self.rug, [0.02, 0.07, 0.93, 0.98])
            if margin := 0.03 * (last - first):
                # On a skewed variable's short side, a full margin would pass the last of the data.
                low = max(low, first - min(margin, 0.6 * (second - first)))
                high = min(high, last + min(margin, 0.6 * (last - next_to_last)))
        if self.support is None:
            return np.linspace(low, high, count)
        first, last = self.nearest(np.array([low, high]))
        own = self.support[(self.support >= first) & (self.support <= last)]
        return (
            own
            if len(own) <= count
            else own[np.linspace(0, len(own) - 1, count).round().astype(int)]
        )

    def labelled(self, values: Floats) -> Any:
        return values if self.levels is None else [self.levels[int(code)] for code in values]

    def label(self, value: float) -> str:
        return f"{value:.10g}" if self.levels is None else level_label(self.levels[int(value)])

    def describe(self, value: float) -> str:
        return f"{self.name} = {self.label(value)}"

    def read(self, values: Any) -> Floats:
        what = f"The points for {self.name!r}"
        if self.levels is None:
            given = as_numbers(self.name, values) if isinstance(values, Column) else values
            return np.array(numbers(what, given))
        column = values if isinstance(values, Column) else read_column(self.name, values)
        codes = level_codes(self.name, column, self.levels)
        return numbers(what, np.where(codes < 0, np.nan, codes))


@dataclass(frozen=True, eq=False)
class Domain:
    variables: tuple[Variable, ...]
    reader: Reader | None = None

    @classmethod
    def of(cls, sample: Sample, discrete: Mapping[str, Floats | None]) -> "Domain":
        """Describe a sample's regressors.

        `discrete` holds each one's values, or None if it is continuous.
        """
        rugs, variables = sample.preview(tuple(discrete)), []
        for name, values in discrete.items():
            centre = sample.mean(name)
            centre = centre if values is None else values[np.abs(values - centre).argmin()]
            levels, rug = sample.layout.levels.get(name), rugs.get(name, np.empty(0))
            variables.append(Variable(name, *sample.range(name), centre, values, levels, rug))
        return cls(tuple(variables), sample.reader)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    def variable(self, wrt: str | int | None) -> Variable:
        """Find a regressor by name or position. None will do when there is only one."""
        if wrt is None and len(self.variables) > 1:
            raise FastIVError(f"Say which regressor with wrt=, one of {', '.join(self.names)}.")
        if isinstance(wrt, str):
            if wrt not in self.names:
                raise unknown_name(wrt, self.names, "regressor")
            return self.variables[self.names.index(wrt)]
        return self.variables[integer("wrt", wrt or 0, 0, len(self.variables) - 1)]

    def derivative(self, deriv: int, wrt: str | int | None) -> tuple[int, str]:
        order = integer("deriv", deriv, 0, 3)
        if wrt is not None and not order:
            raise FastIVError("wrt names the variable of a derivative; give deriv too.")
        return order, self.variable(wrt).name if order else ""

    def slice(self, variable: Variable, count: int, central: bool = False) -> dict[str, Floats]:
        """Return points along one variable, with the others at their centres."""
        line = variable.line(count, central)
        return {
            v.name: line if v is variable else np.full(len(line), v.centre) for v in self.variables
        }

    def grid(self) -> dict[str, Floats]:
        """Return the default points: 100 for one regressor, 20 × 20 for two, or 25 along each."""
        if len(self.variables) > 2:
            lines = [self.slice(variable, 25) for variable in self.variables]
            return {name: np.concatenate([line[name] for line in lines]) for name in self.names}
        count = 100 if len(self.variables) == 1 else 20
        grids = np.meshgrid(*(v.line(count) for v in self.variables), indexing="ij")
        return {name: grid.ravel() for name, grid in zip(self.names, grids, strict=True)}

    def read(self, points: Any) -> dict[str, Floats]:
        """Read points from an array with a column for each regressor, or from a frame."""
        if points is None:
            return self.grid()
        if isinstance(points, Mapping | Arrays) or hasattr(points, "columns"):
            columns = self._from_frame(points)
        else:
            labelled = any(variable.levels for variable in self.variables)
            array = np.asarray(points, dtype=object) if labelled else numbers("points", points)
            count = len(self.variables)
            array = array.reshape(-1, 1) if array.ndim < 2 and count == 1 else np.atleast_2d(array)
            if array.ndim != 2 or array.shape[1] != count:
                raise FastIVError(
                    f"points needs one column for each of {', '.join(self.names)}, but its shape "
                    f"is {array.shape}."
                )
            columns = {v.name: v.read(array[:, j]) for j, v in enumerate(self.variables)}
        if not len(columns[self.names[0]]):
            raise FastIVError("points is empty. Give at least one point, or leave the option out.")
        return columns

    def point(self, option: str, given: Any) -> dict[str, Floats]:
        """Read one point, with a warning if it lies outside the fitted range."""
        if isinstance(given, Mapping):
            given = {name: np.atleast_1d(value) for name, value in given.items()}
        columns = {} if given is None else self.read(given)
        if len(columns.get(self.names[0], ())) != 1:
            raise FastIVError(f"{option} must be one point: a value of {', '.join(self.names)}.")
        self.warn_outside(columns)
        return columns

    def describe_move(self, start: Columns, end: Columns) -> str:
        moved, held = [], []
        for v in self.variables:
            a, b = start[v.name][0], end[v.name][0]
            if a == b and len(self.variables) > 1:
                held.append(v.describe(a))
            else:
                moved.append(f"{v.name} from {v.label(a)} to {v.label(b)}")
        return " at ".join(", ".join(part) for part in (moved, held) if part)

    def _from_frame(self, frame: Any) -> dict[str, Floats]:
        named = not isinstance(frame, Arrays) and set(self.names) <= set(column_names(frame))
        if named or self.reader is None:
            table = read_columns(frame, self.names)
            return {v.name: v.read(table[v.name]) for v in self.variables}
        columns = self.reader.columns(frame, self.names)
        return {name: numbers(f"The points for {name!r}", columns[name]) for name in self.names}

    def _continuous(self, columns: Columns) -> list[Variable]:
        return [v for v in self.variables if v.values is None and v.name in columns]

    def is_outside(self, columns: Columns) -> Any:
        """Mark the points that lie outside the fitted range of any regressor."""
        return np.logical_or.reduce(
            [v.is_outside(columns[v.name]) for v in self._continuous(columns)]
        )

    def warn_outside(self, columns: Columns) -> None:
        for v in (v for v in self._continuous(columns) if v.is_outside(columns[v.name]).any()):
            warn(
                f"Some values of {v.name!r} lie outside its fitted range, {v.low:.6g} to "
                f"{v.high:.6g}. The curve continues linearly there."
            )

    def frame(self, columns: Columns, **results: Any) -> pd.DataFrame:
        return beside({v.name: v.labelled(columns[v.name]) for v in self.variables}, results)
