"""Results that are a vector of parameters."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._checks import fraction
from .._types import Floats
from ..inference.reference_laws import normal_quantile
from .tables import Tabulated


@dataclass(frozen=True, eq=False)
class Coefficients:
    labels: tuple[str, ...] = ()
    estimates: Floats = field(default_factory=lambda: np.empty(0))
    covariance: Floats = field(default_factory=lambda: np.empty((0, 0)))
    kind: str = "robust"
    df: int | None = None  # of Student's t, where that takes the place of the normal law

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
    params, std_errors, pvalues : Series
    cov : DataFrame
    """

    _coefficients: Coefficients = field(default_factory=Coefficients)

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, list(self._coefficients.labels), float, name, copy=True)

    @property
    def params(self) -> pd.Series:
        return self._series(self._coefficients.estimates, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        variances = np.maximum(np.diag(self._coefficients.covariance), 0)
        return self._series(np.sqrt(variances), "std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values. A parameter that is fixed by normalisation has NaN."""
        return self._series(list(map(self._coefficients.pvalue, self._ratios())), "pvalue")

    def _ratios(self) -> pd.Series:
        return self.params / self.std_errors.where(self.std_errors > 0)

    @property
    def cov(self) -> pd.DataFrame:
        labels = list(self._coefficients.labels)
        return pd.DataFrame(self._coefficients.covariance, labels, labels, copy=True)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals: the columns ``lower`` and ``upper``, a row for each
        parameter."""
        half = self._coefficients.critical(fraction("level", level)) * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return estimates, standard errors, z statistics, p-values and intervals in one frame."""
        columns = [self.params, self.std_errors, self._ratios().rename("statistic"), self.pvalues]
        return pd.concat([*columns, self.conf_int(level)], axis=1)

    def _table(self) -> pd.DataFrame | None:
        return self.tidy() if self._coefficients.labels else None

    def _rows_for_table(self) -> pd.DataFrame:
        return self.tidy()

    def _covariance_kind(self) -> str:
        return self._coefficients.kind
