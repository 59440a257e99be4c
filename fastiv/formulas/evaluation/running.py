"""Run one step of a formula's code, under the one rule for missing values.

A function sees only the rows in which its arguments are present, and is missing in the others.
The exceptions are those that read other rows or ask about missing values, which see every row.
"""

import ast
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FastIVError
from ...sources.columns import Labels, Missing, Numbers, refuse_stray_words
from ..syntax.expressions import ORDERING, functions, uses_order, written
from .categoricals import in_order, is_category, of_the_same_kind
from .operations import Operation
from .values import ROW, Manner, Value, as_operand, expand_value, from_result, is_boolean


def apply(step: Operation, operands: list[Any], length: int) -> Any:
    """Run a step on its operands. Return a `Value`, or whatever else it gives, such as a mean."""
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
    return expand_value(result, rows, length) if isinstance(result, Value) else result


def _run(step: Operation, operands: list[Any], index: pd.Index) -> Any:
    if step.compares:
        operands = [_as_written(operand, step.constants) for operand in operands]
    faults = []
    for given in _operand_forms(step, operands, index):
        names = {f"_{k}": operand for k, operand in enumerate(given)}
        try:
            with np.errstate(all="ignore"):
                result = eval(step.code, {**functions(), **names})
        except Exception as error:  # a formula can run any Python
            faults.append(error)
            continue
        value = from_result(written(step.node), result, index) if operands else None
        if step.keeps_kind and is_category(operands[0]):
            value = of_the_same_kind(value, operands[0])
        return result if value is None else value
    _blame_stray_words(step, operands)
    raise cannot_evaluate(step.node, faults[0])


def _as_written(operand: Any, constants: list[Any]) -> Any:
    """Widen single-precision values so that they compare equal to the code's decimal constants.

    Single precision stores 0.2 as 0.200000003, which must not be greater than the code's 0.2.
    """
    values = operand.values if isinstance(operand, Numbers) else np.empty(0)
    decimals = [sign * c for c in constants if isinstance(c, float) for sign in (1, -1)]
    if not decimals or values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return operand
    floats = values.astype(float)
    with np.errstate(over="ignore"):
        for decimal in decimals:
            floats[values == values.dtype.type(decimal)] = decimal
    return Numbers(floats)


def _operand_forms(step: Operation, operands: list[Any], index: pd.Index) -> Iterator[list[Any]]:
    """Yield the operands in their preferred form, then in fallbacks for code that rejects it."""
    booleans = _boolean_operands(step, operands)

    def converted(manner: Manner, coded: Container[int] = ()) -> list[Any]:
        given = [
            as_operand(value, index, manner, coded=k in coded)
            if isinstance(value, Value)
            else value
            for k, value in enumerate(operands)
        ]
        return [value == 1 if k in booleans else value for k, value in enumerate(given)]

    if "cat" in step.words:
        operands = [in_order(value) if isinstance(value, Labels) else value for value in operands]
    # As text, the whole number 3 must read "3" however it is stored.
    is_text = "str" in step.words or any(c in ("str", "string") for c in step.constants)
    first: Manner = "narrow" if is_text else "usual"
    if step.has_lambda and not step.required:  # so that comparisons keep missing values missing
        yield [_nullable(value) for value in converted(first)]
    if isinstance(step.node, ast.Compare) or step.words & {"isin", "cat", *ORDERING}:
        yield converted(first, coded=[0] if "groupby" in step.words else range(len(operands)))
        if uses_order(step.template) and any(getattr(value, "ranked", 0) for value in operands):
            return  # as plain labels they would be compared alphabetically
    elif "transform" in step.words and any(map(is_category, operands[:1])):
        yield converted(first, coded=[0])
    yield from map(converted, (first, "loose", "narrow"))


def _nullable(operand: Any) -> Any:
    has_gaps = isinstance(operand, pd.Series) and operand.dtype == float and operand.hasnans
    return operand.astype("Float64") if has_gaps else operand


def _boolean_operands(step: Operation, operands: list[Any]) -> set[int]:
    """Return the indices of the operands that stand for booleans, even if stored as 0 and 1."""
    node = step.node
    if step.looks_up_booleans:
        return {0} if is_boolean(operands[0]) else set()
    if not step.logical:
        return {k for k in step.conditions if is_boolean(operands[k])}
    sides = (node.left, node.right) if isinstance(node, ast.BinOp) else ()
    constants = [side.value for side in sides if isinstance(side, ast.Constant)]
    if all(map(is_boolean, [*operands, *constants])):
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
