"""The result of a test."""

from dataclasses import dataclass, replace
from math import isnan
from typing import Any, Self

from ..inference.reference_laws import chi_square_tail
from ..quasi_bayes.overidentification import ChiSquare
from .report import About, Facts, Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TestResult(Result):
    """A test of a hypothesis.

    Attributes
    ----------
    statistic : float
        The test statistic. Large values count against the null.
    pvalue : float
        Its p-value.
    null : str
        The hypothesis in words.
    df : float or None
        The degrees of freedom, where the statistic is compared with a χ² distribution.
    bandwidth : dict or None
        A kernel test's bandwidths, by variable, on the scale from 0 to 1.
    parts : dict or None
        Two more p-values, if `parametric_test` gives a polynomial one under 0.1 and the controls'
        form may be wrong. ``"curve"`` tests the polynomial with that form left free, and
        ``"controls"`` tests that form.
    nobs : int
        The number of rows used.
    """

    __test__ = False  # pytest would collect this class by its name

    statistic: float
    pvalue: float
    null: str
    df: float | None = None
    bandwidth: dict[str, float] | None = None
    parts: dict[str, float] | None = None

    @classmethod
    def of(cls, about: About, null: str, statistic: float, pvalue: float, **rest: Any) -> Self:
        """Build the result, with the verdict at 5% as its first note. For internal use."""
        verdict = "reject" if pvalue < 0.05 else "do not reject"
        note = f"At the 5% level, the data {verdict} the hypothesis that {null}."
        if isnan(pvalue):
            note = "There is no test, as the estimates' covariance is singular or unknown."
        about = replace(about, notes=(note, *about.notes))
        return cls(
            _about=about, null=null, statistic=float(statistic), pvalue=float(pvalue), **rest
        )

    def _facts(self) -> Facts:
        facts = [*super()._facts(), ("Null", self.null), ("Statistic", f"{self.statistic:.4g}")]
        if self.df is not None:
            facts.append(("Degrees of freedom", f"{round(self.df, 1):g}"))
        return (*facts, ("p-value", f"{self.pvalue:.4g}"))


def chi_square_result(fit: About, nobs: int, title: str, null: str, test: ChiSquare) -> TestResult:
    """Return the result of a χ² test that was computed from a fit."""
    about, pvalue = fit.derived(title), chi_square_tail(*test)
    return TestResult.of(about, null, test.statistic, pvalue, nobs=nobs, df=test.df)
