"""The results of the series estimators: a curve with its bases and its diagnostics."""

from dataclasses import dataclass

from ..bases.families import Basis
from ..inference.reference_laws import describe_pvalue
from ..quasi_bayes.estimate import FitStatistics
from ..quasi_bayes.overidentification import ChiSquare
from .curve import CurveResult
from .hypothesis import TestResult, chi_square_result
from .report import Facts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesCurve(CurveResult):
    """A curve that is expanded in a basis.

    Attributes
    ----------
    basis : basis
        The basis for g that was used, in a form that can be passed back.
    instrument_basis : basis
        That for the instruments, likewise.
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

    `effective_parameters`, `overidentification` and `linearity` are None if a given basis or
    penalty took the prior's place.
    """

    _fit_statistics: FitStatistics | None

    @property
    def effective_parameters(self) -> float | None:
        """The curve's effective degrees of freedom. A straight line has two."""
        statistics = self._fit_statistics
        return statistics.effective_parameters if statistics else None

    @property
    def overidentification(self) -> TestResult | None:
        """The J test that some smooth curve meets all the moment conditions.

        It allows for all the bias that the prior expects, so it is conservative. `validity_test`
        has more power. It is None if there are no overidentifying restrictions.
        """
        statistics = self._fit_statistics
        if statistics is None or statistics.overidentification is None:
            return None
        null = "some smooth curve meets all the moment conditions"
        return self._test("Test of overidentification", null, statistics.overidentification)

    @property
    def linearity(self) -> TestResult | None:
        """The J test that a straight line, or a plane with no interaction, meets all the moments.

        It is None if a line is just identified, or if g can only be linear, as in a binary x.
        """
        statistics = self._fit_statistics
        if statistics is None or statistics.linearity is None:
            return None
        null = f"g is linear in {' and '.join(statistics.smooth_variables)}"
        null += ", with no interaction" if statistics.has_interactions else ""
        return self._test("Test of linearity", null, statistics.linearity)

    def _has_mean_slopes(self) -> bool:
        is_under_prior = self._fit_statistics is not None and self._expansion.means is not None
        return super()._has_mean_slopes() or (is_under_prior and self._lines is not None)

    def _test(self, title: str, null: str, test: ChiSquare) -> TestResult:
        return chi_square_result(self._about, self.nobs, title, null, test)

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
