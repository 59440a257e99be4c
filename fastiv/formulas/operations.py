"""One step of a formula's code, run under the one rule for missing values.

A function sees only the rows in which its arguments are present, and is missing in the others.
The exceptions are those that read other rows or ask about missing values, which see every row.
"""

import ast
import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FastIVError
from ..sources.columns import Labels, Missing, refuse_stray_words
from .expressions import WINDOWS, column_of, columns_in, functions, method, words_in, written
from .values import ROW, Manner, Value, as_operand, from_result, is_truth, spread_value

ABOUT_MISSING = frozenset(
    {"isna", "notna", "isnull", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"}
    | {"combine_first", "fmax", "fmin", "nansum", "nanmean", "nanmax", "nanmin"}
)
CHOICES = ("where", "mask", "select")  # missing only where the condition or the choice is
# These give an object whose only use is the method that follows.
LINKS = ("rolling", "expanding", "ewm", "groupby")
ACCESSORS = ("str", "dt", "cat", "iloc", "iat", "loc")
SCOPES = (ast.Lambda, ast.ListComp, ast.GeneratorExp, ast.SetComp, ast.DictComp)
CONTAINERS = (ast.List, ast.Tuple, ast.Dict, ast.Starred, ast.Slice, ast.keyword)


@dataclass(frozen=True, eq=False)
class Operation:
    node: ast.expr
    code: Any  # the node, with the names _0, _1, ... for its operands
    operands: tuple[ast.expr, ...]  # the parts that depend on the data
    conditions: frozenset[int]  # the operands that choose rows
    words: frozenset[str]

    @property
    def required(self) -> Any:
        """The operands that must be present."""
        if self.words & (WINDOWS | ABOUT_MISSING):
            return ()
        return self.conditions if method(self.node) in CHOICES else range(len(self.operands))

    @property
    def logical(self) -> bool:
        operator = getattr(self.node, "op", None)
        return isinstance(operator, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)


@lru_cache(maxsize=1024)
def operation(node: ast.expr) -> Operation:
    operands: list[ast.expr] = []

    def hollow(part: Any, whole: bool = False, in_scope: bool = False) -> Any:
        """A copy of `part`, with names in place of the operands."""
        if isinstance(part, list):
            return [hollow(entry, in_scope=in_scope) for entry in part]
        if not isinstance(part, ast.AST) or not columns_in(part):
            return part
        in_scope = in_scope or isinstance(part, SCOPES)
        if column_of(part) is not None or not (whole or in_scope or _is_link(part)):
            operands.append(part)  # type: ignore[arg-type]
            return ast.Name(f"_{len(operands) - 1}", ast.Load())
        shell = copy.copy(part)
        for field, child in ast.iter_fields(part):
            setattr(shell, field, hollow(child, field == "func", in_scope))
        return shell

    shell = hollow(node, whole=True)
    condition = None
    if method(node) in CHOICES and shell.args:
        condition = shell.args[0]
    elif isinstance(node, ast.Subscript) and columns_in(node.value):
        condition = shell.slice
    names = words_in(condition) if condition else frozenset()
    conditions = frozenset(k for k in range(len(operands)) if f"_{k}" in names)
    code = compile(ast.fix_missing_locations(ast.Expression(shell)), "<formula>", "eval")
    return Operation(node, code, tuple(operands), conditions, words_in(shell))


def _is_link(node: ast.AST) -> bool:
    is_accessor = isinstance(node, ast.Attribute) and node.attr in ACCESSORS
    return is_accessor or method(node) in LINKS or isinstance(node, CONTAINERS)


def apply(step: Operation, operands: list[Any], length: int) -> Any:
    """A `Value`, or whatever else the code gives, such as a mean."""
    needed = (operands[k] for k in step.required)
    gaps = [operand.missing() for operand in needed if isinstance(operand, Value)]
    absent = np.logical_or.reduce(gaps) if gaps else np.False_
    if not absent.any():
        return _run(step, operands, pd.RangeIndex(length, name=ROW))
    if absent.all():
        return Missing(length)
    rows = np.flatnonzero(~absent)
    present = [value.take(rows) if isinstance(value, Value) else value for value in operands]
    result = _run(step, present, pd.Index(rows, name=ROW))
    return spread_value(result, rows, length) if isinstance(result, Value) else result


def _run(step: Operation, operands: list[Any], index: pd.Index) -> Any:
    truths = _truth_operands(step, operands)
    coded = isinstance(step.node, ast.Compare) or bool(step.words & {"isin", "cat"})
    # As text, the whole number 3 must read "3" however it is stored.
    manners: tuple[Manner, ...] = ("narrow",) if "str" in step.words else ("usual",)
    faults = []
    for manner in (*manners, "loose", "narrow"):
        names = {}
        for k, operand in enumerate(operands):
            if isinstance(operand, Value):
                operand = as_operand(operand, index, manner, coded=coded)
            names[f"_{k}"] = operand == 1 if k in truths else operand
        try:
            with np.errstate(all="ignore"):
                result = eval(step.code, {**functions(), **names})
        except Exception as error:  # a formula can run any Python
            faults.append(error)
            continue
        value = from_result(written(step.node), result, index) if operands else None
        return result if value is None else value
    _blame_stray_words(step, operands)
    raise cannot_evaluate(step.node, faults[0])


def _truth_operands(step: Operation, operands: list[Any]) -> set[int]:
    """Which operands stand for true and false, whether they are stored so or as 0 and 1."""
    node = step.node
    if not step.logical:
        return {k for k in step.conditions if is_truth(operands[k])}
    sides = (node.left, node.right) if isinstance(node, ast.BinOp) else ()
    constants = [side.value for side in sides if isinstance(side, ast.Constant)]
    if all(map(is_truth, [*operands, *constants])):
        return set(range(len(operands)))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        raise FastIVError(
            f"In {written(node)}, ^ is Python's exclusive or, and not a power. Write ** for ^."
        )
    return set()


def _blame_stray_words(step: Operation, operands: list[Any]) -> None:
    for node, operand in zip(step.operands, operands, strict=True):
        if isinstance(operand, Labels) and operand.sort == "text":
            refuse_stray_words(written(node), operand.levels[operand.observed()])


def cannot_evaluate(node: ast.expr, error: Exception) -> FastIVError:
    reason = (str(error).splitlines() or [type(error).__name__])[0]
    return FastIVError(f"Cannot evaluate the formula at {written(node)}: {reason}")
