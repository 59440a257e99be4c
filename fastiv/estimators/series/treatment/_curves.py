"""A function of the resistance u, with its band and its plot."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...._checks import integer
from ...._config import entry_point
from ...._errors import FastIVError
from ...._types import Floats
from ....bases.evaluation import Columns
from ....results import plots
from ....results.comparisons import Comparison
from ....results.curve_plots import DERIVATIVES
from ....results.domain import Domain
from ....results.function import FunctionResult
from ....results.variable import Variable
from ._resistance import RESISTANCE
from ._support import Distribution

PERCENTILES = np.arange(1, 100) / 100
BARS = 100  # of the propensity's histogram
BAR_HEIGHT = 0.08  # of the tallest, as a share of the axes
COLOURS = {"treated": "0.35", "untreated": "0.7"}
HEADLINE = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


class Resistance(Domain):
    """The domain of the resistance: the unit interval, outside which a point is an error."""

    def grid(self) -> dict[str, Floats]:
        return {RESISTANCE: PERCENTILES.copy()}

    def warn_outside(self, columns: Columns) -> None:
        if np.any(self.is_outside(columns)):
            raise FastIVError("The resistance u is a quantile, so its points must lie in [0, 1].")


VARIABLE = Variable(RESISTANCE, 0.0, 1.0, 0.5)
UNIT_INTERVAL = Resistance((VARIABLE,))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResistanceCurve(FunctionResult):
    """A function of the resistance u, with any controls at their means.

    By default its band is at u = 0.01, 0.02, ..., 0.99.
    """

    _quantity: str
    _distribution: Distribution
    _limits: tuple[float, float] = (-np.inf, np.inf)  # that the outcome's own values set

    def _lead(self) -> list[str | pd.DataFrame]:
        return [self.band(HEADLINE, uniform=False)]

    def _band(
        self,
        columns: Columns,
        deriv: int,
        wrt: str,
        comparison: Comparison = Comparison(),
        *,
        level: float = 0.95,
        uniform: bool = False,
    ) -> dict[str, Floats]:
        band = super()._band(columns, deriv, wrt, comparison, level=level, uniform=uniform)
        if not deriv and comparison.reference is None:
            band["lower"] = np.minimum(np.maximum(band["lower"], self._limits[0]), band["estimate"])
            band["upper"] = np.maximum(np.minimum(band["upper"], self._limits[1]), band["estimate"])
        return band

    def _levels(self) -> dict[str, float]:
        """Return the heights of horizontal lines for the plot, by their labels."""
        return {}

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
        """Draw the curve and its uniform band over a histogram of the propensity in each state.

        The curve is dotted outside the propensity's support.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.
        deriv, level, wrt, reference
            As for `band`.
        compare, by, between
            They must be left out, as the curve has only one variable.
        **line
            ``label``, ``color`` and matplotlib's other options for the curve.

        Returns
        -------
        matplotlib axes
        """
        if compare is not None or by is not None or between is not None:
            raise FastIVError(
                "This curve is one of the resistance alone, so it takes no compare, by or between. "
                "For groups, plot the result of average_effect with by=."
            )
        order, name = self._domain.derivative(deriv, wrt)
        comparison = Comparison.read(self._domain, reference, None, integer("deriv", deriv, 0, 3))
        support = self._distribution.support
        u = np.union1d(PERCENTILES, np.clip(support, PERCENTILES[0], PERCENTILES[-1]))
        band = self._band({RESISTANCE: u}, order, name, comparison, level=level, uniform=True)

        (ax,) = plots.panels(ax)
        is_first, label = not ax.lines, line.pop("label", None)
        labels = (label, None) if label else ("estimate", f"{100 * level:g}% uniform band")
        within = np.where((u >= support.low) & (u <= support.high), band["estimate"], np.nan)
        limits = band["lower"], band["upper"]
        colour = plots.draw_curve(ax, VARIABLE, u, within, limits, labels, **line)
        draw = partial(ax.plot, color=colour)
        draw(u, band["estimate"], ":", label="outside the support" if is_first else None)
        quantity = DERIVATIVES[order] + self._quantity
        if comparison.reference is not None:
            quantity += f", relative to u = {comparison.reference[RESISTANCE][0]:g}"
        elif not order:
            for text, height in self._levels().items():
                draw([0, 1], [height] * 2, "--", linewidth=1, label=None if label else text)
        if is_first:
            _draw_histogram(ax, self._distribution)
        plots.finish(ax, VARIABLE, u, textwrap.fill(quantity, 44))
        _make_room_for_histogram(ax)
        ax.set(xlim=(0, 1), xlabel="resistance to treatment u, and the propensity")
        return ax


def _draw_histogram(ax: Any, distribution: Distribution) -> None:
    """Draw the treated's propensities above a line and the untreated's below, each to its scale."""
    shares = distribution.shares.reshape(2, BARS, -1).sum(axis=2)
    edges, middle = np.linspace(0, 1, BARS + 1), BAR_HEIGHT + 0.01
    for state, own, sign in (("treated", shares[1], 1), ("untreated", shares[0], -1)):
        tops = middle + sign * BAR_HEIGHT * np.append(own, 0) / own.max()
        look = {"color": COLOURS[state], "linewidth": 0}
        ax.fill_between(
            edges, middle, tops, step="post", transform=ax.get_xaxis_transform(), **look
        )
        place = 1.01, middle + sign * BAR_HEIGHT / 2
        ax.text(*place, state, transform=ax.transAxes, va="center", fontsize="small", color="0.3")


def _make_room_for_histogram(ax: Any) -> None:
    """Lower the axis until the histogram is clear of the band. The legend keeps its share."""
    (low, high), (bottom, top) = ax.dataLim.intervaly, ax.get_ylim()
    if ax.get_autoscaley_on() and ax.get_yscale() == "linear" and low < high:
        below, above = 2 * BAR_HEIGHT + 0.03, (top - high) / (top - bottom)
        height = (high - low) / (1 - below - above)
        ax.set_ylim(low - below * height, high + above * height, auto=None)
