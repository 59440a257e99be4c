"""The first stage and the reduced form, and their picture."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import several
from .._errors import unknown_name
from . import plots
from .curve import CurveResult
from .headline import interval_text
from .mean_slopes import ALL_ROWS
from .tables import Tabulated, normal_rows
from .variable import Variable

MOST_SHOWN = 3  # instruments in a plot, unless others are asked for
DOTS = {"marker": "o", "markersize": 3.5, "linestyle": "", "color": "0.15"}


class View(NamedTuple):
    """How an instrument is shown: along itself, or as the sides of a discontinuity."""

    along: Variable
    side: Variable | None = None

    @property
    def instrument(self) -> str:
        return (self.side or self.along).name


def error_label(name: str) -> str:
    return f"{name}_std_error"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReducedForm(Tabulated):
    """The regressions of the endogenous regressors and of the outcome on the instruments.

    Attributes
    ----------
    first_stage : curve, or a dict of them for several endogenous regressors
        E[x | w], with the controls and fixed effects at their means.
    outcome : curve
        E[y | w], likewise.
    bins : DataFrame
        For each instrument and bin: the instrument's mean, the rows, and the adjusted mean of each
        endogenous regressor and of the outcome, with its standard error.
    nobs : int
        The number of rows used.
    """

    first_stage: Any
    outcome: CurveResult
    bins: pd.DataFrame
    _views: tuple[View, ...]

    @property
    def _curves(self) -> list[CurveResult]:
        stages = self.first_stage
        return [*(stages.values() if isinstance(stages, dict) else [stages]), self.outcome]

    @property
    def mean_slopes(self) -> pd.DataFrame:
        """Each curve's mean slope in each numeric or binary instrument, over all the rows."""
        instruments = [view.instrument for view in self._views]
        tables = {
            curve._about.outcome: _overall_slopes(curve, instruments) for curve in self._curves
        }
        return pd.concat(tables, names=["curve", "instrument"])

    def _lead(self) -> list[str | pd.DataFrame]:
        slopes = self.mean_slopes
        if slopes.empty:
            return [self.bins.reset_index(drop=True)]
        limits = list(map(interval_text, slopes["lower"], slopes["upper"]))
        table = pd.DataFrame({"mean slope": slopes["estimate"], "95% interval": limits})
        return [
            "The average effect of one unit of each instrument, given the others, the controls and "
            "any fixed effects. plot() draws the curves over the binned means.",
            table.reset_index(),
        ]

    def _rows_for_table(self) -> pd.DataFrame:
        slopes = self.mean_slopes
        labels = [f"Mean slope of {curve} in {instrument}" for curve, instrument in slopes.index]
        return normal_rows(labels, slopes["estimate"], slopes["std_error"])

    def plot(
        self,
        ax: Any = None,
        *,
        violation: float | Sequence[float] | None = None,
        wrt: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> Any:
        """Draw each curve and its uniform confidence band over the binned means.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw: one for each panel. By default, a new figure.
        violation : float or sequence, optional
            Bounds b on |E[u | w]|. Each gets a panel of the reduced form plus and minus b, between
            which it would lie if the instrument were valid (Deaner 2019, Figure 4.1).
        wrt : str or a list, optional
            The instruments to show, a row for each. By default the three strongest.
        level : float
            The confidence level.

        Returns
        -------
        matplotlib axes
            A flat array of them if there are several panels.
        """
        views = self._shown(wrt)
        if violation is None:
            columns: list[tuple[CurveResult, float | None]] = [(own, None) for own in self._curves]
        else:
            columns = [(self.outcome, b) for b in several("violation", violation)]
        axes = plots.panels(ax, len(views), len(columns), sharey=violation is not None)
        for panel, (view, (curve, bound)) in zip(axes, product(views, columns), strict=True):
            self._draw(panel, view, curve, bound, level)
        return axes[0] if len(axes) == 1 else axes

    def _shown(self, wrt: str | Sequence[str] | None) -> list[View]:
        views = {view.instrument: view for view in self._views}
        if wrt is None:
            slopes = _overall_slopes(self._curves[0], list(views))
            ratios = (slopes["estimate"] / slopes["std_error"]).abs()
            strongest = sorted(views, key=lambda name: -ratios.get(name, np.inf))[:MOST_SHOWN]
            return [view for name, view in views.items() if name in strongest]
        names = list(wrt) if isinstance(wrt, list | tuple) and wrt else [wrt]
        for name in (name for name in names if name not in views):
            raise unknown_name(name, views, "instrument")
        return [views[str(name)] for name in names]

    def _draw(
        self, ax: Any, view: View, curve: CurveResult, bound: float | None, level: float
    ) -> None:
        along, side = view
        picture = curve._picture(level=level, joins_values=True)
        if side is None:  # draw no curves for the levels of another instrument
            instruments = [own.instrument for own in self._views]
            groups = {p: own for p, own in picture.groups.items() if p.group not in instruments}
            picture = replace(picture, groups=groups)
        by = None if side is None or side.values is None else (side, side.values)
        drawn = picture.draw_curves(ax, along, by)
        if bound is not None:
            ax.set_title(f"b = {bound:g}", fontsize="medium")
            for k, ((points, values), sign) in enumerate(product(drawn.values, (-1, 1))):
                label = None if k else f"± {bound:g}"
                ax.plot(points, values + sign * bound, ":", color="0.15", label=label)
        if along.values is None or side is not None:
            own = self.bins.loc[view.instrument]
            places, means = own[along.name], own[curve._about.outcome]
            # The band leaves out the thin tails, and their bins would squeeze it into a corner.
            is_near = places.between(*_widened(drawn.values))
            ax.plot(places[is_near], means[is_near], label="binned means", **DOTS)
        picture.finish(ax, along, drawn.given)


def _widened(curves: Sequence[tuple[Any, Any]]) -> tuple[float, float]:
    """Return the range of the curves' points, extended by half its length at each end."""
    points = np.concatenate([own for own, _ in curves])
    return points.min() - np.ptp(points) / 2, points.max() + np.ptp(points) / 2


def _overall_slopes(curve: CurveResult, instruments: list[str]) -> pd.DataFrame:
    slopes = curve.mean_slopes
    if slopes is None:
        return pd.DataFrame(columns=["estimate", "std_error", "lower", "upper"], dtype=float)
    is_wanted = [name in instruments and over == ALL_ROWS for name, over in slopes.index]
    return slopes.loc[is_wanted].droplevel("over")
