"""The result of `oliva`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Floats
from ...bases.design import Design
from ...bases.families import Basis
from ...diagnostics.oliva_identification import Identification
from ...results.domain import Domain
from ...results.hypothesis import TestResult
from ...results.parameters import ParameterResult
from ...results.report import About


@dataclass(frozen=True, eq=False)
class Functions:
    """Some functions on one basis, which can be evaluated at points."""

    domain: Domain
    design: Design
    coefficients: Floats  # a column for each function

    def __call__(self, points: Any) -> Floats:
        columns = self.domain.read(points)
        self.domain.warn_outside(columns)
        return np.column_stack([self.design.values(columns, c) for c in self.coefficients.T])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OlivaResult(ParameterResult):
    """The optimal linear IV approximation to g, with β in `params`.

    Attributes
    ----------
    basis : basis or dict of bases
        The regressors' basis, in a form that can be passed back.
    instrument_basis : basis or dict of bases
        The instruments' basis, likewise.
    penalty : float
        The Tikhonov regularisation parameter λ for the instrument ĥ.
    curve_penalty : float
        That for the curve ĝ.
    comparison : DataFrame
        The estimate beside ordinary and two-stage least squares.
    identification : TestResult or None
        The χ² test of (7), that E[h | x] = x. It is conservative, as h is fitted to that. With
        several regressors it is the worst one's, with Bonferroni's correction. It is None with
        `importance`, or for a binary x, where some h always exists.
    """

    basis: Basis
    instrument_basis: Basis
    penalty: float
    curve_penalty: float
    comparison: pd.DataFrame
    identification: TestResult | None
    _curve: Functions
    _instrument: Functions

    def curve(self, points: Any) -> Floats:
        """Evaluate the estimate ĝ of the structural function, with the controls at their means.

        Parameters
        ----------
        points : array, dict or frame
            Values of the bracket's regressors.

        Returns
        -------
        array
            A value for each point.
        """
        return self._curve(points)[:, 0]

    def instrument(self, points: Any) -> Floats:
        """Evaluate the estimated instrument ĥ, with the controls at their means.

        Parameters
        ----------
        points : array, dict or frame
            Values of the instruments.

        Returns
        -------
        array
            A value for each point. With several regressors in the bracket, a column for each.
        """
        values = self._instrument(points)
        return values[:, 0] if values.shape[1] == 1 else values

    def _table(self) -> pd.DataFrame:
        return self.tidy().join(self.comparison[["ols", "2sls"]])


def identification_result(
    about: About, nobs: int, tests: list[Identification]
) -> TestResult | None:
    if not tests:
        return None
    worst = min(tests, key=lambda test: test.pvalue)
    return TestResult.of(
        about.derived("Test of regular identification"),
        f"some function h of the instruments has E[h | {worst.name}] = {worst.name}",
        worst.statistic,
        min(len(tests) * worst.pvalue, 1),
        nobs=nobs,
        df=worst.df,
    )
