"""The results of the series estimators: a curve with its bases and its diagnostics."""

from dataclasses import dataclass

import pandas as pd

from .._errors import FastIVError
from ..bases.families import Basis
from ..inference.reference_laws import chi_square_tail, describe_pvalue
from ..quasi_bayes.estimate import FitStatistics
from ..quasi_bayes.overidentification import ChiSquare
from .curve import CurveResult
from .headline import with_intervals
from .hypothesis import TestResult
from .mean_slopes import describe_averages, mean_slopes, quarter_table
from .report import Facts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesCurve(CurveResult):
    """A curve that is expanded in a basis.

    Attributes
    ----------
    basis, instrument_basis
        The bases that were used, in a form that can be passed back.
    """

    basis: Basis
    instrument_basis: Basis


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SieveCurve(SeriesCurve):
    """A curve from series two-stage least squares.

    Attributes
    ----------
    penalty : float
        The weight of the roughness penalty.
    """

    penalty: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PosteriorCurve(SeriesCurve):
    """A curve from an estimator that by default has `smooth_iv`'s prior.

    Its three diagnostics are None if a given basis or penalty took the prior's place.
    """

    _fit_statistics: FitStatistics | None

    @property
    def effective_parameters(self) -> float | None:
        """The curve's effective degrees of freedom. A straight line has two."""
        statistics = self._fit_statistics
        return statistics.effective_parameters if statistics else None

    @property
    def overidentification(self) -> TestResult | None:
        """The J test that some smooth curve meets all the moments, or None if none is to spare.

        It allows for all the bias that the prior expects, so it is conservative. `validity_test`
        has more power.
        """
        statistics = self._fit_statistics
        if statistics is None or statistics.overidentification is None:
            return None
        null = "some smooth curve meets all the moment conditions"
        return self._test("Test of overidentification", null, statistics.overidentification)

    @property
    def linearity(self) -> TestResult | None:
        """The J test that a straight line, or a plane with no interaction, meets all the moments.

        It is None if a line leaves no moment to spare, or if no regressor can bend.
        """
        statistics = self._fit_statistics
        if statistics is None or statistics.linearity is None:
            return None
        null = f"g is linear in {' and '.join(statistics.smooth_variables)}"
        null += ", with no interaction" if statistics.has_interactions else ""
        return self._test("Test of linearity", null, statistics.linearity)

    @property
    def mean_slopes(self) -> pd.DataFrame | None:
        """The mean slope in each numeric regressor, over all the rows and across each quarter.

        The outer quarters stop 2.5% short of the ends, and other regressors are at their means. The
        average is that of the fitted rows, which `average_derivative` takes as a sample. It is None
        unless the curve is one of y on x under the prior, and has a value at those points.
        """
        if self._fit_statistics is None or self._lines is None or self._expansion.means is None:
            return None
        try:
            return mean_slopes(self._domain, self._expansion)
        except FastIVError:  # the fit has no value for some combination of discrete regressors
            return None

    def _lead(self) -> list[str | pd.DataFrame]:
        slopes = self.mean_slopes
        if slopes is None or slopes.empty:
            return super()._lead()
        variables = self._domain.variables
        parts: list[str | pd.DataFrame] = [describe_averages(slopes), *self._lines_text()]
        if len(variables) > 1:
            held = ", ".join(v.describe(float(f"{v.centre:.4g}")) for v in variables)
            parts.append(f"Each table moves one regressor, and holds the others at {held}.")
        for variable, table in self._headlines():
            quarters = quarter_table(slopes, variable.name)
            parts += [quarters] if len(quarters) > 1 else []
            parts.append(with_intervals(table.drop(columns="slope", level=0, errors="ignore")))
        return parts + [note for variable in variables for note in variable.slope_notes]

    def _test(self, title: str, null: str, test: ChiSquare) -> TestResult:
        about, pvalue = self._about.derived(title), chi_square_tail(*test)
        return TestResult.of(about, null, test.statistic, pvalue, nobs=self.nobs, df=test.df)

    def _own_facts(self) -> Facts:
        if self.effective_parameters is None:
            return ()
        return ("Effective parameters", f"{self.effective_parameters:.1f}"), *self._test_facts()

    def _test_facts(self) -> Facts:
        no_test = "no test: the curve meets every moment exactly"
        return (
            ("Overidentification", _describe(self.overidentification) or no_test),
            ("Linearity", _describe(self.linearity)),
        )


def _describe(test: TestResult | None) -> str:
    if test is None:
        return ""
    pvalue = describe_pvalue(test.pvalue)
    return f"J = {test.statistic:.1f} on {test.df:.1f} degrees of freedom ({pvalue})"
