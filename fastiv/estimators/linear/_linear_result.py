"""The result of `linear_iv`."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import pandas as pd

from ..._checks import fraction
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Floats
from ...diagnostics.checks import is_weak
from ...inference.effects.estimates import FittedCoefficients
from ...inference.effects.predictors import Predictor
from ...results.headline import fold_dummies
from ...results.hypothesis import TestResult
from ...results.model import ModelResult
from ...results.report import Facts
from ...rows.blocks import Block
from ...rows.readers import Reader
from ._anderson_rubin import ReducedForm, VarianceRatio
from ._wild import WildBootstrap


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearResult(ModelResult):
    """The coefficients of a linear model, with its instruments' diagnostics.

    Attributes
    ----------
    effective_f : Series
        The excluded instruments' strength under the fit's own covariance.
    overidentification : TestResult or None
        Hansen's J, or Sargan's statistic with ``cov="classical"``; for LIML, from its own
        residuals. None when the model is just identified, with a ridge, or when the moments'
        covariance is singular. If a category has over 200 levels, a test for many instruments takes
        the place of Hansen's. UJIVE has none.
    """

    overidentification: TestResult | None
    _reduced_form: ReducedForm | VarianceRatio | str
    _wild: WildBootstrap | None
    _reader: Reader
    _mean_outcome: float  # the prediction at the terms' means
    _binary: dict[str, Floats]  # the two values of each such regressor
    _rows_by_default: ClassVar[str] = "fixed"

    @cached_property
    def first_stage_f(self) -> pd.Series:
        """The classical F statistic of the excluded instruments, for each endogenous regressor."""
        return pd.Series(dict(self._about.strength.classical), dtype=float, name="first_stage_f")

    @property
    @entry_point
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the wild bootstrap where the fit has one."""
        pvalues = super().pvalues
        if self._wild is None:
            return pvalues
        own = [self._wild.pvalue(j) if j in self._wild.tests else p for j, p in enumerate(pvalues)]
        return self._series(own, "pvalue")

    @entry_point
    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return a confidence interval for each coefficient.

        The wild bootstrap's holds the values around the estimate that its test does not reject.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, with a row for each coefficient.
        """
        intervals = super().conf_int(level)
        if self._wild is None:
            return intervals
        ends = intervals.to_numpy(copy=True)
        for place in self._wild.tests:
            ends[place] = self._wild.interval(place, level)
        return pd.DataFrame(ends, intervals.index, intervals.columns)

    def _own_facts(self) -> Facts:
        """Show the 95% Anderson–Rubin set, if the instruments are weak and it is quickly found."""
        strength, form = self._about.strength, self._reduced_form
        is_wanted = is_weak(strength) or strength.effective_clusters
        if not is_wanted or isinstance(form, str) or not form.is_quick or form.is_singular:
            return ()
        pieces = (f"{low:.4g} to {high:.4g}" for low, high in self.anderson_rubin().to_numpy())
        return (("Anderson–Rubin 95% set", ", and ".join(pieces) or "empty"),)

    def _headline_table(self) -> pd.DataFrame:
        table, endogenous = self.tidy(), self.first_stage_f.index
        return table.loc[endogenous] if len(endogenous) else table

    def _data_reader(self) -> Reader:
        return self._reader

    def _predictor(self) -> Predictor:
        return self._linear_predictor()

    def _all_coefficients(self) -> FittedCoefficients:
        table, own = self._coefficients, slice(len(self.params) - self._controls.size, None)
        estimates, covariance = table.estimates[own], table.covariance[own, own]
        sensitivity = self._linearisation.sensitivity
        return FittedCoefficients(estimates, covariance, table.kind, table.df, sensitivity)

    def _fitted(self, block: Block) -> Floats:
        return self._mean_outcome + self._linear_part(block)

    def _discrete(self) -> dict[str, Floats]:
        return self._binary

    def _level_of_effects(self) -> float:
        """Return the intercept, so that the terms and the effects add up to the prediction."""
        terms, slopes = self._controls, self._linear_predictor().coefficients
        return self._mean_outcome - float((terms.offsets + terms.means) @ terms.on_design(slopes))

    def _tail(self) -> list[str | pd.DataFrame]:
        """Collapse a categorical control's dummies to one line, unless no other rows remain."""
        table, folded = fold_dummies(self.tidy(), shown=self.first_stage_f.index)
        if not len(table.index.drop("Intercept", errors="ignore")):
            return super()._tail()
        return [table, *folded, *self._about.notes]

    @entry_point
    def anderson_rubin(self, level: float = 0.95) -> pd.DataFrame:
        """Return the weak-instrument-robust confidence set for the one endogenous slope.

        It has each β for which the instruments are insignificant in the regression of y − βx, by a
        Wald test with the fit's kind of covariance and an F's small-sample critical value. A robust
        covariance is taken under the null, from y − βx with only the controls partialled out.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, with a row for each piece. Weak instruments give
            infinite ends. No rows mean that the instruments reject every slope.

        Raises
        ------
        FastIVError
            If the fit has no such set, as with several endogenous regressors, too few clusters or
            an exact fit.

        Examples
        --------
        >>> data = fi.simulate.hermite(5_000, dgp=1, rng=0).data  # the slope is 1
        >>> fi.linear_iv("y ~ [x ~ w]", data).anderson_rubin().round(0).values.tolist()
        [[1.0, 1.0]]
        """
        level = fraction("level", level)
        if isinstance(self._reduced_form, str):
            raise FastIVError(self._reduced_form)
        return self._reduced_form.accepted(level)
