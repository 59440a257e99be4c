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
from .._matrices import row_count
from .._types import Floats
from ..bases.design import Design
from ..diagnostics.straight_lines import Lines
from . import plots
from .comparisons import Comparison
from .curve_plots import Picture, as_image, read_by, read_compare, read_panels
from .domain import Domain
from .evaluation import FunctionValues
from .expansion import Component
from .headline import headline_table, typical_values, with_intervals
from .variable import Variable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionResult(FunctionValues):
    """An estimated function, with its derivatives, confidence bands and plot.

    Attributes
    ----------
    nobs : int
        The number of rows used in the fit.
    """

    _lines: Lines | None = None

    def _points(self, points: Any, domain: Domain | None = None) -> dict[str, Floats]:
        columns = (domain or self._domain).read(points)
        count = row_count(columns)
        if count > MAX_POINTS:
            raise FastIVError(
                f"{count:,} points are too many for inference; the limit is {MAX_POINTS:,}. A few "
                "hundred describe a band, and curve() takes any number."
            )
        fits_in_memory(count * len(self._expansion.coefficients), "These points", "Use fewer.")
        self._domain.warn_outside(columns)
        return columns

    def _comparison(self, reference: Any, between: Any, deriv: int) -> Comparison:
        return Comparison.read(self._domain, reference, between, integer("deriv", deriv, 0, 3))

    @entry_point
    def curve(self, points: Any, deriv: int = 0, wrt: str | int | None = None) -> Floats:
        """Evaluate the function or a derivative, with any controls at their means.

        Parameters
        ----------
        points : array, frame or dict
            One column for each regressor, or a frame that holds them. A dict may have only some,
            and the curve is then averaged over the others' values in the sample.
        deriv : int
            The order of the derivative, from 0 to 3.
        wrt : str or int, optional
            With several regressors, the name or position of the one to differentiate in.

        Returns
        -------
        ndarray
            A value for each point.
        """
        columns = self._domain.read(points)
        order, name = self._domain.only(columns).derivative(deriv, wrt)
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
        between: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Return a confidence band for the function or a derivative, the same on every call.

        Parameters
        ----------
        points, deriv, wrt
            As for `curve`. By default the points span the data's range: 100 for one regressor,
            20 × 20 for two, and otherwise 25 along each, with the others at their means.
        level : float
            The confidence level.
        uniform : bool
            Whether the band holds at all the points at once, or at each on its own.
        reference : point, optional
            For a band around the effect g(x) − g(reference), in which g's level plays no part.
        between : {name: (a, b)}, optional
            For the curve where a regressor is b, less that where it is a. The points and any
            reference are then values of the other regressors.

        Returns
        -------
        DataFrame
            The regressors, ``estimate``, ``std_error``, ``lower`` and ``upper``.
        """
        comparison = self._comparison(reference, between, deriv)
        columns = self._points(points, comparison.remaining(self._domain))
        order, name = self._domain.only(columns).derivative(deriv, wrt)
        if points is not None and not order:
            comparison.warn_of_levels(self._domain, columns)
        band = self._band(columns, order, name, comparison, level=level, uniform=uniform)
        return self._domain.frame(columns, **band)

    @entry_point
    def bootstrap_curves(self, points: Any, deriv: int = 0, wrt: str | int | None = None) -> Floats:
        """Return the estimate plus draws of its error, for inference on any functional of it.

        Under a shape restriction each draw is moved to the nearest curve that has the shape.

        Parameters
        ----------
        points, deriv, wrt
            As for `curve`.

        Returns
        -------
        ndarray
            A row for each of the fit's `draws`, and a column for each point.
        """
        fit, columns = self._expansion, self._points(points)
        order, name = self._domain.only(columns).derivative(deriv, wrt)
        rows, draws = self._rows(columns, order, name, fit.features), fit.draws()
        fits_in_memory(len(rows) * len(draws), "These curves", "Use fewer points or draws.")
        return draws @ rows.T

    def component(self, name: str) -> "FunctionResult":
        """Return one regressor's term in an additive fit, with a mean of zero in the data.

        Parameters
        ----------
        name : str
            The regressor, as the formula has it.

        Returns
        -------
        FunctionResult
            A function of that regressor, with `curve`, `band`, `plot` and `bootstrap_curves`.
        """
        features, variable = self._expansion.basis, self._domain.variable(name)
        means = self._expansion.means
        means = None if self._domain.composition else means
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
        between: Mapping[str, Any] | None = None,
        **line: Any,
    ) -> Any:
        """Draw the estimate, its uniform confidence band and a rug, without the data's tails.

        With several regressors there is a panel for each, or for `wrt` alone. It averages over the
        others, and has a thin line for each level of a discrete one that has at most eight.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw: one for each panel. By default, a new figure.
        deriv, level, reference, between
            As for `band`. A derivative is in each panel's own regressor.
        wrt : str or int, optional
            The name or position of the only regressor to draw.
        compare : "2sls", "ols" or both, optional
            Straight lines to draw beside the curve.
        by : str or {name: values}, optional
            A second regressor, with a curve for each value: by default its quartiles or levels.
            A level's curve is drawn only where it has data.
        **line
            ``label``, ``color`` and matplotlib's other options for the curve.

        Returns
        -------
        matplotlib axes
            An array of them if there are several panels.
        """
        methods = read_compare(compare)
        if methods and self._lines is None:
            raise FastIVError("This curve is not one of y on x, so no 2SLS or OLS line matches it.")
        held = None if by is None else read_by(self._domain, by, self._typical)
        comparison = self._comparison(reference, between, deriv)
        shown = read_panels(
            comparison.remaining(self._domain), wrt, held and held[0], is_difference=bool(between)
        )
        picture = self._picture(level, comparison, deriv=deriv, compare=methods, style=line)
        advice = "Give wrt to draw one regressor's curve." if len(shown) > 1 else plots.TO_SAVE
        axes = plots.panels(ax, 1, len(shown), advice=advice)
        for panel, variable in zip(axes, shown, strict=True):
            picture.draw(panel, variable, held)
        return axes[0] if len(axes) == 1 else axes

    def _picture(
        self, level: float, comparison: Comparison = Comparison(), **options: Any
    ) -> Picture:
        return Picture(
            domain=self._domain,
            outcome=self._about.outcome,
            band=partial(self._band, comparison=comparison, level=level, uniform=True),
            level=fraction("level", level),
            comparison=comparison,
            groups=self._averages.groups if self._averages else {},
            lines=self._lines,
            **options,
        )

    def _typical(self, variable: Variable) -> Floats:
        """Return the values at which a summary shows a regressor: all, or five near quantiles."""
        if variable.values is not None:
            return variable.values
        means = None if self._domain.composition else self._expansion.means
        return typical_values(variable, self._expansion.basis, means)

    def _headlines(self) -> Iterator[tuple[Variable, pd.DataFrame]]:
        """Return the summary's leading tables.

        There are none if the fit has no value for some combination of discrete regressors.
        """
        for variable in (own for own in self._domain.variables if not own.is_trait):
            with suppress(FastIVError):
                yield variable, headline_table(variable, self._typical(variable), self._band)

    def _lead(self) -> list[str | pd.DataFrame]:
        return [with_intervals(table) for _, table in self._headlines()]

    def _repr_html_(self) -> str:
        count = sum(not variable.is_trait for variable in self._domain.variables)
        return super()._repr_html_() + (as_image(self.plot, count) if count <= 3 else "")
