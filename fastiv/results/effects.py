"""Estimates that are computed from a fit, and their sums and multiples."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._checks import finite, fraction, positive
from .._errors import FastIVError
from ..inference.effects.estimates import Estimates
from .parameters import Coefficients, ParameterResult
from .report import About
from .tables import Tabulated

COMBINATION = "combination"
OTHER_ROWS = (
    "The averages are over different sets of rows, whose variation counts as independent. If the "
    "sets overlap, that overstates the standard error: use by=, or rows='fixed'."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Combinable(Tabulated):
    """Estimates that can be added to others from the same fit, and multiplied by a number."""

    _estimates: Estimates
    _label: str  # its row in a table
    _kind: str  # of estimate

    _has_groups: ClassVar[bool] = False
    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    @abstractmethod
    def _like(self, estimates: Estimates, label: str, about: About) -> Self:
        """Return a result of this kind for other estimates."""

    @abstractmethod
    def _operand(self, other: "Combinable") -> Estimates:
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
            if not other:  # as at the start of sum()
                return self
            return self._combination(shifted, f"{self._in_brackets()} {word} {other:g}")
        if not isinstance(other, Combinable):
            return NotImplemented
        if other._has_groups and not self._has_groups:
            return NotImplemented  # the other's reflected operation applies to each group
        added = self._operand(other).combined(sign * np.eye(len(self._estimates.values)))
        label = f"{self._in_brackets()} {word} {other._in_brackets()}"
        total, notes = self._estimates + added, other._about.notes
        return self._combination(
            total, label, (*notes, OTHER_ROWS) if len(total.loadings) > 1 else notes
        )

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


def as_parameters(estimates: Estimates, labels: Any) -> Coefficients:
    fit = estimates.fit
    return Coefficients(
        labels, estimates.values, estimates.covariance, fit.kind, fit.df, estimates.restricted
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionalResult(Combinable):
    """One number computed from a fit, such as an average marginal effect or a contrast.

    Those from one fit can be added, subtracted, and multiplied or divided by a number. The
    standard error of a sum allows for their covariance.

    Attributes
    ----------
    estimate : float
        The point estimate.
    std_error : float
        Its standard error.
    nobs : int
        The number of rows that were averaged over, or for a contrast those of the fit.
    """

    estimate: float
    std_error: float

    @classmethod
    def of(cls, estimates: Estimates, *, nobs: int, about: About, label: str, kind: str) -> Self:
        """Build the result from a single estimate. For internal use."""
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

    def _operand(self, other: Combinable) -> Estimates:
        return other._estimates

    def _as_parameter(self) -> ParameterResult:
        coefficients = as_parameters(self._estimates, (self._label,))
        return ParameterResult(nobs=self.nobs, _about=self._about, _coefficients=coefficients)

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of the hypothesis that the true value is zero."""
        return float(self._as_parameter().pvalues.iloc[0])

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return the confidence interval's lower and upper limit.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        coefficients = as_parameters(self._estimates, (self._label,))
        lower, upper = coefficients.intervals(fraction("level", level))
        return float(lower[0]), float(upper[0])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimate, its standard error, statistic, p-value and interval, in one row.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        return self._as_parameter().tidy(level)

    def worst_case_bias(self, b: float) -> float:
        """Return the largest bias that invalid instruments could cause (Deaner 2019, §2.3).

        Parameters
        ----------
        b : float
            The root mean square of E[u | w], in the outcome's units. Valid instruments have zero.
        """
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
