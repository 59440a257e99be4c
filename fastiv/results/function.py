"""An estimated function with its sampling error: values, bands and plots."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._checks import MAX_POINTS, fits_in_memory, fraction
from .._config import entry_point
from .._errors import FastIVError
from .._types import Floats
from ..bases.design import Columns, Design
from ..inference.bands import Bootstrap
from ..inference.far_curves import Curve
from ..rows.blocks import Block, slices
from ..rows.pool import map_over
from ..solvers.shape_restrictions import SHAPES
from ..solvers.whitening import standard_errors
from . import plots
from .domain import Domain
from .report import Result


class Features(Protocol):
    """Functions of the regressors, which the coefficients combine. `Design` is one such."""

    def matrix(self, columns: Columns, deriv: int = 0, wrt: str = "") -> Floats: ...
    def values(
        self, columns: Columns, coefficients: Floats, deriv: int = 0, wrt: str = ""
    ) -> Floats: ...
    def totals(
        self, columns: Columns, weights: Floats, deriv: int = 0, wrt: str = ""
    ) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Expansion:
    features: Features
    coefficients: Floats
    covariance: Floats
    bootstrap: Bootstrap
    # Under a shape restriction: the unrestricted coefficients, on which the band is centred.
    unrestricted: Floats | None = None
    shapes: tuple[str, ...] = ()
    means: Floats | None = None  # of the features in the data

    def across(self, domain: Domain) -> Curve:
        """For the checks."""
        return Curve(partial(self.features.values, coefficients=self.coefficients), domain.grid())


@dataclass(frozen=True, eq=False)
class Component:
    """One variable's term: the whole function along that variable, less its mean."""

    others: dict[str, float]  # where the other variables are held
    points: Columns  # these points with these weights give the mean in the data
    weights: Floats

    def _along(self, features: Features, columns: Columns, deriv: int = 0, wrt: str = "") -> Floats:
        count = len(next(iter(columns.values())))
        held = {name: np.full(count, at) for name, at in self.others.items()}
        return features.matrix({**held, **columns}, deriv, wrt)

    def rows(self, features: Features, columns: Columns, deriv: int, wrt: str) -> Floats:
        rows = self._along(features, columns, deriv, wrt)
        return rows if deriv else rows - self.weights @ self._along(features, self.points)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionResult(Result):
    """An estimated function."""

    _domain: Domain
    _expansion: Expansion
    _component: Component | None = None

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
            smooth = isinstance(features, Design) and all(a.values is None for a in features.axes)
            if smooth and not deriv and not self._domain.outside(piece.columns):
                return features.dot(piece, coefficients)  # type: ignore[attr-defined]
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
    ) -> pd.DataFrame:
        """A confidence band, the same on every call.

        Parameters
        ----------
        points, deriv, wrt
            As for `curve`. By default, 100 points across the data's range.
        level : float
        uniform : bool
            Whether the band holds at all the points at once, or at each on its own.

        Returns
        -------
        DataFrame
            The regressors, ``estimate``, ``std_error``, ``lower`` and ``upper``.
        """
        order, name = self._domain.derivative(deriv, wrt)
        columns = self._points(points)
        return self._domain.frame(columns, **self._band(columns, order, name, level, uniform))

    def _band(
        self, columns: Columns, deriv: int, wrt: str, level: float, uniform: bool
    ) -> dict[str, Floats]:
        fit = self._expansion
        rows = self._rows(columns, deriv, wrt, fit.features)
        estimate, error = rows @ fit.coefficients, standard_errors(rows, fit.covariance)
        half = error * fit.bootstrap.critical(
            lambda basis: rows if basis is fit.features else self._rows(columns, deriv, wrt, basis),
            fraction("level", level),
            uniform,
        )
        centre = estimate if fit.unrestricted is None else rows @ fit.unrestricted
        lower, upper = centre - half, centre + half
        for order, sign in (SHAPES[shape] for shape in fit.shapes):
            if order == deriv:
                lower, upper = (
                    (np.maximum(lower, 0), upper) if sign > 0 else (lower, np.minimum(upper, 0))
                )
            elif order == deriv + 1 and uniform and len(columns) == 1:
                rising = np.argsort(sign * next(iter(columns.values())))
                lower[rising] = np.maximum.accumulate(lower[rising])
                upper[rising[::-1]] = np.minimum.accumulate(upper[rising[::-1]])
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
        return {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}

    @entry_point
    def bootstrap_curves(self, points: Any, deriv: int = 0, wrt: str | int | None = None) -> Floats:
        """Draws × points: the estimate plus draws of its error, for inference on any functional."""
        order, name = self._domain.derivative(deriv, wrt)
        fit = self._expansion
        rows = self._rows(self._points(points), order, name, fit.features)
        deviations = fit.bootstrap.deviations()
        fits_in_memory(len(rows) * len(deviations), "These curves", "Use fewer points or draws.")
        return (fit.coefficients + deviations) @ rows.T

    def component(self, name: str) -> "FunctionResult":
        """One regressor's term in an additive fit, with a mean of zero in the data."""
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
        self, ax: Any = None, deriv: int = 0, *, level: float = 0.95, wrt: str | int | None = None
    ) -> Any:
        """Draw the estimate, its uniform band and a rug, leaving out the data's thin tails.

        With several regressors there is a panel for each, or for `wrt` alone, with the others at
        their means. Returns the axes.
        """
        shown = self._domain.variables if wrt is None else (self._domain.variable(wrt),)
        axes = plots.panels(ax, 1, len(shown))
        for panel, variable in zip(axes, shown, strict=True):
            order, name = self._domain.derivative(deriv, variable.name if deriv else None)
            columns = self._domain.slice(variable, 200, central=True)
            band, points = self._band(columns, order, name, level, True), columns[variable.name]
            labels = "estimate", f"{100 * level:g}% uniform band"
            limits = band["lower"], band["upper"]
            plots.draw_curve(panel, variable, points, band["estimate"], limits, labels)
            prefix = ("", "slope of ", "second derivative of ", "third derivative of ")[order]
            plots.finish(panel, variable, points, prefix + self._about.outcome)
        return axes[0] if len(axes) == 1 else axes
