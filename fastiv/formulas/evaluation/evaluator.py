"""Evaluate a formula's factors on some rows, in the data's own order."""

import ast
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import integer
from ..._errors import FastIVError
from ...sources.columns import Labels, Missing, Numbers, Piece, as_numbers
from ...sources.panel import PanelRows
from ..syntax.expressions import (
    LAGS,
    RUNNING,
    SPLINES,
    STATEFUL,
    WINDOWS,
    Expression,
    called,
    column_of,
    columns_in,
    functions,
    method,
    parts_of,
    written,
)
from . import lags
from .operations import operation
from .running import apply, cannot_evaluate
from .values import (
    Marked,
    Marking,
    Table,
    Value,
    check_width,
    expand_value,
    from_result,
    labels_of,
    unmarked,
)

State = Mapping[str, dict[str, Any]]  # each stateful transform's fitted state, by its code
PROBED_ROWS = 256


class Evaluator:
    """The values of factors on one piece. Each is computed once."""

    def __init__(
        self, piece: Piece, state: State, training_rows: Any = None, panel: PanelRows | None = None
    ) -> None:
        self.piece, self.state, self.panel = piece, state, panel
        self.training_rows = training_rows  # in a fit, marks the rows that transforms learn from
        self.length = len(next(iter(piece.values()))) if piece else 0
        self._kept: dict[ast.expr, Any] = {}
        self._summaries: dict[ast.expr, Any] = {}  # the nodes that gave one value for all the rows

    def replacing(self, values: Mapping[str, Any], factors: Iterable[Expression]) -> "Evaluator":
        """Return these rows with other values for some columns, or for some code in the factors.

        A summary statistic of a column, such as the mean that centres it, stays as it was.
        """
        columns = {name: value for name, value in values.items() if name in self.piece}
        moved = Evaluator(self.piece | columns, self.state, self.training_rows, self.panel)
        moved._kept = {node: own for node, own in self._summaries.items() if np.isscalar(own)}
        for factor in factors if len(columns) < len(values) else ():
            codes = {node: written(node) for node in parts_of(factor.tree)}
            moved._kept |= {node: values[code] for node, code in codes.items() if code in values}
        return moved

    def factor(self, expression: Expression) -> Value:
        result = self.kept(expression.tree)
        if isinstance(result, Value):
            return result
        if np.ndim(result) == 0 and isinstance(result, int | float | np.number | np.bool_):
            return Numbers(np.full(self.length, float(result)))
        value = from_result(expression.text, result, pd.RangeIndex(self.length))
        if value is None:
            raise FastIVError(f"{expression.text} must give one value for each row.")
        return value

    def kept(self, node: ast.expr) -> Any:
        """Evaluate a node, and cache its value."""
        if node not in self._kept:
            self._kept[node] = self.evaluate(node)
        return self._kept[node]

    def evaluate(self, node: ast.expr) -> Any:
        if (name := column_of(node)) is not None:
            return self.piece[name]
        if node in self._kept:
            return self._kept[node]
        if isinstance(node, ast.Call) and _is_special(node):
            is_chain = self.panel and not self.panel.is_laid_out and lags.is_chain(node)
            return self._in_time_order(node) if is_chain else self._call(node)
        step = operation(node)
        if self.panel and lags.needs_order(step):
            result = self._within_units(self.panel, node)
        else:
            result = apply(step, [self.evaluate(operand) for operand in step.operands], self.length)
        if step.operands and not isinstance(result, Value):
            self._summaries[node] = result
        return result

    def _within_units(self, panel: PanelRows, node: Any) -> Any:
        step = lags.by_unit(node, panel.grid.panel.unit)
        if lags.is_simple(node) and isinstance(value := self.evaluate(node.func.value), Numbers):
            function = lags.lag if method(node) == "shift" else lags.diff
            return function(panel, value, *map(self.evaluate, node.args))
        if not panel.is_laid_out:
            return self._in_time_order(node)
        return apply(step, [self.evaluate(operand) for operand in step.operands], self.length)

    def _in_time_order(self, node: ast.expr) -> Any:
        """Evaluate a whole chain of code on the panel's sorted rows, and return to the data's."""
        assert self.panel is not None
        if not len(self.panel.order):
            return Missing(self.length)
        order = lags.TimeOrder.of(self.panel, node)
        piece = {name: order.forth(self.piece[name]) for name in columns_in(node)}
        inner = Evaluator(piece | {lags.UNIT: order.units()}, self.state, panel=order.rows)
        if self.training_rows is not None:
            inner.training_rows = order.forth(Numbers(self.training_rows * 1.0)).values == 1
        known = self._kept.keys() & set(parts_of(node))
        inner._kept = {part: order.forth(self._kept[part]) for part in known}
        result = order.back(inner.evaluate(node))
        self._summaries |= inner._summaries
        return result

    def options(self, call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        """Evaluate a call's positional arguments after the first, and its keyword arguments."""
        by_name = {str(keyword.arg): self.evaluate(keyword.value) for keyword in call.keywords}
        return [self.evaluate(argument) for argument in call.args[1:]], by_name

    def _call(self, call: ast.Call) -> Any:
        name, value = str(called(call)), self.evaluate(call.args[0])
        if not isinstance(value, Value):
            value = self.factor(Expression(written(call.args[0]), call.args[0]))
        options, by_name = self.options(call)
        try:
            if name in STATEFUL:
                return self._transform(call, value, options, by_name)
            if name in lags.FUNCTIONS:
                return lags.FUNCTIONS[name](self.panel, value, *options, **by_name)
            return SPECIAL_CALLS[name](value, *options, **by_name)
        except FastIVError:
            raise
        except Exception as error:  # the options can be anything
            raise cannot_evaluate(call, error) from None

    def _transform(self, call: ast.Call, value: Value, options: Any, by_name: Any) -> Value:
        name, wanted = str(called(call)), ~value.missing()
        if name in SPLINES and self.training_rows is not None:  # others may lie beyond the knots
            wanted = wanted & self.training_rows
        if not wanted.any():
            return Missing(self.length)
        rows = slice(None) if wanted.all() else np.flatnonzero(wanted)
        numbers = transform_input(call, value.take(rows))
        state = dict(self.state[written(call)])
        with np.errstate(all="ignore"):
            result = functions()[name](numbers, *options, **by_name, _state=state)
        found = from_result(written(call), result, pd.RangeIndex(len(numbers)))
        assert found is not None
        return found if wanted.all() else expand_value(found, rows, self.length)

    def reads_other_rows(self, expression: Expression, *, but_lags: bool = False) -> bool:
        """Return whether a row's value depends on other rows, other than through a fitted state."""
        if expression.column is not None:
            return False
        self.factor(expression)
        windows = expression.words & (WINDOWS | RUNNING)
        if windows & LAGS and but_lags and windows <= LAGS | {"groupby"}:
            return False
        has_summary = any(node in self._summaries for node in _outside_options(expression.tree))
        if windows or has_summary or expression.has_hidden_summary:
            return True
        return not expression.is_row_by_row and self._differs_alone(expression)

    def _differs_alone(self, expression: Expression) -> bool:
        """Return whether any of a few rows changes its value when it is evaluated alone."""
        together = self.factor(expression)
        present = np.flatnonzero(~together.missing()[:PROBED_ROWS])
        if not expression.columns:
            return not np.isscalar(self.kept(expression.tree))
        for row in present[:: len(present) // 3 + 1]:
            piece = {name: self.piece[name].take([row]) for name in expression.columns}
            try:
                alone = Evaluator(piece, self.state).factor(expression)
            except FastIVError:
                return True
            if not _same_row(alone, together.take([row])):
                return True
        return False


def _outside_options(node: ast.AST) -> list[ast.AST]:
    """List every node except the options of stateful transforms, whose values the state keeps."""
    children = ast.iter_child_nodes(node)
    if isinstance(node, ast.Call) and called(node) in STATEFUL:
        children = iter(node.args[:1])
    return [node, *(part for child in children for part in _outside_options(child))]


def _same_row(left: Value, right: Value) -> bool:
    def content(value: Value) -> Any:
        if isinstance(value, Numbers | Table):
            return value.floats() if isinstance(value, Numbers) else value.values
        labels = labels_of(value)
        return labels.levels[labels.observed()].tolist()

    first, second = content(left), content(right)
    if isinstance(first, list) or isinstance(second, list):
        return type(first) is type(second) and first == second
    return first.shape == second.shape and np.allclose(first, second, 1e-9, 1e-12, equal_nan=True)


@lru_cache(maxsize=1024)
def _is_special(call: ast.Call) -> bool:
    """Return whether the evaluator handles a call itself: I, C, hashed, a lag or a transform."""
    name = called(call)
    if name not in {*SPECIAL_CALLS, *STATEFUL, *lags.FUNCTIONS}:
        return False
    if not call.args and columns_in(call):
        raise FastIVError(f"In {written(call)}, give the column first, without a keyword.")
    return bool(columns_in(call)) or (bool(call.args) and name in ("C", "hashed"))


def transform_input(call: ast.Call, value: Value) -> np.ndarray:
    if isinstance(value, Table):
        return value.values
    return as_numbers(written(call.args[0]), unmarked(value)).astype(float, copy=False)


def _identity(value: Value) -> Value:
    return value


def _labels(value: Value) -> Labels:
    if isinstance(value, Table):
        raise TypeError("a category must be one column")
    return labels_of(value)


def _mark(
    value: Value, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Marked:
    listed = None if levels is None else tuple(dict.fromkeys(pd.Index(levels).tolist()))
    return Marked(_labels(value), Marking(contrasts, listed, spans_intercept))


def _hashed(
    value: Value, levels: int, contrasts: Any = None, *, spans_intercept: bool = False, **rest: Any
) -> Marked:
    check_width("hashed", integer("hashed's levels", levels, 1, 1 << 62), 0)
    labels = _labels(value).compact()
    names = [*map(str, labels.levels.tolist()), ""]  # the last stands for a missing value
    buckets = np.array(functions()["hashed"](names, levels, **rest), dtype=np.intp)
    buckets[-1] = -1
    coded = Labels(buckets[labels.codes], pd.RangeIndex(levels))
    return Marked(coded, Marking(contrasts, tuple(range(levels)), spans_intercept))


SPECIAL_CALLS: dict[str, Any] = {"I": _identity, "C": _mark, "hashed": _hashed}
