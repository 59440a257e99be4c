"""Lags that follow the rows' order, in data that seem to be a panel."""

import ast
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FastIVError
from ..._types import Data
from ...rows.blocks import Layout
from ...sources.frames import column_names, read_columns
from ...sources.panel import Grid, Panel
from ...sources.periods import number_them
from ..syntax.expressions import LAGS, Expression, column_of, method

# By its name, a column counts time from a start, or gives the place within a year or a day.
RUNNING_TIME = re.compile(r"(\w*[_ ])?(f?year|yr|date|time|period|wave|t)([_ ]?(id|index))?", re.I)
SEASON = re.compile(r"(\w*[_ ])?(quarter|qtr|month|week|(week)?day|dow|hour|season)", re.I)
UNIT = re.compile(r"(\w*[_ ])?(unit|entity|firm|person|household|state|country|region|id)", re.I)
WINDOWED = LAGS | {"rolling", "expanding", "ewm", "ffill", "bfill", "cumsum"}
FEW_LEVELS = 12  # a category with no more is seldom a panel's unit, unless it is named as one
FEWEST_FOLLOWING = 0.02  # the share of the rows whose unit is observed a period earlier
PROBED_ROWS = 100_000


def lint_lags(
    factors: tuple[Expression, ...], lags: int | None, layout: Layout, table: Data | None
) -> Iterator[str]:
    """Warn of lags without `panel=`. The `table` is None unless it is a frame in memory."""
    windowed = [own for own in factors if own.words & WINDOWED]
    if not (windowed or lags):
        return
    times = [name for name in _names(table) if RUNNING_TIME.fullmatch(name)]
    lagged = [own for own in windowed if "groupby" not in own.words]
    for factor in windowed if times else ():
        yield from _grouped_out_of_order(factor, table, times[0])
    if not (lagged or lags):
        return
    units = _units(layout)
    if units:
        evidence = f"{units[0]!r} looks like the unit of a panel"
    elif times and _repeats(table, times):
        evidence = f"several rows share a {times[0]!r}, as in a panel"
    else:
        return
    unit = repr(units[0]) if units else "unit"
    time = repr(times[0]) if times else "time"
    advice = (
        f"Give panel=({unit}, {time}), with a formula. For a single series, number its "
        "periods in a column and give panel=(None, time)."
    )
    for factor in lagged:
        yield f"{factor.text} reads the neighbouring rows, of any unit, but {evidence}. {advice}"
    if lags:
        yield f"lags={lags} takes the rows in their order as one series, but {evidence}. {advice}"


def _grouped_out_of_order(factor: Expression, table: Data, time: str) -> Iterator[str]:
    """Warn of x.groupby(unit).shift() if a unit's rows are not sorted, or have gaps."""
    calls: Any = (node for node in ast.walk(factor.tree) if method(node) == "groupby")
    unit = next((column_of(call.args[0]) for call in calls if call.args), None)
    if unit is None or unit == time:
        return
    try:
        rows = Panel(unit, time).rows(read_columns(table, [unit, time]))
    except FastIVError:  # these two columns make no panel
        return
    steps = pd.Series(rows.periods[:PROBED_ROWS]).groupby(rows.units[:PROBED_ROWS]).diff()
    minds_gaps = "where" in factor.words or factor.words.isdisjoint(LAGS)
    if (steps < 0).any() or (not minds_gaps and (steps > 1).any()):
        yield (
            f"{factor.text} follows the order of the rows, in which {time!r} does not always "
            f"advance by one period. Give panel=({unit!r}, {time!r})."
        )


def lint_periods(factors: tuple[Expression, ...], lags: int | None, grid: Grid) -> Iterator[str]:
    """Warn of periods that are too short: months coded 200112 and 200201, or fiscal year ends."""
    if not (lags or any(factor.words & WINDOWED for factor in factors)):
        return
    time, calendar = grid.panel.time, grid.panel.calendar
    assert calendar is not None
    if grid.following < FEWEST_FOLLOWING and grid.panel.unit is not None:
        advice = "Give a time that counts each unit's periods alike."
        if calendar.is_dated:
            advice = (
                f"For a row a year, give the years as the time: data[{time!r}] = data[{time!r}]"
                ".dt.year. For one a month, use .dt.to_period('M')."
            )
        yield (
            f"Hardly any unit has rows in neighbouring periods of {time!r}, which are "
            f"{calendar.describe_step()} long, so lags find little or nothing. {advice}"
        )
    elif grid.empty_periods >= grid.span / (4 if grid.has_seasonal_gaps else 2):
        yield (
            f"Many periods of {time!r} have no rows ({grid.empty_periods:,} of {grid.span:,}), and "
            f"no lag crosses them. {number_them(time)}"
        )


def _names(table: Data | None) -> list[str]:
    return [] if table is None else [n for n in column_names(table) if isinstance(n, str)]


def _units(layout: Layout) -> list[str]:
    """Return the columns that may be a panel's unit: fixed effects, clusters, large categories."""
    labels = [*(name for own in layout.absorbed.values() for name in own), *layout.clusters]
    for name in layout.controls:
        is_large = len(layout.levels.get(name, ())) > FEW_LEVELS
        categories = (own for own in layout.ingredients.get(name, ()) if own.category)
        columns = (column for own in categories for column in own.expression.columns)
        labels += [column for column in columns if is_large or UNIT.fullmatch(column)]
    return [name for name in labels if not (RUNNING_TIME.fullmatch(name) or SEASON.fullmatch(name))]


def _repeats(table: Data, times: list[str]) -> bool:
    """Return whether many rows share their values in all of the data's calendar columns."""
    names = [*times, *(name for name in _names(table) if SEASON.fullmatch(name))]
    try:
        piece = read_columns(table, names)
    except FastIVError:  # the model does not need these columns
        return False
    codes: dict[str, Any] = {
        name: column.take(slice(PROBED_ROWS)).labels().codes for name, column in piece.items()
    }
    return bool(np.mean(pd.DataFrame(codes).duplicated()) > 0.25)
