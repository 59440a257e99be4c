"""The result of `linear_iv`."""

from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from ..._checks import fraction
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Floats
from ...inference.effects.estimates import FittedCoefficients
from ...inference.effects.predictors import Predictor
from ...results.headline import fold_dummies
from ...results.hypothesis import TestResult
from ...results.model import ModelResult
from ...rows.blocks import Block
from ...rows.readers import Reader
from ._anderson_rubin import ReducedForm


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearResult(ModelResult):
    """A linear fit.

    Attributes
    ----------
    first_stage_f : Series
        The classical F of the excluded instruments, for each endogenous regressor.
    effective_f : Series
        Their strength under the fit's own covariance.
    overidentification : TestResult or None
        Hansen's J, or Sargan's statistic with ``cov="classical"``; for LIML, from its own
        residuals. None when the model is just identified, with a ridge, or when the moments'
        covariance is singular.
    """

    first_stage_f: pd.Series
    overidentification: TestResult | None
    _reduced_form: ReducedForm | str
    _reader: Reader
    _mean_outcome: float  # the prediction at the terms' means
    _binary: dict[str, Floats]  # the two values of each such regressor
    _rows_by_default: ClassVar[str] = "fixed"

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

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, with a row for each piece. Weak instruments give
            infinite ends. No rows mean that the instruments reject every slope.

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
