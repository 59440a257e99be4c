"""Results that are a vector of parameters."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._checks import fraction
from .._errors import FastIVError
from .._types import Floats
from ..inference.effects.restrictions import Wald, read_restrictions, wald_test
from ..inference.effects.shapes import Restricted
from ..inference.reference_laws import normal_quantile
from .hypothesis import TestResult
from .tables import Tabulated


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Labelled estimates, with their covariance and the reference distribution of their ratios."""

    labels: Any = ()  # names, or an index of groups
    estimates: Floats = field(default_factory=lambda: np.empty(0))
    covariance: Floats = field(default_factory=lambda: np.empty((0, 0)))
    kind: str = "robust"  # of covariance
    df: int | None = None  # of Student's t, where that takes the place of the normal law
    restricted: Restricted | None = None  # for estimates from a curve under a shape restriction

    @property
    def centres(self) -> Floats:
        """The estimates that are asymptotically normal, on which tests and intervals rest."""
        return self.estimates if self.restricted is None else self.restricted.centres

    def intervals(self, level: float) -> tuple[Floats, Floats]:
        half = self.critical(level) * np.sqrt(np.maximum(np.diag(self.covariance), 0))
        if self.restricted is None:
            return self.estimates - half, self.estimates + half
        return self.restricted.intervals(self.estimates, half)

    def critical(self, level: float) -> float:
        if self.df is None:
            return normal_quantile(level)
        from scipy.special import stdtrit

        return float(stdtrit(self.df, 0.5 + level / 2))

    def pvalue(self, ratio: float) -> float:
        if self.df is None:
            return math.erfc(abs(ratio) / math.sqrt(2))
        from scipy.special import stdtr

        return float(2 * stdtr(self.df, -abs(ratio)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParameterResult(Tabulated):
    """Estimated parameters, with normal inference unless the summary says otherwise.

    Attributes
    ----------
    nobs : int
        The number of rows used.
    """

    _coefficients: Coefficients = field(default_factory=Coefficients)

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._index(), float, name, copy=True)

    def _index(self) -> Any:
        labels = self._coefficients.labels
        return labels.copy() if isinstance(labels, pd.Index) else list(labels)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._series(self._coefficients.estimates, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The estimates' standard errors, by name."""
        variances = np.maximum(np.diag(self._coefficients.covariance), 0)
        return self._series(np.sqrt(variances), "std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a true value of zero. One fixed by normalisation has NaN."""
        return self._series(list(map(self._coefficients.pvalue, self._ratios())), "pvalue")

    def _ratios(self) -> pd.Series:
        return self._coefficients.centres / self.std_errors.where(self.std_errors > 0)

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance matrix, with their names on both axes."""
        return pd.DataFrame(self._coefficients.covariance, self._index(), self._index(), copy=True)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return a confidence interval for each parameter.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, with a row for each parameter.
        """
        lower, upper = self._coefficients.intervals(fraction("level", level))
        return pd.DataFrame({"lower": lower, "upper": upper}, self._index())

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the table of estimates, with a row for each parameter.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``statistic`` (z or t), ``pvalue``, and the confidence
            interval's ``lower`` and ``upper``.
        """
        columns = [self.params, self.std_errors, self._ratios().rename("statistic"), self.pvalues]
        return pd.concat([*columns, self.conf_int(level)], axis=1)

    def wald(self, restrictions: str) -> "WaldResult":
        """Test equations in the parameters, and estimate each one's left side less its right.

        Parameters
        ----------
        restrictions : str
            Such as ``"a = 2 * b, c = 0"``; without ``=``, the right side is zero. Names are those
            in `params`, with backticks around one that is a number. Ratios, powers, ``exp``,
            ``log`` and ``sqrt`` are linearised by the delta method.

        Returns
        -------
        WaldResult

        Examples
        --------
        >>> data = fi.simulate.varying(20_000, rng=0).data  # y = x + 2xz + u
        >>> test = fi.linear_iv("y ~ z + [x + x:z ~ w + w:z]", data).wald("x:z = 2 * x")
        >>> test.df, bool(test.pvalue > 0.05), list(test.params.index)
        (1, True, ['x:z - 2 * x'])
        """
        own = self._coefficients
        labels, values, gradients = read_restrictions(restrictions, self._places(), own.centres)
        used = np.flatnonzero(gradients.any(axis=0))
        gradients = gradients[:, used]
        covariance = gradients @ own.covariance[np.ix_(used, used)] @ gradients.T
        test = self._test_of_zero(values, gradients, used)
        if np.isnan(test.statistic):
            raise FastIVError(
                "These restrictions have no test. They contradict one another, are more than the "
                "clusters can test, or name a parameter that has no standard error."
            )
        return WaldResult.of(
            self._about.derived("Wald test"),
            restrictions.strip(),
            test.statistic,
            test.pvalue,
            nobs=self.nobs,
            df=test.df,
            _coefficients=Coefficients(labels, values, covariance, own.kind, own.df),
        )

    def _test_of_zero(self, values: Floats, gradients: Floats, used: Any) -> Wald:
        """Test that some functions of the `used` parameters are zero."""
        own = self._coefficients
        covariance = own.covariance[np.ix_(used, used)]
        errors = np.sqrt(np.abs(covariance.diagonal()))
        rounding = np.abs(gradients) @ (1e-6 * errors + 1e-9 * np.abs(own.estimates[used]))
        return wald_test(values, gradients @ covariance @ gradients.T, rounding, own.df)

    def _places(self) -> dict[str, int]:
        """Return each name by which a restriction may call a parameter, with its place."""
        return {label: place for place, label in enumerate(self._coefficients.labels)}

    def _table(self) -> pd.DataFrame | None:
        return self.tidy() if len(self._coefficients.labels) else None

    def _rows_for_table(self) -> pd.DataFrame:
        return self.tidy()

    def _covariance_kind(self) -> str:
        return self._coefficients.kind


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WaldResult(TestResult, ParameterResult):
    """A Wald test. Its parameters are each equation's left side less its right side.

    Attributes
    ----------
    statistic : float
        The Wald statistic. If the fit uses Student's t, statistic / df is compared with an F
        distribution, and otherwise the statistic with a χ².
    pvalue : float
        Its p-value.
    null : str
        The restrictions, as they were given.
    df : int
        The number of linearly independent restrictions.
    nobs : int
        The number of rows used in the fit.
    """
