"""Results that are one number: a mean of a curve, or a test."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from .._checks import fraction, positive
from .._errors import FastIVError
from ..inference.reference_laws import normal_quantile
from .report import About, Facts, Result
from .tables import Tabulated, normal_rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionalResult(Tabulated):
    """One number computed from a curve.

    Attributes
    ----------
    estimate, std_error : float
    nobs : int
        The rows that were averaged over.
    """

    estimate: float
    std_error: float
    _sensitivity: float | None
    _label: str  # its row in a table
    _kind: str  # of estimate
    _covariance: str  # the kind that the fit has

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return the confidence interval's lower and upper limit."""
        half = normal_quantile(fraction("level", level)) * self.std_error
        return self.estimate - half, self.estimate + half

    def worst_case_bias(self, b: float) -> float:
        """Return the largest bias if E[u | w] is not zero but has root mean square `b` (Deaner
        2019)."""
        if self._sensitivity is None:
            raise FastIVError(
                "The worst-case bias needs an estimator that is linear in the outcome and assumes "
                "E[u | w] = 0, such as sieve_iv."
            )
        return positive("b", b, or_zero=True) * self._sensitivity

    def _table(self) -> pd.DataFrame:
        row = (self.estimate, self.std_error, *self.conf_int())
        return pd.DataFrame([row], columns=["estimate", "std_error", "lower", "upper"])

    def _rows_for_table(self) -> pd.DataFrame:
        return normal_rows([self._label], [self.estimate], [self.std_error])

    def _statistics(self) -> dict[str, Any]:
        return {**super()._statistics(), "Estimate": self._kind}

    def _covariance_kind(self) -> str:
        return self._covariance


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TestResult(Result):
    """A test of a hypothesis.

    Attributes
    ----------
    statistic, pvalue : float
    null : str
        The hypothesis in words.
    df : float or None
        The degrees of freedom, where the statistic is compared with a χ² distribution.
    bandwidth : dict or None
        For a kernel test, by variable, on the scale from 0 to 1.
    nobs : int
    """

    __test__ = False  # pytest would collect this class by its name

    statistic: float
    pvalue: float
    null: str
    df: float | None = None
    bandwidth: dict[str, float] | None = None

    @classmethod
    def of(
        cls, about: About, null: str, statistic: float, pvalue: float, **rest: Any
    ) -> "TestResult":
        verdict = "reject" if pvalue < 0.05 else "do not reject"
        note = f"At the 5% level, the data {verdict} the hypothesis that {null}."
        about = replace(about, notes=(note, *about.notes))
        return cls(
            _about=about, null=null, statistic=float(statistic), pvalue=float(pvalue), **rest
        )

    def _facts(self) -> Facts:
        facts = [*super()._facts(), ("Null", self.null), ("Statistic", f"{self.statistic:.4g}")]
        if self.df is not None:
            facts.append(("Degrees of freedom", f"{round(self.df, 1):g}"))
        return (*facts, ("p-value", f"{self.pvalue:.4g}"))
