"""The regressors of a fitted function: reading points, and making grids of them."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import integer, numbers
from .._errors import FastIVError, unknown_name, warn
from .._types import Floats
from ..bases.evaluation import Columns, Features
from ..inference.moves.recipes import columns_of
from ..rows.readers import Reader
from ..rows.sample import Sample
from ..sources.arrays import Arrays
from ..sources.frames import column_names, read_columns
from .composition import Composed, Composition
from .tables import beside
from .variable import Variable


@dataclass(frozen=True, eq=False)
class Domain:
    """The arguments of a fitted function, and the reader that computes them from a frame."""

    variables: tuple[Variable, ...]
    reader: Reader | None = None
    composition: Composition | None = None  # if the variables are not the fit's own regressors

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

    def with_sources(self, sample: Sample) -> "Domain":
        """Replace the regressors that cannot move apart by the columns that they come from."""
        form = sample.layout.form
        if not form.derived or not set(form.derived) <= set(self.names):
            return self
        added = Domain.of(sample, {n: None for n in form.sources if n not in self.names}).variables
        own = {v.name: replace(v, support=sample.few_values(v.name)) for v in added}
        own |= {v.name: v for v in self.variables if v.name not in form.derived}
        groups = (columns_of(sample.layout, n) if n in form.derived else {n} for n in self.names)
        names = dict.fromkeys(name for group in groups for name in sorted(group))
        variables = tuple(own[name] for name in names)
        sources = tuple(own[name] for name in form.sources)
        return Domain(
            variables,
            self.reader,
            Composition(self.variables, form.derived, sources, sample.reader),
        )

    @property
    def regressors(self) -> tuple[Variable, ...]:
        """The variables that the fit's features read."""
        return self.composition.regressors if self.composition else self.variables

    def composed(self, features: Features) -> Features:
        """Return a fit's features as functions of the domain's variables."""
        return Composed(features, self.composition) if self.composition else features

    def only(self, names: Collection[str]) -> "Domain":
        return Domain(tuple(v for v in self.variables if v.name in names), self.reader)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    def variable(self, wrt: str | int | None) -> Variable:
        """Find a regressor by name or position. None will do when there is only one."""
        if wrt is None and len(self.variables) > 1:
            raise FastIVError(f"Say which regressor with wrt=, one of {', '.join(self.names)}.")
        if isinstance(wrt, str):
            wrt = f"C({wrt})" if wrt not in self.names and f"C({wrt})" in self.names else wrt
            if wrt not in self.names:
                raise unknown_name(wrt, self.names, "regressor")
            return self.variables[self.names.index(wrt)]
        return self.variables[integer("wrt", wrt or 0, 0, len(self.variables) - 1)]

    def derivative(self, deriv: int, wrt: str | int | None) -> tuple[int, str]:
        """Check the options `deriv` and `wrt`, and return the order and the variable's name."""
        order = integer("deriv", deriv, 0, 3)
        if wrt is not None and not order:
            raise FastIVError("wrt names the variable of a derivative; give deriv too.")
        return order, self.variable(wrt).name if order else ""

    def _slice(self, variable: Variable, count: int) -> dict[str, Floats]:
        """Return points along one variable, with the others at their centres."""
        line = variable.line(count)
        return {
            v.name: line if v is variable else np.full(len(line), v.centre) for v in self.variables
        }

    def grid(self) -> dict[str, Floats]:
        """Return the default points: 100 for one regressor, 20 × 20 for two, or 25 along each."""
        if len(self.variables) > 2:
            lines = [self._slice(variable, 25) for variable in self.variables]
            return {name: np.concatenate([line[name] for line in lines]) for name in self.names}
        count = 100 if len(self.variables) == 1 else 20
        grids = np.meshgrid(*(v.line(count) for v in self.variables), indexing="ij")
        return {name: grid.ravel() for name, grid in zip(self.names, grids, strict=True)}

    def read(self, points: Any) -> dict[str, Floats]:
        """Read points from an array with a column for each regressor, or from a frame.

        A mapping may name only some of the regressors.
        """
        if points is None:
            return self.grid()
        named = self._named_in(points) if isinstance(points, Mapping) else []
        if 0 < len(named) < len(self.names):
            return self.only(named).read(points)
        if isinstance(points, Mapping | Arrays) or hasattr(points, "columns"):
            columns = self._from_frame(points)
        else:
            labelled = any(variable.levels for variable in self.variables)
            array = np.asarray(points, dtype=object) if labelled else numbers("points", points)
            count = len(self.variables)
            array = array.reshape(-1, 1) if array.ndim < 2 and count == 1 else np.atleast_2d(array)
            if self.composition and array.shape[1:] == (len(self.regressors),):
                return self._from_regressors(array)
            if array.ndim != 2 or array.shape[1] != count:
                raise FastIVError(
                    f"points needs one column for each of {', '.join(self.names)}, but its shape "
                    f"is {array.shape}."
                )
            columns = {v.name: v.read(array[:, j]) for j, v in enumerate(self.variables)}
        if not len(columns[self.names[0]]):
            raise FastIVError("points is empty. Give at least one point, or leave the option out.")
        return columns

    def _named_in(self, points: Mapping[str, Any]) -> list[str]:
        """Return the variables that a mapping gives, unless a key seems to be a misspelt one."""
        named = [n for n in self.names if n in points or self._can_compute(points, n)]
        return named if len(named) >= len(points) else []

    def _can_compute(self, points: Mapping[str, Any], name: str) -> bool:
        with suppress(FastIVError):  # a fit on arrays computes nothing, and reads no mapping
            return bool(self.reader and self.reader.has(points, (name,)))
        return False

    def _from_regressors(self, array: Any) -> dict[str, Floats]:
        """Read points that also give the derived regressors, whose values must be the true ones."""
        assert self.composition is not None
        given = {v.name: v.read(array[:, j]) for j, v in enumerate(self.regressors)}
        if set(self.names) <= given.keys():
            columns = {name: given[name] for name in self.names}
            true = self.composition.completed(columns)
            if all(np.allclose(own, true[name], 1e-6, 1e-12) for name, own in given.items()):
                return columns
        raise FastIVError(
            f"{', '.join(self.composition.derived)} cannot move apart from the data's columns. "
            f"Give points with a column for each of {', '.join(self.names)}."
        )

    def point(self, option: str, given: Any) -> dict[str, Floats]:
        """Read one point, with a warning if it lies outside the fitted range."""
        if isinstance(given, Mapping):
            given = {name: np.atleast_1d(value) for name, value in given.items()}
        columns = {} if given is None else self.read(given)
        if len(next(iter(columns.values()), ())) != 1:
            raise FastIVError(f"{option} must be one point: a value of {', '.join(self.names)}.")
        self.warn_outside(columns)
        return columns

    def describe_move(self, start: Columns, end: Columns) -> str:
        moved, held = [], []
        for v in self.only(start).variables:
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
        variables = self.variables if set(self.names) <= columns.keys() else self.regressors
        return [
            v
            for v in dict.fromkeys((*self.variables, *variables))
            if v.values is None and v.name in columns
        ]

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
        return beside(
            {v.name: v.labelled(columns[v.name]) for v in self.only(columns).variables}, results
        )
