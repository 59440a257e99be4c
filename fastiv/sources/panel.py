"""Each row's unit and period, and the row that lies some periods before it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from fastiv_ext import kernels

from .._checks import fits_in_memory
from .._errors import FastIVError, NoRowsLeft
from .._pool import map_over
from .._types import Floats, Indices
from ..rows.blocks import slices
from ..rows.categories import level_label
from ..rows.time_order import MOST_LAGS
from .columns import EXACT, Labels, Piece, level_codes
from .periods import Calendar, number_them
from .streams import Stream

CELLS_PER_ROW = 8  # up to which a table of every unit and period is quicker than a sort
PROBED_ROWS = 4096
MOST_FILLED = 1 << 27  # rows of a panel whose gaps are filled


@dataclass(frozen=True)
class Panel:
    """The columns that hold the unit and the time, with the calendar that a fit found."""

    unit: str | None  # None for a single series
    time: str
    calendar: Calendar | None = None

    @classmethod
    def named(cls, panel: Any) -> "Panel | None":
        if panel is None:
            return None
        is_pair = isinstance(panel, list | tuple) and len(panel) == 2
        are_names = is_pair and isinstance(panel[0], str | None) and isinstance(panel[1], str)
        if not are_names or panel[0] == panel[1]:
            raise FastIVError(
                "panel must name two columns, the unit and the time, as in panel=('firm', 'year'). "
                "For a single series, the unit is None."
            )
        return cls(*panel)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.time,) if self.unit is None else (self.unit, self.time)

    def rows(self, piece: Piece) -> "PanelRows":
        """Place the rows of a whole table, and refuse a unit that has a period twice."""
        times = piece[self.time].labels().compact()
        if self.unit is None:
            units = Labels(np.zeros(len(times), dtype=np.intp), pd.RangeIndex(1))
        else:
            units = piece[self.unit].labels()
        grid = Grid.of(self, units.levels, times.levels)
        rows = grid.placed(units.codes, times.codes)
        rows.refuse_repeats()
        return rows

    def of_stream(self, stream: Stream, labels: Mapping[str, pd.Index]) -> "Grid":
        """Return a stream's grid, given its two columns' distinct `labels`. Refuse repeats."""
        units = pd.RangeIndex(1) if self.unit is None else labels[self.unit]
        grid = Grid.of(self, units, labels[self.time])
        cells = np.concatenate(stream.reduce(list(self.columns), partial(_cells, grid)))
        cells.sort()
        cells = cells[np.searchsorted(cells, 0) :]
        grid.refuse_repeats(cells)
        follows = (np.diff(cells) == 1) & (cells[1:] % grid.span > 0)
        return replace(grid, following=np.count_nonzero(follows) / max(len(cells), 1))


def _cells(grid: "Grid", piece: Piece) -> list[Indices]:
    return [grid.rows(piece).cells]


@dataclass(frozen=True, eq=False)
class Grid:
    """All the units and periods of a table. A row's cell is its unit × `span` + its period."""

    panel: Panel
    units: pd.Index
    times: pd.Index
    periods: Indices  # of those times, counted from the first
    following: float = np.nan  # the share of the rows whose unit is observed a period earlier

    @classmethod
    def of(cls, panel: Panel, units: pd.Index, times: pd.Index) -> "Grid":
        if not len(times):
            raise NoRowsLeft(f"No rows are left: {panel.time!r} is missing in every row.")
        calendar = panel.calendar or Calendar.of(panel.time, times)
        periods = calendar.periods(panel.time, times)
        grid = cls(replace(panel, calendar=calendar), units, times, periods - periods.min())
        if len(units) * (grid.span + MOST_LAGS) >= EXACT:
            raise FastIVError(
                f"{panel.time!r} spans {grid.span:,} periods. {number_them(panel.time)}"
            )
        return grid

    @cached_property
    def span(self) -> int:
        return int(self.periods.max()) + 1

    @property
    def empty_periods(self) -> int:
        return self.span - len(np.unique(self.periods))

    @property
    def has_seasonal_gaps(self) -> bool:
        """Whether the empty periods come round regularly, as weekends do."""
        periods = np.unique(self.periods)
        cycles = np.diff(periods[1:][np.diff(periods) > 1])
        return len(cycles) > 1 and bool(np.mean(cycles == np.median(cycles)) > 0.75)

    def describe(self) -> str:
        panel = self.panel
        assert panel.calendar is not None
        empty = f", {self.empty_periods:,} without rows" if self.empty_periods else ""
        time = f"{panel.time} ({self.span:,} periods of {panel.calendar.describe_step()}{empty})"
        return time if panel.unit is None else f"{panel.unit} by {time}"

    def rows(self, piece: Piece) -> "PanelRows":
        """Place one piece of a stream."""
        unit, time = self.panel.unit, self.panel.time
        times = level_codes(time, piece[time], self.times)
        units = np.zeros_like(times) if unit is None else level_codes(unit, piece[unit], self.units)
        return self.placed(units, times)

    def placed(self, units: Indices, times: Indices) -> "PanelRows":
        """Place rows by their codes among the units and the times."""
        are_periods = np.array_equal(self.periods, np.arange(len(self.periods)))
        return PanelRows(self, units, times if are_periods else np.append(self.periods, -1)[times])

    def refuse_repeats(self, sorted_cells: Indices) -> None:
        repeats = sorted_cells[1:][sorted_cells[1:] == sorted_cells[:-1]]
        if not len(repeats):
            return
        unit, period = divmod(int(repeats[0]), self.span)
        time = self.times[np.argmax(self.periods == period)]
        cell = f"{self.panel.time} = {level_label(time)}"
        if self.panel.unit is not None:
            cell = f"{self.panel.unit} = {level_label(self.units[unit])} and {cell}"
        raise FastIVError(
            f"Several rows have {cell}, and {len(repeats):,} row(s) in all repeat an earlier one. "
            "A panel has one row for each unit and period: drop the repeats, or name a finer unit "
            "or time."
        )


@dataclass(frozen=True, eq=False)
class PanelRows:
    """Some rows' units and periods on a grid, with −1 where one is missing."""

    grid: Grid
    units: Indices
    periods: Indices
    is_laid_out: bool = False  # whether they come from `laid_out`

    @cached_property
    def _unplaced(self) -> Indices:
        """The rows that lack a unit or a time."""
        if min(self.units.min(initial=0), self.periods.min(initial=0)) >= 0:
            return np.empty(0, dtype=np.intp)
        return np.flatnonzero((self.units < 0) | (self.periods < 0))

    @property
    def has_unplaced(self) -> bool:
        return len(self._unplaced) > 0

    @cached_property
    def cells(self) -> Indices:
        cells = self.units * self.grid.span + self.periods
        cells[self._unplaced] = -1
        return cells

    def positions(self) -> Floats:
        positions = self.units * float(self.grid.span + MOST_LAGS)
        positions += self.periods
        positions[self._unplaced] = np.nan
        return positions

    @cached_property
    def order(self) -> Indices:
        """The rows that have a unit and a time, sorted by them."""
        return np.argsort(self.cells)[len(self._unplaced) :]

    @cached_property
    def _table(self) -> np.ndarray | None:
        """The row of each cell, or −1. It is None if the panel is too sparse."""
        size, rows = len(self.grid.units) * self.grid.span, len(self.units)
        if size > CELLS_PER_ROW * rows or rows >= 1 << 31:
            return None
        table = np.full(max(size, 1), -1, dtype=np.intc)

        def fill(part: slice) -> None:
            kernels.fill_cells(*self._codes(part), self.grid.span, part.start, table)

        list(map_over(fill, slices(rows)))
        return table

    def _codes(self, part: slice) -> tuple[Indices, Indices]:
        units, periods = self.units[part], self.periods[part]
        return np.ascontiguousarray(units, np.intp), np.ascontiguousarray(periods, np.intp)

    @cached_property
    def _sorted_cells(self) -> Indices:
        return self.cells[self.order]

    def refuse_repeats(self) -> None:
        placed = len(self.units) - len(self._unplaced)
        if self._table is None or np.count_nonzero(self._table >= 0) < placed:
            self.grid.refuse_repeats(self._sorted_cells)

    def earlier(self, offset: int, part: slice) -> Indices:
        """Return, for some rows, their unit's row `offset` periods before, or −1 if it has none."""
        span, (units, periods) = self.grid.span, self._codes(part)
        if abs(offset) >= span or len(self._unplaced) == len(self.units):
            return np.full(len(units), -1)
        if self._table is not None:
            return kernels.rows_before(units, periods, span, offset, self._table)
        wanted = self.cells[part] - offset
        places = np.searchsorted(self._sorted_cells, wanted)
        is_found = self._sorted_cells.take(places, mode="clip") == wanted
        is_found &= (self.cells[part] >= 0) & (periods >= offset) & (periods < span + offset)
        return np.where(is_found, self.order.take(places, mode="clip"), -1)

    def probed_grid(self) -> Grid:
        """Return the grid, with its share `following` estimated from the first rows."""
        rows = self.earlier(1, slice(PROBED_ROWS))
        return replace(self.grid, following=float(np.mean(rows >= 0)))

    def laid_out(self, *, fills_gaps: bool) -> tuple["PanelRows", Indices]:
        """Sort the rows by unit and period, with a row for each skipped period if `fills_gaps`.

        Return the sorted rows, and the position among them of each row in `order`.
        """
        units, periods = self.units[self.order], self.periods[self.order]
        steps = np.where((np.diff(units) > 0) | (not fills_gaps), 1, np.diff(periods))
        size, advice = steps.sum() + 1, number_them(self.grid.panel.time)
        fits_in_memory(size, "The panel with its gaps filled", advice, MOST_FILLED)
        places, counts = np.append(0, np.cumsum(steps)), np.append(steps, 1)
        periods = np.repeat(periods - places, counts) + np.arange(size)
        return PanelRows(self.grid, np.repeat(units, counts), periods, is_laid_out=True), places
