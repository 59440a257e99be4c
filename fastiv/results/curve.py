"""The result of a nonparametric fit: a function, with controls, prediction and functionals."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._config import entry_point
from .._errors import FastIVError, warn
from .._types import Data, Floats
from ..bases.design import Design
from ..bases.families import Basis
from ..diagnostics.straight_lines import METHODS
from ..formulas.syntax.expressions import Expression
from ..inference.effects.estimates import Estimates, FittedCoefficients
from ..inference.effects.predictors import CurvePart, Predictor, SumOfParts
from ..inference.moves.recipes import Recipes, columns_of
from ..rows.blocks import Block
from ..rows.readers import Reader
from .averaging import Question, WeightedLevel, average
from .comparisons import Comparison
from .effects import FunctionalResult
from .function import FunctionResult
from .headline import AVERAGING_NOTE, fold_dummies, for_table, with_intervals
from .mean_slopes import averages_for_table, describe_averages, mean_slopes, of_groups, slope_table
from .model import ModelResult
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
class CurveResult(FunctionResult, ModelResult, _AbsentTuning):
    """An estimate of the function g. Its parameters are the coefficients of any linear terms.

    Attributes
    ----------
    nobs : int
        The number of rows used in the fit.
    basis, instrument_basis : basis or None
        A series estimator's bases, in a form that can be passed back.
    penalty, bandwidth, alpha, iterations
        The tuning that was used. Each is None if the method has no such thing.
    """

    _cross: Floats | None = None  # the covariance of the curve's coefficients with `params`

    @property
    def comparison(self) -> pd.DataFrame | None:
        """The straight lines that 2SLS and OLS fit, with the controls at their means.

        The columns ``2sls`` and ``ols`` hold the intercept and the slopes. It is None for a curve
        that is not one of y on x.
        """
        if self._lines is None:
            return None
        lines, variables = self._lines, {v.name: v for v in self._domain.regressors}

        def label(term: Any) -> str:
            names = [n if code is None else f"{n}[{variables[n].label(code)}]" for n, code in term]
            return names[0] if len(term) == 1 else ":".join(f"center({name})" for name in names)

        means = [0.0 if others else lines.means[first] for first, *others in lines.terms]
        rows = np.vstack([lines.level - means @ lines.slopes, lines.slopes])
        return pd.DataFrame(rows, ["Intercept", *map(label, lines.terms)], list(METHODS))

    @property
    def mean_slopes(self) -> pd.DataFrame | None:
        """The mean slope in each numeric regressor, with its standard error and 95% interval.

        It is given over all the rows, within each group of a discrete regressor, and across each
        quarter of the regressor, averaged over the others. The outer quarters stop 2.5% short of
        the ends. The rows count as fixed, where `average_derivative` takes them as a sample. It is
        None for one regressor, unless the curve is one of y on x under `smooth_iv`'s prior.
        """
        if not self._has_mean_slopes():
            return None
        try:
            return mean_slopes(self._domain, self._expansion, self._averages)
        except FastIVError:  # the fit has no value for some combination of discrete regressors
            return None

    def _headline_table(self) -> pd.DataFrame:
        """Return the mean slopes, or a lone discrete regressor's contrast from first to last."""
        slopes, (variable, *others) = self.mean_slopes, self._domain.variables
        if variable.values is not None and not others:
            first, last = variable.labelled(variable.values[[0, -1]])
            return self.contrast(first, last).tidy()[["estimate", "std_error", "lower", "upper"]]
        if slopes is None and self._averages is None:
            slopes = mean_slopes(self._domain, self._expansion, None)
        if slopes is None or slopes.empty:
            return super()._headline_table()
        return slopes.groupby(level="regressor", sort=False).head(1).droplevel("over")

    def _has_mean_slopes(self) -> bool:
        return self._averages is not None

    def _lead(self) -> list[str | pd.DataFrame]:
        slopes, variables = self.mean_slopes, self._domain.variables
        averaging = [AVERAGING_NOTE] if len(variables) > 1 else []
        if slopes is None or slopes.empty:
            return [*averaging, *super()._lead(), *self._lines_text(), *self._held_text()]
        is_group = of_groups(slopes)
        groups = (slope_table(slopes[is_group], v.name, "group") for v in variables)
        parts: list[str | pd.DataFrame] = [describe_averages(slopes), *self._held_text()]
        parts += [*(table for table in groups if len(table)), *self._lines_text(), *averaging]
        for variable, table in self._headlines():
            quarters = slope_table(slopes[~is_group], variable.name, variable.name)
            is_curved = variable.name not in self._layout.form.linear
            parts += [quarters] if len(quarters) > 1 and is_curved else []
            parts.append(with_intervals(table.drop(columns="slope", level=0, errors="ignore")))
        return parts + [note for v in variables for note in self._slope_notes(v.name)]

    def _held(self, names: Iterable[str]) -> list[str]:
        """Return the controls that are made from the same columns as these regressors."""
        layout = self._layout
        columns = {column for name in names for column in columns_of(layout, name)}
        return [name for name in self._controls.names if columns & columns_of(layout, name)]

    def _held_text(self) -> list[str]:
        shown = (variable.name for variable in self._domain.variables if not variable.is_trait)
        held = ", ".join(self._held(shown))
        note = (
            f"These numbers hold {held} fixed. average_derivative and average_effect move it too."
        )
        return [note] if held else []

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
        slopes = self.mean_slopes if self._averages else None
        parts = [] if slopes is None else [averages_for_table(slopes)]
        parts += [for_table(variable, table) for variable, table in self._headlines()]
        rows = [part.set_axis(COLUMNS, axis=1) for part in (*parts, self.tidy()) if len(part)]
        return pd.concat(rows) if rows else self.tidy()

    def _data_reader(self) -> Reader:
        if self._domain.reader is None:
            raise FastIVError("This curve's argument is not a column, so it cannot be averaged.")
        return self._domain.reader

    def _curve_part(self) -> CurvePart:
        fit = self._expansion
        return CurvePart(
            fit.features, fit.coefficients, tuple(v.name for v in self._domain.regressors)
        )

    def _predictor(self) -> Predictor:
        return SumOfParts((self._curve_part(), self._linear_predictor()))

    def _all_coefficients(self) -> FittedCoefficients:
        curve, linear = self._expansion, self._coefficients
        cross = self._cross
        if cross is None:
            cross = np.zeros((len(curve.coefficients), len(linear.estimates)))
        return FittedCoefficients(
            estimates=np.append(curve.coefficients, linear.estimates),
            covariance=np.block([[curve.covariance, cross], [cross.T, linear.covariance]]),
            kind=linear.kind,
            sensitivity=self._linearisation.sensitivity,
            restriction=curve.restriction,
        )

    def _coefficients_by(self, columns: tuple[str, ...]) -> FittedCoefficients:
        """If the groups share a curve, their own terms are zero and have no regularisation bias."""
        fit, design = self._all_coefficients(), self._expansion.features
        sampling = self._linearisation.sampling_covariance
        if sampling is None or not isinstance(design, Design):
            return fit
        groups = [name for name in design.variables if columns_of(self._layout, name) <= {*columns}]
        is_shared = np.ones(len(fit.estimates))
        is_shared[: design.size] = ~design.in_products_with(groups)
        bias = np.outer(is_shared, is_shared) * (fit.covariance - sampling)
        return replace(fit, null_covariance=sampling + bias)

    def _fitted(self, block: Block) -> Floats:
        self._domain.warn_outside(block.columns)
        return self._values(block.columns, 0, "") + self._linear_part(block)

    def _discrete(self) -> dict[str, Floats]:
        return {
            v.name: v.steps
            for v in (*self._domain.regressors, *self._domain.variables)
            if v.steps is not None
        }

    def _variable(self, recipes: Recipes, wrt: str | int | None) -> Expression:
        is_position = not isinstance(wrt, str | None)
        return super()._variable(recipes, self._domain.variable(wrt).name if is_position else wrt)

    def _slope_notes(self, name: str) -> tuple[str, ...]:
        if name in self._layout.form.linear:
            return ()
        return tuple(n for v in self._domain.variables if v.name == name for n in v.slope_notes)

    def _without_level(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self._domain.regressors if variable.is_trait)

    def _extrapolated(self, block: Block) -> Any:
        return self._domain.is_outside(block.columns)

    @entry_point
    def contrast(self, a: Any, b: Any) -> FunctionalResult:
        """Estimate g(b) − g(a), the causal effect of moving the regressors from `a` to `b`.

        Parameters
        ----------
        a, b : number, sequence or dict
            A value for each regressor. Dicts may name only some regressors, the same in both, and
            the effect is then averaged over the others.

        Returns
        -------
        FunctionalResult
        """
        start, end = self._domain.point("a", a), self._domain.point("b", b)
        if start.keys() != end.keys():
            raise FastIVError("a and b must give values of the same regressors.")
        moved = [name for name in start if start[name] != end[name]]
        if held := self._held(moved):
            warn(f"The contrast holds {', '.join(held)} fixed. average_effect moves it too.")
        fit, comparison = self._all_coefficients(), Comparison(start)
        value = self._band(end, 0, "", comparison)["estimate"]
        rows = self._compared_rows(end, 0, "", comparison, self._expansion.features)
        direction = np.pad(rows, ((0, 0), (0, len(fit.estimates) - rows.shape[1])))
        label = self._domain.describe_move(start, end)
        return FunctionalResult.of(
            Estimates.at_fixed_rows(fit, value, direction),
            nobs=self.nobs,
            about=self._about.derived(f"Effect of {label}", self._caveats),
            label=label,
            kind="contrast",
        )

    @entry_point
    def functional(self, data: Data, weight: str | float | Callable[..., Any]) -> Any:
        """Estimate the linear functional E[v g(x)], for a weight v (Deaner 2019, §2.3).

        Parameters
        ----------
        data : frame, stream or Arrays
            The rows to average over.
        weight : str, number or callable
            v: a column's name, a constant, or a function that takes an array for each regressor.

        Returns
        -------
        FunctionalResult
        """
        names, title = self._curve_part().regressors, "Weighted mean of the curve"
        if not set(names) <= set(self._layout.regressors):
            raise FastIVError("This curve's argument is not a column, so it cannot be averaged.")
        if (traits := self._without_level()) and not isinstance(weight, Real):
            warn(
                f"The effect of {', '.join(traits)} itself is absorbed, so this mean is identified "
                "only if the weight is unrelated to that."
            )
        level = WeightedLevel(names, weight, isinstance(weight, str) and weight not in names)
        predictor = SumOfParts((self._curve_part(), self._linear_predictor().moving(())))
        return average(self, data, Question(title, title, "weighted mean"), predictor, level)


def _slope(value: float) -> str:
    return "not identified" if np.isnan(value) else f"{value:.4g}"
