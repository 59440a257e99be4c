"""An estimate for each group, with a test of their equality and a plot."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import FastIVError
from .._types import Floats
from ..inference.effects.estimates import Estimates
from ..inference.reference_laws import describe_pvalue
from ..rows.categories import level_label
from . import plots
from .effects import COMBINATION, Combinable, FunctionalResult, as_parameters
from .hypothesis import TestResult
from .parameters import ParameterResult
from .report import About, Facts
from .variable import Variable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupEffects(Combinable, ParameterResult):
    """An estimate for each group. The parameters are indexed by the groups' levels.

    ``result[level]`` is one group's estimate, so ``result[b] - result[a]`` is a difference with its
    standard error. Results from one fit with the same groups can be added and subtracted, and
    multiplied or divided by a number.

    Attributes
    ----------
    counts : Series
        The number of rows in each group.
    nobs : int
        Their sum.
    """

    counts: pd.Series
    _has_groups = True

    @classmethod
    def of(
        cls, estimates: Estimates, counts: pd.Series, *, about: About, label: str, kind: str
    ) -> Self:
        """Build the result from the groups' estimates and counts. For internal use."""
        return cls(
            nobs=int(counts.sum()),
            counts=counts,
            _about=about,
            _coefficients=as_parameters(estimates, counts.index.copy()),
            _estimates=estimates,
            _label=label,
            _kind=kind,
        )

    def _like(self, estimates: Estimates, label: str, about: About) -> Self:
        about = replace(about, title=f"{about.title}, by {self._by}")
        return self.of(estimates, self.counts, about=about, label=label, kind=COMBINATION)

    def _operand(self, other: Combinable) -> Estimates:
        if not isinstance(other, GroupEffects):
            return other._estimates.combined(np.ones((len(self), 1)))
        if not (self._by == other._by and self._index().equals(other._index())):
            raise FastIVError(
                "Estimates by group can be combined only if their groups are the same."
            )
        return other._estimates

    @property
    def _by(self) -> str:
        return ", ".join(self._index().names)

    def _cells(self) -> list[tuple[str, ...]]:
        """Return each group's level in each column, as text."""
        is_nested = isinstance(self._index(), pd.MultiIndex)
        return [tuple(map(level_label, level if is_nested else [level])) for level in self]

    def _descriptions(self) -> list[str]:
        names = self._index().names
        return [", ".join(map(" = ".join, zip(names, cell, strict=True))) for cell in self._cells()]

    def __len__(self) -> int:
        return len(self._coefficients.labels)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._coefficients.labels)

    def __getitem__(self, level: Any) -> FunctionalResult:
        levels = list(self)
        place = levels.index(level) if level in levels else self._places().get(level)
        if place is None:
            raise KeyError(f"{self._by} has no level {level!r} in these rows, only {levels[:12]}.")
        group = self._descriptions()[place]
        return FunctionalResult.of(
            self._estimates.combined(np.eye(len(self))[[place]]),
            nobs=int(self.counts.iloc[place]),
            about=replace(self._about, title=f"{self._about.title}: {group}"),
            label=f"{self._label}, {group}",
            kind=self._kind,
        )

    def _places(self) -> dict[str, int]:
        levels = [", ".join(cell) for cell in self._cells()]
        spellings = (levels, [f"{self._by}[{level}]" for level in levels])
        return {name: place for own in spellings for place, name in enumerate(own)}

    @property
    def equality(self) -> TestResult:
        """The Wald test that all the groups have the same true value.

        If the groups share a curve, no difference between them is smoothed away. So the test,
        unlike the intervals, allows only for the common curve's regularisation bias.
        """
        differences: Floats = np.diff(np.eye(len(self)), axis=0)
        under_null = as_parameters(self._estimates.under_equality(), self._coefficients.labels)
        test = replace(self, _coefficients=under_null)._test_of_zero(
            differences @ self._coefficients.centres, differences, range(len(self))
        )
        null = f"the {self._kind} is the same for every {self._by}"
        about = self._about.derived("Test of equality")
        return TestResult.of(about, null, test.statistic, test.pvalue, nobs=self.nobs, df=test.df)

    def _own_facts(self) -> Facts:
        test = self.equality
        if np.isnan(test.statistic):
            return (("Equality", "no test: the groups' covariance is singular"),)
        if not test.df:
            return (("Equality", "no test: the estimates cannot differ"),)
        pvalue = describe_pvalue(test.pvalue)
        return (
            ("Equality", f"χ² = {test.statistic:.4g} on {test.df} degrees of freedom ({pvalue})"),
        )

    def _statistics(self) -> dict[str, Any]:
        test = self.equality
        return {
            **super()._statistics(),
            "Equality p-value": f"{test.pvalue:.3f}" if test.df else None,
        }

    def _table(self) -> pd.DataFrame:
        table = self.tidy().assign(rows=self.counts.to_numpy())
        return table.reset_index(allow_duplicates=True)

    def _rows_for_table(self) -> pd.DataFrame:
        return self.tidy().set_axis([f"{self._label}, {group}" for group in self._descriptions()])

    def plot(self, ax: Any = None, *, level: float = 0.95, **line: Any) -> Any:
        """Draw each group's estimate with its pointwise confidence interval.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.
        level : float
            The confidence level.
        **line
            ``label``, ``color`` and matplotlib's other options for the dots.

        Returns
        -------
        matplotlib axes
        """
        (ax,) = plots.panels(ax)
        table, levels = self.tidy(level), tuple(map(", ".join, self._cells()))
        places = np.arange(float(len(self)))
        variable = Variable(self._by, 0, len(self) - 1, 0, places, levels)
        labels = line.pop("label", "estimate"), f"{100 * level:g}% confidence interval"
        limits = table["lower"].to_numpy(), table["upper"].to_numpy()
        plots.draw_curve(ax, variable, places, table["estimate"].to_numpy(), limits, labels, **line)
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.set_xlim(-0.5, len(self) - 0.5)
        if sum(map(len, levels)) > 50:
            ax.tick_params(axis="x", labelrotation=90)
        quantity = f"{self._kind} on {self._about.outcome}: {self._label}"
        plots.finish(ax, variable, places, textwrap.fill(quantity, 36))
        return ax
