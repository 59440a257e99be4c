"""The `change` of an average effect: a shift, a pair of values, or a function of the frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._checks import finite
from ..._errors import FastIVError, NeedsMemory
from ..._matrices import row_count
from ..._types import Data
from ...formulas.evaluation.values import as_operand
from ...formulas.syntax.expressions import Expression
from ...rows.categories import level_label
from ...rows.readers import Recompute
from ...sources.columns import Column, Numbers, Piece, as_numbers
from ...sources.conversion import read_column
from ...sources.frames import as_pandas, check_pairing, index_names
from ...sources.streams import open_stream
from .differences import Difference, States, constant_column
from .recipes import Recipes

EXAMPLE = "as in {'x': 1}, {'x': (0, 1)} or {'x': lambda d: 1.1 * d.x}"


class Change(NamedTuple):
    move: Difference
    label: str


def read_change(recipes: Recipes, change: Any, table: Data) -> Change:
    """Read a user's `change` to the data in `table`."""
    if not isinstance(change, Mapping) or not change:
        raise FastIVError(f"change must map each column to how it changes, {EXAMPLE}.")
    rules = [_rule(recipes, _variable(recipes, name), how, table) for name, how in change.items()]
    variables = tuple(rule.variable for rule in rules)
    terms = tuple(dict.fromkeys(name for own in variables for name in recipes.moved_by(own)))
    inputs = [name for variable in variables for name in variable.columns]
    if (stream := open_stream(table)) and any(map(_has_function, change.values())):
        inputs = stream.names  # a function may read any of them
    move = Difference(terms, tuple(inputs), partial(_states, rules))
    return Change(move, " and ".join(rule.label for rule in rules))


def _has_function(how: Any) -> bool:
    return any(map(callable, how if isinstance(how, list | tuple) else [how]))


def _variable(recipes: Recipes, name: Any) -> Expression:
    variable = recipes.read(name)
    if variable.column is not None:
        return variable
    factor = recipes.factors.get(variable.code)
    if factor is None or factor.is_table or all(recipes.bypassing(variable).values()):
        column = variable.columns[0] if variable.columns else "x"
        raise FastIVError(
            f"{name} cannot change while the model's other terms stay. Change the column, as in "
            f"{{{column!r}: lambda d: 1.1 * d[{column!r}]}}."
        )
    return variable


@dataclass(frozen=True, eq=False)
class _Rule:
    variable: Expression
    label: str
    after: Callable[[Piece, Recompute], Column]
    before: Callable[[Piece, Recompute], Column] | None = None  # by default, as it is


def _states(rules: list[_Rule], piece: Piece, recompute: Recompute) -> States:
    before = {rule.variable.code: rule.before(piece, recompute) for rule in rules if rule.before}
    return States(before, {rule.variable.code: rule.after(piece, recompute) for rule in rules})


def _rule(recipes: Recipes, variable: Expression, how: Any, table: Data) -> _Rule:
    name = variable.text

    def state(given: Any) -> Callable[[Piece, Recompute], Column]:
        if not callable(given):
            return partial(_constant, name, given)
        return partial(_computed, name, given, None if open_stream(table) else _as_frame(table))

    if callable(how):
        return _Rule(variable, f"the change in {name}", state(how))
    if isinstance(how, list | tuple) and len(how) == 2 and not any(map(np.ndim, how)):
        start, end = how
        label = f"{name} from {_shown(start)} to {_shown(end)}"
        return _Rule(variable, label, after=state(end), before=state(start))
    if not isinstance(how, Real):
        raise FastIVError(
            f"The change in {name!r} must be a number to add, a pair (from, to), or a function of "
            f"the frame, {EXAMPLE}."
        )
    shift, factor = finite(f"The change in {name!r}", how), recipes.factors.get(variable.code)
    if factor and (factor.category or not (variable.column or name in recipes.terms)):
        raise FastIVError(f"Nothing can be added to {name}. Give a pair (from, to) of its values.")
    label = f"{name} {'+' if shift >= 0 else '-'} {_shown(abs(shift))}"
    return _Rule(variable, label, partial(_shifted, variable, shift))


def _shown(value: Any) -> str:
    if callable(value):
        return "a function's values"
    return f"{value:.10g}" if isinstance(value, float) else level_label(value)


def _constant(name: str, value: Any, piece: Piece, recompute: Recompute) -> Column:
    return constant_column(name, value, piece)


def _shifted(variable: Expression, shift: float, piece: Piece, recompute: Recompute) -> Column:
    name = variable.text
    values = as_numbers(name, piece[name]) if variable.column else recompute((name,), {})[name]
    return Numbers(np.add(values, shift, dtype=float))


def _as_frame(table: Data) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        return as_pandas(table)
    return table.assign(**{n: table.index.get_level_values(n) for n in index_names(table)})


def _computed(
    name: str, function: Any, frame: pd.DataFrame | None, piece: Piece, recompute: Recompute
) -> Column:
    """Call a user's function on the frame in memory, or else on a piece of a stream."""
    if frame is not None:
        return _result(name, function, frame)
    index = pd.RangeIndex(row_count(piece))
    series = {n: as_operand(column, index, "usual", coded=True) for n, column in piece.items()}
    frame = pd.DataFrame(series, copy=False)
    values = _result(name, function, frame)
    for rows in (slice(1), slice(-2, None)):
        alone = _result(name, function, frame.iloc[rows])
        together, apart = (as_operand(v, index[rows], "loose") for v in (values.take(rows), alone))
        if not (together.equals(apart) or _are_close(together, apart)):
            raise NeedsMemory(
                f"The change in {name!r} depends on other rows, but a stream is read in pieces. "
                "Compute any mean or quantile first, or load the rows into memory."
            )
    return values


def _are_close(first: pd.Series, second: pd.Series) -> bool:
    are_numbers = first.dtype.kind == second.dtype.kind == "f"
    return are_numbers and np.allclose(first, second, 1e-9, 0, equal_nan=True)


def _result(name: str, function: Any, frame: pd.DataFrame) -> Column:
    try:
        values = function(frame.copy(deep=False))
    except Exception as error:  # it can be any Python
        raise FastIVError(
            f"The function that changes {name!r} failed on a pandas frame of the data: {error!r}"
        ) from error
    if np.ndim(values) == 0:
        return read_column(name, [values]).take(np.zeros(len(frame), dtype=np.intp))
    if np.shape(values) != (len(frame),):
        raise FastIVError(
            f"The function that changes {name!r} must return its new value for each of the "
            f"{len(frame):,} rows, not shape {np.shape(values)}."
        )
    if isinstance(values, pd.Series):
        check_pairing({"the frame": frame, f"the new values of {name!r}": values})
    return read_column(name, values)
