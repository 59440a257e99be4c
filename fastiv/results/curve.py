"""The result of a nonparametric fit: a function, with controls, prediction and functionals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._config import entry_point
from .._errors import FastIVError, warn
from .._types import Data, Floats
from ..bases.axis import Axis
from ..bases.families import Basis
from ..bases.linear_terms import NOTHING, Linear
from ..diagnostics.checks import DERIVED
from ..diagnostics.straight_lines import METHODS
from ..inference.functionals import Linearisation, average
from ..rows.blocks import Block, Layout
from ..rows.sample import Sample, open_sample
from ..solvers.whitening import standard_errors
from .fixed_effects import FixedEffects
from .function import FunctionResult
from .headline import fold_dummies, for_table
from .parameters import ParameterResult
from .reporting import check_and_report
from .scalars import FunctionalResult
from .tables import COLUMNS


class _AbsentTuning:
    """Every curve can be asked for any method's tuning, and gives None for another method's."""

    basis: Basis | None = None
    instrument_basis: Basis | None = None
    penalty: float | None = None
    bandwidth: Any = None
    alpha: float | None = None
    iterations: int | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurveResult(FunctionResult, ParameterResult, _AbsentTuning):
    """An estimate of g, with the coefficients of any linear terms.

    Attributes
    ----------
    nobs : int
    params, std_errors, pvalues, cov
        For the linear terms.
    """

    _layout: Layout
    _controls: Linear = NOTHING
    _effects: FixedEffects | None = None
    _linearisation: Linearisation | None = None
    _caveats: tuple[str, ...] = ()  # notes that also hold for a number derived from the curve

    @property
    def comparison(self) -> pd.DataFrame | None:
        """The 2SLS and OLS lines, with the controls at their means; None for a curve that is not
        one of y on x."""
        if self._lines is None:
            return None
        lines = self._lines
        labels = [
            name if code is None else f"{name}[{self._domain.variable(name).label(code)}]"
            for name, code in lines.terms
        ]
        rows = np.vstack([lines.level - lines.means @ lines.slopes, lines.slopes])
        return pd.DataFrame(rows, ["Intercept", *labels], list(METHODS))

    def _lead(self) -> list[str | pd.DataFrame]:
        return [*super()._lead(), *self._lines_text()]

    def _lines_text(self) -> list[str]:
        if (lines := self.comparison) is None:
            return []
        slopes = (
            f"{name} {_slope(own['2sls'])} by 2SLS and {_slope(own['ols'])} by OLS"
            for name, own in lines.iloc[1:13].iterrows()
        )
        return [f"A straight line's slope: {'; '.join(slopes)}."]

    def _tail(self) -> list[str | pd.DataFrame]:
        table, folded = fold_dummies(self.tidy())
        return [*self._about.notes, *([] if table.empty else [table]), *folded]

    def _rows_for_table(self) -> pd.DataFrame:
        parts = [for_table(variable, table) for variable, table in self._headlines()]
        rows = [part.set_axis(COLUMNS, axis=1) for part in (*parts, self.tidy()) if len(part)]
        return pd.concat(rows) if rows else self.tidy()

    def _columns(self, data: Data, names: tuple[str, ...]) -> dict[str, Floats]:
        assert self._domain.reader is not None
        return self._domain.reader.columns(data, names)

    def _inputs(self) -> tuple[str, ...]:
        return self._domain.names + self._controls.names

    def _factors(self, data: Data) -> tuple[str, ...]:
        """Return the absorbed factors, unless `data` has none of them."""
        names, reader = tuple(self._layout.absorbed), self._domain.reader
        if reader and any(reader.has(data, (name,)) for name in names):
            return names
        in_index = set(getattr(getattr(data, "index", None), "names", ()))
        if any(in_index.intersection(columns) for columns in self._layout.absorbed.values()):
            warn("The absorbed factors are in the index, so they are left out. Use reset_index().")
        return ()

    def _predicted(self, block: Block) -> Floats:
        if self._effects is None or not self._effects.values.keys() <= block.columns.keys():
            return self._fitted(block)
        return self._fitted(block) + self._effects.at(block)

    def _fitted(self, block: Block) -> Floats:
        self._domain.warn_outside(block.columns)
        return self._values(block.columns, 0, "") + self._linear_part(block)

    def _response(self, block: Block) -> Floats:
        return block[self._layout.outcome]

    def _linear_part(self, block: Block) -> Floats | float:
        controls = self._controls
        if not controls.size:
            return 0.0
        for source in controls.design.sources:
            if isinstance(source, Axis) and source.values is not None:
                source.check_discrete(block[source.name])
        slopes = controls.on_design(self._coefficients.estimates[-controls.size :])
        return controls.design.dot(block, slopes) - controls.means @ slopes

    def _on_complete_rows(self, columns: dict[str, Floats], function: Any) -> Floats:
        block = Block(columns)
        complete, result = block.usable(), np.full(len(block), np.nan)
        if complete.any():
            result[complete] = function(block if complete.all() else block.take(complete))
        return result

    @entry_point
    def predict(self, data: Data) -> Floats:
        """Return g plus the linear terms for each row of `data`, or NaN where one of them is
        missing.

        Absorbed effects are added if `data` has their columns, and are otherwise at their mean.
        """
        columns = self._columns(data, self._inputs() + self._factors(data))
        return self._on_complete_rows(columns, self._predicted)

    @entry_point
    def residuals(self, data: Data) -> Floats:
        """Return the outcome minus its prediction, for each row of `data`."""
        outcome = self._layout.outcome
        columns = self._columns(data, (outcome, *self._inputs(), *self._layout.absorbed))
        return self._on_complete_rows(
            columns, lambda block: self._response(block) - self._predicted(block)
        )

    @entry_point
    def average_derivative(self, data: Data, wrt: str | int | None = None) -> FunctionalResult:
        """Estimate the average marginal effect: the mean of g′ over the rows of `data`. It uses the
        fit's weights and clusters.

        Under the prior, a discrete regressor's slope is the change to its next value, and that at a
        mass point is the mean one over the nearest rows.

        For a local fit, it is the mean given the exogenous variable (Horowitz 2011, (5.3)).
        """
        name = self._domain.variable(wrt).name
        return self._average(f"Average derivative in {name}", data, 1.0, 1, name)

    @entry_point
    def contrast(self, a: Any, b: Any) -> FunctionalResult:
        """Estimate g(b) − g(a), the causal effect of moving the regressors from `a` to `b`."""
        start, end = self._domain.point("a", a), self._domain.point("b", b)
        found, features = self._band(end, 0, "", start), self._expansion.features
        sensitivity, linear = None, self._linearisation
        if linear and linear.sensitivity is not None:
            rows = self._rows(end, 0, "", features) - self._rows(start, 0, "", features)
            sensitivity = float(standard_errors(rows, linear.sensitivity)[0])
        label = self._domain.describe_move(start, end)
        return FunctionalResult(
            nobs=self.nobs,
            _about=self._about.derived(f"Effect of {label}", self._caveats),
            estimate=float(found["estimate"][0]),
            std_error=float(found["std_error"][0]),
            _sensitivity=sensitivity,
            _label=label,
            _kind="contrast",
            _covariance=self._covariance_kind(),
        )

    @entry_point
    def functional(self, data: Data, weight: str | float | Callable[..., Any]) -> FunctionalResult:
        """The mean of v × g over the rows of `data` (Deaner 2019, §2.3).

        Parameters
        ----------
        data : frame or Arrays
        weight : str, number or callable
            v: a column's name, a constant, or a function with one array argument for each
            regressor.
        """
        return self._average("Weighted mean of the curve", data, weight, 0, "")

    def _columns_to_average(self) -> tuple[str, ...]:
        """Return the fewest columns that a frame needs for an average of the curve."""
        return self._domain.names

    def _rows_to_average(self, sample: Sample) -> Sample:
        return sample

    def _average(
        self, title: str, data: Data, weight: Any, deriv: int, wrt: str
    ) -> FunctionalResult:
        layout, reader = self._layout, self._domain.reader
        if reader is None or not set(self._domain.names) <= set(layout.regressors):
            raise FastIVError("This curve's argument is not a column, so it cannot be averaged.")
        everything = (layout.outcome, *layout.regressors, *layout.instruments, *layout.controls)
        names = (*layout.with_multipliers(everything), *layout.absorbed)
        if not reader.has(data, names):
            names = self._columns_to_average()
        extra = (weight,) if isinstance(weight, str) and weight not in names else ()
        sample = self._rows_to_average(
            open_sample(layout, reader.source(data, names, extra), reader)
        )
        self._domain.warn_outside({n: np.array(sample.range(n)) for n in self._domain.names})
        found = average(
            sample,
            self._expansion,
            names=self._domain.names,
            weight=weight,
            deriv=deriv,
            wrt=wrt,
            linear=self._linearisation,
        )
        notes = self._caveats + (self._domain.variable(wrt).slope_notes if deriv else ())
        about = check_and_report(title, sample, DERIVED, notes=notes)
        return FunctionalResult(
            nobs=sample.nobs,
            _about=replace(self._about.derived(title, about.notes), sample=about.sample),
            _label=wrt or title,
            _kind="average derivative" if deriv else "weighted mean",
            _covariance=self._covariance_kind(),
            estimate=found.estimate,
            std_error=found.std_error,
            _sensitivity=found.sensitivity,
        )


def _slope(value: float) -> str:
    return "not identified" if np.isnan(value) else f"{value:.4g}"
