"""A text file's table. pandas' parser reads the numbers; only other columns go cell by cell."""

import io
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FastIVError
from ..._types import Indices
from ...rows.blocks import slices
from ...rows.pool import map_over
from ..columns import EXACT
from .cells import MISSING, FileColumn, Parsed, UnclearMark, Written, convert
from .records import Records
from .tabulate import Body, Choose, Opening, summary_label

BLOCK_FIELDS = 1 << 18
# The usual spellings. A column with another is read cell by cell, which knows them all.
SPELLINGS = sorted(
    {"NaN", *(case(m) for m in MISSING for case in (str.lower, str.upper, str.title))}
)
PLAIN = {mark: re.compile(rf"[-+]?\d*[{mark}]?\d*(?:[eE][-+]?\d+)?", re.ASCII) for mark in ".,"}
# From pandas 3.1 on, the parser rounds correctly without being asked.
_RELEASE = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
EXACTLY: dict[str, Any] = {} if _RELEASE >= (3, 1) else {"float_precision": "round_trip"}


def read_delimited(
    records: Records, header_row: int | None, decimal: str | None, choose: Choose | None
) -> pd.DataFrame:
    opening = Opening.of(records.rows(header_row or 1), header_first=header_row is not None)
    lines = records.filled(opening.line + 1)
    lines = lines[~records.repeats(opening.line, lines)]
    if not len(lines):
        raise FastIVError("The file has a header but no rows.")
    file = _File(records, opening, lines, decimal)
    chosen = file.chosen_table(choose) if choose else None
    return file.table() if chosen is None else chosen


@dataclass(frozen=True)
class _File:
    records: Records
    opening: Opening
    lines: Indices  # those below the header, but for the plainly blank ones
    decimal: str | None  # as given

    @cached_property
    def counts(self) -> Indices:
        return self.records.counts[self.lines - self.records.first]

    @cached_property
    def width(self) -> int:
        above = (len(row) for row in (*self.opening.titles, self.opening.header))
        return max(int(self.counts.max()), *above)

    @cached_property
    def samples(self) -> list[Written]:
        """Each column's first cells."""
        rows = [row for row in self.opening.below if row != self.opening.header]
        return [
            Written.of([row[place] for row in rows if place < len(row)])
            for place in range(self.width)
        ]

    @cached_property
    def mark(self) -> str:
        """The decimal mark that the parser tries."""
        votes = [sample.marks(".,") for sample in self.samples]
        likely = "," if votes.count([","]) > votes.count(["."]) else "."
        return self.decimal or likely

    def table(self) -> pd.DataFrame:
        body = self._body(list(range(self.width)))
        body.check_last_row()
        self._check_lengths(body)
        try:
            return convert(
                body.named(self.opening), self.decimal, self.records.separator, whole=True
            )
        except UnclearMark:
            unsure = [
                k for k, c in body.columns.items() if isinstance(c, Parsed) and not c.is_certain
            ]
        written = replace(self, lines=body.lines)._written(unsure)
        body = replace(body, columns=body.columns | written)
        return convert(body.named(self.opening), self.decimal, self.records.separator, whole=True)

    def chosen_table(self, choose: Choose) -> pd.DataFrame | None:
        """Some columns. None if the others have a say in how those are read, or in a refusal."""
        header = self.opening.header
        names = [name for name in header if name]
        is_regular = (self.counts == len(header)).all() and len(set(names)) == len(names)
        try:
            places = sorted({header.index(name) for name in choose(names)})
        except FastIVError:  # the name may be one that a column without any is given
            return None
        if not is_regular or not places:
            return None
        body = self._body(places)
        if summary_label(body.cells_at(body.lines[-1])):
            return None
        columns = {header[place]: column for place, column in body.columns.items()}
        has_commas = self._may_hold(",")
        try:
            return convert(columns, self.decimal, self.records.separator, whole=not has_commas)
        except UnclearMark:
            return None

    def _may_hold(self, mark: str) -> bool:
        """Whether a cell below the header may."""
        wanted = '"' if mark == self.records.delimiter else mark
        start = self.records.starts[self.lines[0] - self.records.first]
        return self.records.data.find(wanted.encode(), start) >= 0

    def _check_lengths(self, body: Body) -> None:
        """Empty columns do not count, and a line with one field may be a note."""
        used = body.used(self.opening)
        expected = np.searchsorted(used, len(self.opening.header))
        fields = np.searchsorted(used, self.records.counts[body.lines - self.records.first])
        if len(uneven := np.flatnonzero((fields != expected) & (fields > 1))):
            raise FastIVError(
                f"Line {body.lines[uneven[0]]} has {fields[uneven[0]]} fields but the header has "
                f"{expected}. Correct it, or give the options separator and header_row."
            )

    def _body(self, places: list[int]) -> Body:
        numeric = [place for place in places if self._looks_numeric(place)]
        parts = self._parse(places, numeric)
        columns: dict[int, FileColumn] = {}
        may_have_mark = self._may_hold(self.mark)
        for place in places:
            own = [part[place] for part in parts]
            if place not in numeric:
                columns[place] = Written.of(np.concatenate(own))
            elif all(map(_is_exact, own)):
                values = np.concatenate(own)
                is_certain = self.samples[place].marks(".,") == [self.mark]
                is_marked = may_have_mark and values.dtype.kind == "f"
                columns[place] = Parsed(values, self.mark, is_certain, is_marked)
        columns |= self._written([place for place in places if place not in columns])
        ordered = {place: columns[place] for place in places}
        return Body(self.lines, ordered, self.records.cells).without_fillers(self.opening)

    def _looks_numeric(self, place: int) -> bool:
        texts, name = self.samples[place].texts, self.opening.name(place)
        is_named = name != "" and not name.startswith("unnamed_")
        can_parse = self.mark != self.records.delimiter and (is_named or bool(texts))
        return can_parse and all(map(PLAIN[self.mark].fullmatch, texts))

    def _written(self, places: list[int]) -> dict[int, FileColumn]:
        parts = self._parse(places, []) if places else []
        return {k: Written.of(np.concatenate([part[k] for part in parts])) for k in places}

    def _parse(self, places: list[int], numeric: list[int]) -> list[dict[int, np.ndarray]]:
        """The columns, block by block: as text, or as numbers if `numeric` and all are."""
        options = {
            "sep": self.records.delimiter,
            "decimal": self.mark if numeric else ".",
            "header": None,
            "names": range(self.width),
            "usecols": places,
            "dtype": dict.fromkeys(set(places) - set(numeric), object),
            "na_values": dict.fromkeys(numeric, SPELLINGS),
            "keep_default_na": False,
            "skipinitialspace": True,
            "skip_blank_lines": False,
            "low_memory": False,
            **EXACTLY,
        }

        def read(part: slice) -> dict[int, np.ndarray]:
            block = io.BytesIO(self.records.block(self.lines[part], self.width))
            try:
                frame = pd.read_csv(block, **options)
            except OverflowError:  # of a whole number with hundreds of digits
                block.seek(0)
                frame = pd.read_csv(block, **(options | {"dtype": object}))
            return {place: frame[place].to_numpy() for place in places}

        return list(map_over(read, slices(len(self.lines), max(BLOCK_FIELDS // self.width, 4096))))


def _is_exact(values: np.ndarray) -> bool:
    """Whether they are numbers, none so large that it may have been a whole one and rounded."""
    return values.dtype.kind in "if" and not ((values >= EXACT) | (values <= -EXACT)).any()
