"""Code that reads earlier or later rows: in the rows' order, or within the units of a panel."""

import ast
import copy
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import integer
from ..._errors import FastIVError
from ...rows.blocks import slices
from ...rows.pool import map_over
from ...sources.columns import Labels, Missing, Numbers, as_numbers
from ...sources.panel import CACHED_ROWS, PanelRows
from ..syntax.expressions import LAGS, called, column_of, lookup, method, written
from .operations import Operation, operation
from .running import apply
from .values import Marked, Table, Value, expand_value

UNIT = " unit"  # stands for the unit's column in rewritten code
# pandas has these methods for groups, so they can be made to work within units.
WITHIN_UNITS = frozenset(
    {"shift", "diff", "pct_change", "rolling", "expanding", "ewm", "ffill", "bfill"}
    | {"cumsum", "cumprod", "cummax", "cummin"}
)
# All the words whose result depends on the order of the rows.
IN_ORDER = LAGS | WITHIN_UNITS | {"interpolate", "roll", "convolve", "gradient", "ediff1d"}
IN_ORDER |= {"accumulate", "iloc", "iat", "index", "head", "tail"}


def lag(panel: PanelRows | None, value: Value, offset: int = 1) -> Value:
    length, offset = len(value), integer("A lag", offset, -(1 << 62), 1 << 62)
    if panel is None:
        rows = np.arange(max(offset, 0), min(length + offset, length))
        return expand_value(value.take(rows - offset), rows, length)
    if not (isinstance(value, Numbers) and value.values.dtype.kind == "f"):
        rows = panel.earlier(offset, slice(None))
        present = np.flatnonzero(rows >= 0)
        return expand_value(value.take(rows[present]), present, length)
    values, lagged = np.ascontiguousarray(value.values), np.empty_like(value.values)

    def fill(part: slice) -> None:
        rows = panel.earlier(offset, part)
        values.take(rows, out=lagged[part], mode="clip")
        np.putmask(lagged[part], rows < 0, np.nan)

    list(map_over(fill, slices(length, CACHED_ROWS)))
    return Numbers(lagged)


def lead(panel: PanelRows | None, value: Value, offset: int = 1) -> Value:
    return lag(panel, value, -integer("A lead", offset, -(1 << 62), 1 << 62))


def diff(panel: PanelRows | None, value: Value, offset: int = 1) -> Value:
    if isinstance(value, Marked | Table):
        raise TypeError("it takes one column of numbers")
    now = Numbers(as_numbers("What is differenced", value).astype(float, copy=False))
    before: Any = lag(panel, now, offset)
    return Numbers(np.subtract(now.values, before.values, out=before.values))


FUNCTIONS = {"lag": lag, "lead": lead, "diff": diff}


def needs_order(step: Operation) -> bool:
    """Return whether a step could depend on the rows' order, as a group's first value does."""
    return bool(step.operands) and ("groupby" in step.words or _reads_in_order(step))


def _reads_in_order(step: Operation) -> bool:
    named = step.constants if step.words & {"transform", "agg", "apply"} else ()
    return not IN_ORDER.isdisjoint((*step.words, *named))


@lru_cache(maxsize=1024)
def by_unit(node: ast.expr, unit: str | None) -> Operation:
    """Return the step with its methods grouped by unit: x.shift() as x.groupby(unit).shift()."""
    if not _reads_in_order(operation(node)):
        return operation(node)
    rewritten = _grouped(node, unit)
    if rewritten is None or _reads_inside_lambda(node):
        raise FastIVError(
            f"With panel=, {written(node)} would depend on the order of the rows. Within units "
            "there are lag(x), lead(x), diff(x), and the methods of a column such as x.rolling(3)"
            ".mean() and x.cumsum(), without groupby. Store anything else as a column."
        )
    return operation(rewritten)


def _reads_inside_lambda(node: ast.expr) -> bool:
    lambdas = (part for part in ast.walk(node) if isinstance(part, ast.Lambda))
    names = ({called(part), method(part)} for own in lambdas for part in ast.walk(own))
    return any(not IN_ORDER.isdisjoint(own) for own in names)


def _grouped(node: Any, unit: str | None) -> ast.expr | None:
    """Put the grouping before the method in a chain that reads other rows, if there is one."""
    if method(node) is None:
        return None
    owner = node.func.value
    if method(node) in WITHIN_UNITS:
        if method(owner) == "groupby" and list(map(column_of, owner.args)) == [unit]:
            owner = owner.func.value
        is_module = isinstance(owner, ast.Name) and column_of(owner) is None
        if is_module or method(owner) == "groupby":
            return None
        owner = ast.Call(ast.Attribute(owner, "groupby", ast.Load()), [lookup(UNIT).tree], [])
    else:
        owner = _grouped(owner, unit) if method(owner) in ("rolling", "expanding", "ewm") else None
    if owner is None:
        return None
    call = copy.copy(node)
    call.func = ast.Attribute(owner, node.func.attr, ast.Load())
    return call


def apply_in_order(panel: PanelRows, step: Operation, operands: list[Any]) -> Any:
    """Run a step from `by_unit` on the sorted rows, and return its values in the data's order.

    The unit's place among the `operands` holds None. If it has one, the gaps get missing rows.
    """
    order, length = panel.order, len(panel.units)
    if not len(order):
        return Missing(length)
    places, units = np.arange(len(order)), panel.units[order]
    if any(column_of(node) == UNIT for node in step.operands):
        places, units = panel.filled()

    def laid_out(node: ast.expr, value: Any) -> Any:
        if column_of(node) == UNIT:
            return Labels(units, pd.RangeIndex(len(panel.grid.units)))
        if not isinstance(value, Value):
            return value
        return expand_value(value.take(order), places, len(units))

    result = apply(step, list(map(laid_out, step.operands, operands)), len(units))
    return expand_value(result.take(places), order, length) if isinstance(result, Value) else result
