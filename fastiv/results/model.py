"""What curves and linear fits share: prediction, fixed effects, and effects averaged over rows."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from .._checks import choice
from .._config import entry_point
from .._errors import FastIVError, IdentificationError
from .._types import Data, Floats
from ..bases.linear_terms import NOTHING, Linear
from ..formulas.syntax.expressions import Expression
from ..inference.effects.estimates import FittedCoefficients
from ..inference.effects.influence import Influence, Sensitivity
from ..inference.effects.predictors import LinearPart, Predictor
from ..inference.moves.changes import read_change
from ..inference.moves.derivatives import read_derivative
from ..inference.moves.differences import Move
from ..inference.moves.recipes import Recipes, columns_of
from ..rows.blocks import Block, Layout
from ..rows.readers import Reader
from ..rows.sample import Sample
from .averaging import Question, average, difference_notes, main_effect_notes
from .fixed_effects import FixedEffects
from .parameters import ParameterResult

Rows = Literal["sampled", "fixed"] | None


@dataclass(frozen=True, eq=False)
class Linearisation:
    """How a fit's coefficients respond to its own rows, and to invalid instruments."""

    influence: Influence | None = None
    sensitivity: Sensitivity | None = None
    lags: int | None = None
    sampling_covariance: Floats | None = None  # if the fit's own also allows for bias


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelResult(ParameterResult):
    """A fit that predicts the outcome from the data's columns."""

    _layout: Layout
    _controls: Linear = NOTHING  # the terms that enter linearly
    _effects: FixedEffects | None = None
    _linearisation: Linearisation = Linearisation()
    _caveats: tuple[str, ...] = ()  # notes that also hold for a number derived from the fit
    _rows_by_default: ClassVar[str] = "sampled"

    @abstractmethod
    def _data_reader(self) -> Reader: ...

    @abstractmethod
    def _predictor(self) -> Predictor: ...

    @abstractmethod
    def _all_coefficients(self) -> FittedCoefficients:
        """Return the predictor's coefficients θ, with their covariance."""

    @abstractmethod
    def _fitted(self, block: Block) -> Floats:
        """Return the prediction without the fixed effects."""

    @abstractmethod
    def _discrete(self) -> Mapping[str, Floats]:
        """Return the values of each discrete numeric term, whose slope is a finite difference."""

    def _headline_table(self) -> pd.DataFrame:
        """Return the rows that stand for this fit among those of several outcomes."""
        return self.tidy()

    def _coefficients_by(self, columns: tuple[str, ...]) -> FittedCoefficients:
        """Return θ for averages within the groups of these columns."""
        return self._all_coefficients()

    def _linear_predictor(self) -> LinearPart:
        estimates = self._coefficients.estimates
        return LinearPart(self._controls, estimates[len(estimates) - self._controls.size :])

    def _linear_part(self, block: Block) -> Floats:
        """Return the linear terms' sum, less its mean in the fitted rows."""
        part, controls = self._linear_predictor(), self._controls
        return part.values(block) - controls.means @ controls.on_design(part.coefficients)

    def _response(self, block: Block) -> Floats:
        return block[self._layout.outcome]

    def _factors(self, data: Data) -> tuple[str, ...]:
        """Return the absorbed factors, unless `data` has none of them."""
        names, reader = tuple(self._layout.absorbed), self._data_reader()
        return names if any(reader.has(data, (name,)) for name in names) else ()

    def _predicted(self, block: Block) -> Floats:
        if self._effects is None or not self._effects.values.keys() <= block.columns.keys():
            return self._fitted(block)
        return self._fitted(block) + self._effects.at(block)

    def _on_complete_rows(self, data: Data, names: tuple[str, ...], function: Any) -> Floats:
        """Apply a function to the rows that have these terms, and levels that have coefficients."""
        block = Block(self._data_reader().columns(data, names))
        complete, result = block.usable(), np.full(len(block), np.nan)
        for name, codes in self._fitted_levels().items():
            complete &= np.isin(block[name], codes)
        if complete.any():
            result[complete] = function(block if complete.all() else block.take(complete))
        return result

    def _fitted_levels(self) -> dict[str, Floats]:
        """Return the codes that had rows in the fit, for the categories in which some had none."""
        levels, axes = self._layout.levels, self._controls.design.sources
        own = {str(a.name): getattr(a, "values", None) for a in axes if a.name in levels}
        return {name: codes for name, codes in own.items() if len(codes) < len(levels[name])}  # type: ignore[arg-type, misc]

    @entry_point
    def predict(self, data: Data) -> Floats:
        """Return the fitted outcome for each row of `data`.

        It is NaN where a term is missing, or has a level whose rows the fit dropped.

        Parameters
        ----------
        data : frame or Arrays
            The regressors and controls. Absorbed effects are added if it has their columns, and are
            otherwise at their mean.
        """
        names = self._predictor().names + self._factors(data)
        return self._on_complete_rows(data, names, self._predicted)

    @entry_point
    def residuals(self, data: Data) -> Floats:
        """Return the outcome minus its prediction for each row of `data`, or NaN as in `predict`.

        Parameters
        ----------
        data : frame or Arrays
            The outcome, the regressors, the controls and any absorbed factors.
        """
        names = (self._layout.outcome, *self._predictor().names, *self._layout.absorbed)
        return self._on_complete_rows(
            data, names, lambda block: self._response(block) - self._predicted(block)
        )

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each absorbed factor, its levels' effects, with NaN where all rows were dropped.

        Only differences within a factor, between levels that rows connect, are identified.
        """
        if self._effects is None:
            return {}
        return self._effects.by_level(self._data_reader().absorbed, self._level_of_effects())

    def _level_of_effects(self) -> float:
        """Return the constant that the first factor's effects hold."""
        return 0.0

    @entry_point
    def average_derivative(
        self, data: Data, wrt: str | int | None = None, *, by: Any = None, rows: Rows = None
    ) -> Any:
        """Estimate the average marginal effect: the mean derivative over the rows of `data`.

        Every term that is made from the column moves with it. For a binary regressor the result is
        the change from 0 to 1, and for another discrete one the change to its next value, per unit.
        For a local fit, it is the mean given the exogenous variable (Horowitz 2011, (5.3)).

        Parameters
        ----------
        data : frame, stream or Arrays
            The rows to average over. Their weights and clusters are used as in the fit.
        wrt : str or int, optional
            A column, a regressor as the formula has it, or code in one column: ``"log(p)"`` gives
            an elasticity if the outcome is a logarithm. By default, the one endogenous regressor.
        by : str, list of str or array, optional
            Any columns of `data`, or a label for each row, for an estimate in each group.
        rows : "sampled" or "fixed", optional
            Whether the standard error includes the variation of the mean over the rows. By default
            a curve's does, and a linear fit's is that of the delta method, which does not.

        Returns
        -------
        FunctionalResult or GroupEffects
            One estimate, or with `by` one for each group.

        Examples
        --------
        >>> data = fi.simulate.varying(20_000, rng=0).data  # g(x, z) = x + 2xz
        >>> fit = fi.smooth_iv("y ~ z + [x + x:z ~ w + w:z]", data, rng=0)
        >>> round(fit.average_derivative(data).estimate)
        2
        >>> bool(fit.average_derivative(data, by=data.z > 0.5).equality.pvalue < 0.01)
        True
        """
        recipes = Recipes(self._layout)
        variable = self._variable(recipes, wrt)
        move, label, notes = read_derivative(recipes, variable, self._discrete())
        if not move.terms:
            raise FastIVError(
                f"{variable.text!r} enters only through categories, so there is no derivative in "
                "it. Use average_effect."
            )
        title = f"Average derivative in {variable.text}"
        notes += self._slope_notes(variable.text)
        notes += main_effect_notes(recipes, variable.columns)
        notes += difference_notes(recipes, [variable])
        question = Question(title, label, "average derivative", notes)
        return self._average(data, question, move, by, rows)

    @entry_point
    def average_effect(
        self, data: Data, change: Mapping[str, Any], *, by: Any = None, rows: Rows = None
    ) -> Any:
        """Estimate a policy's effect: the mean change in the outcome over the rows of `data`.

        Every term that is made from a changed column moves with it.

        Parameters
        ----------
        data, by, rows
            As for `average_derivative`.
        change : dict
            By column: a number to add, a pair (from, to), or a function that is given the data as a
            pandas frame and returns the column's new values. A pair may hold such functions.

        Returns
        -------
        FunctionalResult or GroupEffects
            One estimate, or with `by` one for each group.

        Examples
        --------
        >>> data = fi.simulate.varying(20_000, rng=0).data  # g(x, z) = x + 2xz
        >>> fit = fi.smooth_iv("y ~ z + [x + x:z ~ w + w:z]", data, rng=0)
        >>> round(fit.average_effect(data, {"x": (0.25, 0.75)}).estimate, 1)
        1.0
        >>> round(fit.average_effect(data, {"x": lambda d: 0.9 * d.x}).estimate, 1)
        -0.1
        """
        table = self._data_reader().table(data)
        recipes = Recipes(self._layout)
        move, label = read_change(recipes, change, table)
        variables = list(map(recipes.read, change))
        notes = main_effect_notes(recipes, [name for own in variables for name in own.columns])
        notes += difference_notes(recipes, variables)
        title = f"Average effect of {label}"
        question = Question(title, label, "average effect", notes, is_policy=True)
        return self._average(data, question, move, by, rows)

    def _variable(self, recipes: Recipes, wrt: str | int | None) -> Expression:
        return recipes.treatment() if wrt is None else recipes.read(wrt)  # type: ignore[arg-type]

    def _slope_notes(self, name: str) -> tuple[str, ...]:
        return ()

    def _average(self, data: Data, question: Question, move: Move, by: Any, rows: Rows) -> Any:
        chosen = choice("rows", rows, None, "sampled", "fixed") or self._rows_by_default
        is_sampled = chosen == "sampled"
        self._check_identified(move.terms)
        predictor = self._predictor().moving(move.terms)
        return average(self, data, question, predictor, move, by=by, is_sampled=is_sampled)

    def _check_identified(self, terms: tuple[str, ...]) -> None:
        estimated, layout = self._predictor().names, self._layout
        absorbed = {column for columns in layout.absorbed.values() for column in columns}
        controls = [columns_of(layout, name) for name in terms if name in layout.controls]
        for name in terms:
            columns = columns_of(layout, name)
            # Controls in a trait's own column, such as its dummies, hold its effect.
            is_trait = name in self._without_level() and columns not in controls
            if name not in estimated or is_trait or columns <= absorbed:
                raise IdentificationError(
                    f"The fit has no effect of {name} itself, which is absorbed, collinear "
                    "with the controls, or held fixed. To see how it changes another's effect, "
                    "give it as by."
                )

    def _without_level(self) -> tuple[str, ...]:
        """Return the regressors that only interact, because their own effect is absorbed."""
        return ()

    def _columns_to_average(self) -> tuple[str, ...]:
        """Return the terms that a frame needs for an average, besides those that move."""
        return ()

    def _rows_to_average(self, sample: Sample) -> Sample:
        return sample

    def _extrapolated(self, block: Block) -> Any:
        """Mark the rows at which the fit is continued beyond its data."""
        return False
