"""Code that reads earlier or later rows: in the rows' order, or within the units of a panel."""

import ast
import copy
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastiv_ext import kernels

from ..._checks import integer
from ..._errors import FastIVError
from ..._pool import map_over
from ..._types import Indices
from ...rows.blocks import slices
from ...sources.columns import Labels, Numbers, as_numbers
from ...sources.panel import PanelRows
from ..syntax.expressions import (
    LAGS,
    called,
    column_of,
    columns_in,
    lookup,
    method,
    words_in,
    written,
)
from .operations import Operation, operation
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
    if not (isinstance(value, Numbers) and value.values.dtype == float):
        rows = panel.earlier(offset, slice(None))
        present = np.flatnonzero(rows >= 0)
        return expand_value(value.take(rows[present]), present, length)
    values, lagged = np.require(value.values, requirements=["C", "A"]), np.empty(length)

    def fill(part: slice) -> None:
        kernels.take_or_nan(values, panel.earlier(offset, part), lagged[part])

    panel.earlier(offset, slice(0))  # builds any table, which threads must not do together
    list(map_over(fill, slices(length)))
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


@lru_cache(maxsize=1024)
def is_chain(node: ast.Call) -> bool:
    """Return whether a lag is of code that can have a value in a gap, as x.ffill() can."""
    is_lag = called(node) in FUNCTIONS and bool(node.args)
    return is_lag and not (IN_ORDER - {"diff"}).isdisjoint(words_in(node.args[0]))


def is_simple(node: Any) -> bool:
    """Return whether a node is x.shift(k) or x.diff(k), which can take a quicker way."""
    is_bare = method(node) in ("shift", "diff") and not node.keywords and len(node.args) < 2
    return is_bare and column_of(node.func.value) is not None and not columns_in(node)[1:]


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
            "there are lag(x), lead(x), diff(x), and a column's rolling, expanding, ewm, ffill, "
            "bfill and cumulative methods, without groupby. Store anything else as a column."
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


class TimeOrder(NamedTuple):
    """A panel's rows in time order, with any gaps as missing rows."""

    source: PanelRows
    rows: PanelRows
    places: Indices  # of the source's rows, in their `order`

    @classmethod
    def of(cls, panel: PanelRows, node: ast.expr) -> "TimeOrder":
        return cls(panel, *panel.laid_out(fills_gaps=not IN_ORDER.isdisjoint(words_in(node))))

    def units(self) -> Labels:
        return Labels(self.rows.units, pd.RangeIndex(len(self.rows.grid.units)))

    def forth(self, value: Any) -> Any:
        """Take a value from the data's order to time order."""
        if not isinstance(value, Value):
            return value
        return expand_value(value.take(self.source.order), self.places, len(self.rows.units))

    def back(self, value: Any) -> Any:
        """Take a value from time order back to the data's order."""
        if not isinstance(value, Value):
            return value
        return expand_value(value.take(self.places), self.source.order, len(self.source.units))
