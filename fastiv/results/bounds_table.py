"""Results that are bounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Floats
from ..rows.categories import level_label
from . import plots
from .report import Result


def midpoints(lower: Floats, upper: Floats) -> Floats:
    """Return the bounds' midpoints, which are NaN where a side is unbounded or the set is empty."""
    finite = np.isfinite(lower) & np.isfinite(upper)
    return (np.where(finite, lower, np.nan) + np.where(finite, upper, np.nan)) / 2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoundsResult(Result):
    """Bounds on values of g or on a contrast.

    Attributes
    ----------
    table : DataFrame
        ``lower``, ``upper`` and ``midpoint``. The discrete bounds add ``ci_lower`` and
        ``ci_upper`` (the Imbens–Manski interval for the parameter) and ``limit_lower`` and
        ``limit_upper`` (one-sided confidence limits for each bound).
    is_empty : bool
        Whether the data contradict the assumptions, in any row of the table. For the discrete
        bounds, that is by more than sampling error.
    nobs : int
        The number of rows used.
    """

    table: pd.DataFrame
    is_empty: bool

    def _table(self) -> pd.DataFrame:
        return self.table

    def plot(self, ax: Any = None) -> Any:
        """Draw the bounds inside their confidence intervals.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib axes
        """
        (ax,) = plots.panels(ax)
        table, spots = self.table, np.arange(len(self.table))
        ax.vlines(
            spots, table["ci_lower"], table["ci_upper"], color="0.4", label="confidence interval"
        )
        ax.vlines(spots, table["lower"], table["upper"], linewidth=7, label="bounds")
        is_shifted = "rank" in table and "contrast" not in table
        shift = ", plus each value's own unknown" if is_shifted else ""
        ax.set_xticks(spots, [plots.text(level_label(label)) for label in table.iloc[:, 0]])
        ax.set(xlabel=plots.text(table.columns[0]), ylabel=plots.text(self._about.outcome) + shift)
        ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
        return ax
