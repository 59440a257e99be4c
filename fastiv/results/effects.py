"""Estimates that are computed from a fit: one number, or one for each group."""

import textwrap
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import finite, fraction, positive
from .._errors import FastIVError
from .._types import Floats
from ..inference.effects.estimates import Estimates
from ..inference.reference_laws import describe_pvalue
from ..rows.categories import level_label
from . import plots
from .hypothesis import TestResult
from .parameters import Coefficients, ParameterResult
from .report import About, Facts
from .tables import Tabulated
from .variable import Variable

COMBINATION = "combination"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Combinable(Tabulated):
    """Estimates that can be added to others from the same fit, and multiplied by a number."""

    _estimates: Estimates
    _label: str  # its row in a table
    _kind: str  # of estimate

    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    @abstractmethod
    def _like(self, estimates: Estimates, label: str, about: About) -> Self:
        """Return a result of this kind for other estimates."""

    @abstractmethod
    def _operand(self, other: "_Combinable") -> Estimates:
        """Return another result's estimates, with one for each of this one's."""

    def _combination(self, estimates: Estimates, label: str, notes: tuple[str, ...] = ()) -> Self:
        every_note = tuple(dict.fromkeys((*self._about.notes, *notes)))
        return self._like(
            estimates, label, replace(self._about, title=f"Estimate of {label}", notes=every_note)
        )

    def _in_brackets(self) -> str:
        return f"({self._label})" if " " in self._label else self._label

    def _scaled(self, factor: float) -> Estimates:
        return self._estimates.combined(factor * np.eye(len(self._estimates.values)))

    def _plus(self, other: Any, sign: float) -> Self:
        word = "+" if sign > 0 else "-"
        if isinstance(other, Real):
            shifted = self._estimates.shifted(sign * finite("The number", other))
            return (
                self._combination(shifted, f"{self._in_brackets()} {word} {other:g}")
                if other
                else self
            )
        if not isinstance(other, _Combinable):
            return NotImplemented
        if isinstance(other, GroupEffects) and not isinstance(self, GroupEffects):
            return (sign * other)._plus(self, 1)  # type: ignore[return-value]
        added = self._operand(other).combined(sign * np.eye(len(self._estimates.values)))
        label = f"{self._in_brackets()} {word} {other._in_brackets()}"
        return self._combination(self._estimates + added, label, other._about.notes)

    def __add__(self, other: Any) -> Self:
        return self._plus(other, 1)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Self:
        return self._plus(other, -1)

    def __rsub__(self, other: Any) -> Self:
        return (-self)._plus(other, 1)

    def __neg__(self) -> Self:
        return self._combination(self._scaled(-1), f"-{self._in_brackets()}")

    def __mul__(self, factor: Any) -> Self:
        if not isinstance(factor, Real):
            return NotImplemented
        scaled = self._scaled(finite("The factor", factor))
        return self._combination(scaled, f"{factor:g} × {self._in_brackets()}")

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Self:
        if not isinstance(divisor, Real):
            return NotImplemented
        scaled = self._scaled(1 / finite("The divisor", divisor))
        return self._combination(scaled, f"{self._in_brackets()} / {divisor:g}")

    def _statistics(self) -> dict[str, Any]:
        return {**super()._statistics(), "Estimate": self._kind}

    def _covariance_kind(self) -> str:
        return self._estimates.fit.kind


def _as_parameters(estimates: Estimates, labels: Any) -> Coefficients:
    fit = estimates.fit
    return Coefficients(labels, estimates.values, estimates.covariance, fit.kind, fit.df)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionalResult(_Combinable):
    """One number computed from a fit.

    Those from one fit can be added, subtracted, and multiplied or divided by a number.

    Attributes
    ----------
    estimate, std_error, pvalue : float
    nobs : int
        The rows that were averaged over.
    """

    estimate: float
    std_error: float

    @classmethod
    def of(cls, estimates: Estimates, *, nobs: int, about: About, label: str, kind: str) -> Self:
        return cls(
            nobs=nobs,
            estimate=float(estimates.values[0]),
            std_error=float(np.sqrt(np.maximum(estimates.covariance[0, 0], 0))),
            _about=about,
            _estimates=estimates,
            _label=label,
            _kind=kind,
        )

    def _like(self, estimates: Estimates, label: str, about: About) -> Self:
        return self.of(estimates, nobs=self.nobs, about=about, label=label, kind=COMBINATION)

    def _operand(self, other: _Combinable) -> Estimates:
        return other._estimates

    def _as_parameter(self) -> ParameterResult:
        coefficients = _as_parameters(self._estimates, (self._label,))
        return ParameterResult(nobs=self.nobs, _about=self._about, _coefficients=coefficients)

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of the hypothesis that the true value is zero."""
        return float(self._as_parameter().pvalues.iloc[0])

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return the confidence interval's lower and upper limit."""
        critical = Coefficients(df=self._estimates.fit.df).critical(fraction("level", level))
        return self.estimate - critical * self.std_error, self.estimate + critical * self.std_error

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimate, its standard error, statistic, p-value and interval, in one row."""
        return self._as_parameter().tidy(level)

    def worst_case_bias(self, b: float) -> float:
        """Return the largest bias if E[u | w] is not zero but has root mean square `b` (Deaner
        2019)."""
        sensitivity = self._estimates.fit.sensitivity
        if sensitivity is None:
            raise FastIVError(
                "The worst-case bias needs an estimator that is linear in the outcome and assumes "
                "E[u | w] = 0, such as sieve_iv."
            )
        return positive("b", b, or_zero=True) * sensitivity.of(self._estimates.directions[0])

    def _table(self) -> pd.DataFrame:
        row = (self.estimate, self.std_error, *self.conf_int())
        return pd.DataFrame([row], columns=["estimate", "std_error", "lower", "upper"])

    def _rows_for_table(self) -> pd.DataFrame:
        return self.tidy()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupEffects(_Combinable, ParameterResult):
    """An estimate for each group. The parameters are indexed by the groups' levels.

    ``result[level]`` is one group's estimate, so ``result[b] - result[a]`` is a difference with its
    standard error.

    Attributes
    ----------
    params, std_errors, pvalues, cov
    counts : Series
        The rows in each group.
    """

    counts: pd.Series

    @classmethod
    def of(
        cls, estimates: Estimates, counts: pd.Series, *, about: About, label: str, kind: str
    ) -> Self:
        return cls(
            nobs=int(counts.sum()),
            counts=counts,
            _about=about,
            _coefficients=_as_parameters(estimates, counts.index.copy()),
            _estimates=estimates,
            _label=label,
            _kind=kind,
        )

    def _like(self, estimates: Estimates, label: str, about: About) -> Self:
        about = replace(about, title=f"{about.title}, by {self._by}")
        return self.of(estimates, self.counts, about=about, label=label, kind=COMBINATION)

    def _operand(self, other: _Combinable) -> Estimates:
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
        if level not in (levels := list(self)):
            raise KeyError(f"{self._by} has no level {level!r} in these rows, only {levels[:12]}.")
        place = levels.index(level)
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
        """The Wald test that all the groups have the same true value."""
        differences: Floats = np.diff(np.eye(len(self)), axis=0)
        test = self._test_of_zero(
            differences @ self._estimates.values, differences, range(len(self))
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
        """Draw each group's estimate with its pointwise confidence interval. Returns the axes.

        `line` holds ``label``, ``color`` and matplotlib's other options for the dots.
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
