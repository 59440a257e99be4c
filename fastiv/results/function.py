"""An estimated function with its sampling error: values, bands and plots."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import MAX_POINTS, fits_in_memory, fraction, integer
from .._config import entry_point
from .._errors import FastIVError
from .._types import Floats
from ..bases.design import Columns, Design
from ..diagnostics.straight_lines import Lines
from ..rows.blocks import Block, slices
from ..rows.pool import map_over
from ..solvers.shape_restrictions import tightened_band
from ..solvers.whitening import standard_errors
from . import plots
from .curve_plots import Picture, as_image, read_by, read_compare
from .domain import Domain, Variable
from .expansion import Component, Expansion
from .headline import headline_table, typical_values, with_intervals
from .report import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionResult(Result):
    """An estimated function."""

    _domain: Domain
    _expansion: Expansion
    _component: Component | None = None
    _lines: Lines | None = None

    def _rows(self, columns: Columns, deriv: int, wrt: str, features: Any) -> Floats:
        if self._component is None:
            return features.matrix(columns, deriv, wrt)
        return self._component.rows(features, columns, deriv, wrt)

    def _values(self, columns: Columns, deriv: int, wrt: str) -> Floats:
        features, coefficients = self._expansion.features, self._expansion.coefficients
        block = Block(columns)

        def part(rows: slice) -> Floats:
            piece = block.take(rows)
            if self._component is not None:
                return self._rows(piece.columns, deriv, wrt, features) @ coefficients
            return features.values(piece.columns, coefficients, deriv, wrt)

        return np.concatenate([np.empty(0), *map_over(part, slices(len(block), 1 << 15))])

    def _points(self, points: Any) -> dict[str, Floats]:
        columns = self._domain.read(points)
        count = len(next(iter(columns.values())))
        if count > MAX_POINTS:
            raise FastIVError(
                f"{count:,} points are too many for inference; the limit is {MAX_POINTS:,}. A few "
                "hundred describe a band, and curve() takes any number."
            )
        fits_in_memory(count * len(self._expansion.coefficients), "These points", "Use fewer.")
        self._domain.warn_outside(columns)
        return columns

    @entry_point
    def curve(self, points: Any, deriv: int = 0, wrt: str | int | None = None) -> Floats:
        """The function or a derivative, with any controls at their means.

        Parameters
        ----------
        points : array or frame
            One column for each regressor, or a frame that holds them.
        deriv : int
            From 0 to 3.
        wrt : str or int, optional
            With several regressors, the one to differentiate in.
        """
        order, name = self._domain.derivative(deriv, wrt)
        columns = self._domain.read(points)
        self._domain.warn_outside(columns)
        return self._values(columns, order, name)

    @entry_point
    def band(
        self,
        points: Any = None,
        *,
        deriv: int = 0,
        level: float = 0.95,
        uniform: bool = True,
        wrt: str | int | None = None,
        reference: Any = None,
    ) -> pd.DataFrame:
        """A confidence band, the same on every call.

        Parameters
        ----------
        points, deriv, wrt
            As for `curve`. By default, 100 points across the data's range.
        level : float
        uniform : bool
            Whether the band holds at all the points at once, or at each on its own.
        reference : point, optional
            For a band around the effect g(x) − g(reference), in which g's level plays no part.

        Returns
        -------
        DataFrame
            The regressors, ``estimate``, ``std_error``, ``lower`` and ``upper``.
        """
        order, name = self._domain.derivative(deriv, wrt)
        columns, base = self._points(points), self._reference(reference, order)
        band = self._band(columns, order, name, level=level, uniform=uniform, reference=base)
        return self._domain.frame(columns, **band)

    def _reference(self, reference: Any, deriv: int) -> Columns | None:
        if reference is not None and deriv:
            raise FastIVError("A derivative does not depend on a reference; give one or the other.")
        return None if reference is None else self._domain.point("reference", reference)

    def _band(
        self,
        columns: Columns,
        deriv: int,
        wrt: str,
        reference: Columns | None = None,
        *,
        level: float = 0.95,
        uniform: bool = False,
    ) -> dict[str, Floats]:
        def rows_on(features: Any) -> Floats:
            own = self._rows(columns, deriv, wrt, features)
            return own if reference is None else own - self._rows(reference, 0, "", features)

        fit = self._expansion
        rows = rows_on(fit.features)
        estimate, error = rows @ fit.coefficients, standard_errors(rows, fit.covariance)
        half = error * fit.bootstrap.critical(
            lambda basis: rows if basis is fit.features else rows_on(basis),
            fraction("level", level),
            uniform,
        )
        centre = estimate if fit.unrestricted is None else rows @ fit.unrestricted
        lower, upper = centre - half, centre + half
        if fit.shapes:
            along = next(iter(columns.values())) if uniform and len(columns) == 1 else None
            lower, upper = tightened_band(lower, upper, fit.shapes, deriv=deriv, along=along)
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
        return {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}

    @entry_point
    def bootstrap_curves(self, points: Any, deriv: int = 0, wrt: str | int | None = None) -> Floats:
        """Return the estimate plus draws of its error, as draws × points, for any functional."""
        order, name = self._domain.derivative(deriv, wrt)
        fit = self._expansion
        rows = self._rows(self._points(points), order, name, fit.features)
        deviations = fit.bootstrap.deviations()
        fits_in_memory(len(rows) * len(deviations), "These curves", "Use fewer points or draws.")
        return (fit.coefficients + deviations) @ rows.T

    def component(self, name: str) -> "FunctionResult":
        """Return one regressor's term in an additive fit, with a mean of zero in the data."""
        features, variable = self._expansion.features, self._domain.variable(name)
        means = self._expansion.means
        if means is None or not (isinstance(features, Design) and features.additive):
            raise FastIVError("Only a fit with combine='additive' has components.")
        axis = features.axis(variable.name)
        points = variable.line(max(200, 8 * axis.size))
        own_means = means @ features.lift(axis.name, np.eye(axis.size))
        weights = np.linalg.lstsq(axis.matrix(points).T, own_means, rcond=None)[0]
        centres = {v.name: v.centre for v in self._domain.variables}
        about = replace(self._about, title=f"Component in {variable.name} of: {self._about.title}")
        return FunctionResult(
            nobs=self.nobs,
            _about=about,
            _domain=replace(self._domain, variables=(variable,)),
            _expansion=self._expansion,
            _component=Component(centres, {axis.name: points}, weights),
        )

    @entry_point
    def plot(
        self,
        ax: Any = None,
        deriv: int = 0,
        *,
        level: float = 0.95,
        wrt: str | int | None = None,
        reference: Any = None,
        compare: str | Sequence[str] | None = None,
        by: str | Mapping[str, Any] | None = None,
        **line: Any,
    ) -> Any:
        """Draw the estimate, its uniform band and a rug, leaving out the data's thin tails.

        With several regressors there is a panel for each, or for `wrt` alone, with the others at
        their means. Returns the axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
        deriv, level, wrt, reference
            As for `band`.
        compare : "2sls", "ols" or both, optional
            Straight lines to draw beside the curve.
        by : str or {name: values}, optional
            A second regressor, with a curve for each value: by default its quartiles or levels.
        **line
            ``label``, ``color`` and matplotlib's other options for the curve.
        """
        methods = read_compare(compare)
        if methods and self._lines is None:
            raise FastIVError("This curve is not one of y on x, so no 2SLS or OLS line matches it.")
        held = None if by is None else read_by(self._domain, by, self._typical)
        shown = self._domain.variables if wrt is None else (self._domain.variable(wrt),)
        shown = tuple(variable for variable in shown if not held or variable is not held[0])
        if not shown:
            raise FastIVError("by and wrt must name different regressors.")
        base = self._reference(reference, integer("deriv", deriv, 0, 3))
        picture = Picture(
            domain=self._domain,
            outcome=self._about.outcome,
            band=partial(self._band, reference=base, level=level, uniform=True),
            level=fraction("level", level),
            deriv=deriv,
            reference=base,
            lines=self._lines,
            compare=methods,
            style=line,
        )
        axes = plots.panels(ax, 1, len(shown))
        for panel, variable in zip(axes, shown, strict=True):
            picture.draw(panel, variable, held)
        return axes[0] if len(axes) == 1 else axes

    def _typical(self, variable: Variable) -> Floats:
        if variable.values is not None:
            return variable.values
        return typical_values(variable, self._expansion.features, self._expansion.means)

    def _headlines(self) -> Iterator[tuple[Variable, pd.DataFrame]]:
        """Return the summary's leading tables.

        There are none if the fit has no value for some combination of discrete regressors.
        """
        for variable in self._domain.variables:
            with suppress(FastIVError):
                yield (
                    variable,
                    headline_table(self._domain, variable, self._typical(variable), self._band),
                )

    def _lead(self) -> list[str | pd.DataFrame]:
        return [with_intervals(table) for _, table in self._headlines()]

    def _repr_html_(self) -> str:
        count = len(self._domain.variables)
        return super()._repr_html_() + (as_image(self.plot, count) if count <= 3 else "")
