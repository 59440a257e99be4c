"""From a grid of cells to a table: the header, and the rows and columns that hold data."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from ..._errors import FastIVError
from ..._types import Indices
from .cells import MISSING, FileColumn, Written, is_number

OPENING_ROWS = 100
Choose = Callable[[list[str]], list[str]]  # picks the columns to read, from all the names
Row = tuple[int, list[Any]]  # a line's number, from 1, and its cleaned cells


@dataclass(frozen=True)
class Opening:
    """A file's first non-blank rows, split into titles, the header and the rows below it."""

    titles: list[list[Any]]
    line: int  # the header's
    header: list[Any]
    below: list[list[Any]]

    @classmethod
    def of(cls, rows: Iterator[Row], *, header_first: bool) -> "Opening":
        found = list(islice((row for row in rows if any(c != "" for c in row[1])), OPENING_ROWS))
        if not found:
            raise FastIVError("The file holds no table.")
        cells = [row for _, row in found]
        top = 0 if header_first else _find_header(cells)
        below = [row for row in cells[top + 1 :] if _trimmed(row) != _trimmed(cells[top])]
        return cls(cells[:top], found[top][0], cells[top], below)

    def name(self, place: int) -> Any:
        return self.header[place] if place < len(self.header) else ""


def _find_header(rows: list[list[Any]]) -> int:
    """Return the index of the header: the last full row before the numbers begin.

    Any rows above it are titles.
    """
    filled = [[cell for cell in row if cell != ""] for row in rows]
    width = Counter(len(cells) for cells in filled[::-1]).most_common(1)[0][0]
    full = [k for k, cells in enumerate(filled) if len(cells) >= max(width - 1, min(width, 2))]
    numeric = [k for k in full if any(map(is_number, filled[k]))]
    if len(full) > 1 and len(filled[full[0]]) < width and full[1] not in numeric:
        numeric = [k for k in numeric if k != full[0]]  # a title such as "Survey, 1995"
    worded = [k for k in full if not numeric or k < numeric[0]]
    worded = [k for k in worded if not all(str(cell).lower() in MISSING for cell in filled[k])]
    if not worded:
        if 2 * sum(map(is_number, filled[full[0]])) >= len(filled[full[0]]):
            raise FastIVError(
                "The first row holds numbers, not column names. Add a header, or give its line "
                "with the option header_row."
            )
        return full[0]
    widest = max(len(filled[k]) for k in worded)
    worded = [k for k in worded if len(filled[k]) == widest]
    if numeric and len(worded) > 1:
        raise FastIVError(
            f"Several rows could be the header, such as {filled[worded[0]][:3]} and "
            f"{filled[worded[1]][:3]}. Give its line with the option header_row, and remove any "
            "row of units below it."
        )
    return worded[0]


@dataclass(frozen=True)
class Body:
    """The lines below the header."""

    lines: Indices
    columns: dict[int, FileColumn]  # by position in a line
    cells_at: Callable[[int], list[Any]]  # every cell of a line

    def without_fillers(self, opening: Opening) -> "Body":
        """Return the body without blank rows and repeated headers."""
        keep = np.ones(len(self.lines), dtype=bool)
        for filler in ([], opening.header):
            alike = keep.copy()
            for place, column in self.columns.items():
                if alike.any():
                    alike &= column.may_equal(opening.name(place) if filler else "")
            for row in np.flatnonzero(alike):
                keep[row] = _trimmed(self.cells_at(self.lines[row])) != _trimmed(filler)
        if not keep.any():
            raise FastIVError("The file has a header but no rows.")
        if keep.all():
            return self
        columns = {place: column.take(keep) for place, column in self.columns.items()}
        return replace(self, lines=self.lines[keep], columns=columns)

    def is_filled(self, place: int) -> bool:
        column = self.columns[place]
        return not isinstance(column, Written) or any(cell != "" for cell in column.cells)

    def used(self, opening: Opening) -> list[int]:
        """Return the positions of the columns that have anything in them, if only a title."""
        rows = [*opening.titles, opening.header]
        above = {place for row in rows for place, cell in enumerate(row) if cell != ""}
        return [place for place in self.columns if place in above or self.is_filled(place)]

    def named(self, opening: Opening) -> dict[str, FileColumn]:
        places = {}
        for k, place in enumerate(self.used(opening)):
            name = str(opening.name(place)) or f"unnamed_{k + 1}"
            if name.startswith("unnamed_") and not self.is_filled(place):
                continue
            if name in places:
                raise FastIVError(f"Two columns are named {name!r}; rename one.")
            places[name] = place
        return {name: self.columns[place] for name, place in places.items()}

    def check_last_row(self) -> None:
        label = summary_label(self.cells_at(self.lines[-1]))
        if label and sum(column.may_equal(label).sum() for column in self.columns.values()) == 1:
            raise FastIVError(
                f"Line {self.lines[-1]} is labelled {label!r}, so it is no observation; remove it."
            )


def summary_label(cells: list[Any]) -> str | None:
    """Return the row's first non-empty cell if it is a word such as "Total", and else None."""
    label = str(next((cell for cell in cells if cell != ""), ""))
    is_summary = re.fullmatch(r"(grand )?totals?:?|sum(me)?|mean|average", label.lower())
    return label if is_summary else None


def _trimmed(cells: list[Any]) -> list[Any]:
    filled = [place for place, cell in enumerate(cells) if cell != ""]
    return cells[: filled[-1] + 1] if filled else []
