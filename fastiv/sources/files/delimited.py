"""A text file's table. pandas' parser reads the numbers; only other columns go cell by cell."""

import io
import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FastIVError
from ..._pool import map_over
from ..._types import Indices
from ...rows.blocks import slices
from ..columns import EXACT
from .cells import MISSING, FileColumn, Parsed, UnclearMark, Words, Written, convert, is_number
from .records import Records
from .tabulate import Body, Choose, Opening, summary_label

BLOCK_FIELDS = 1 << 19
SPELLINGS = sorted(
    {"".join(way) for m in MISSING for way in product(*zip(m, m.upper(), strict=True))}
)
PLAIN = {mark: re.compile(rf"[-+]?\d*[{mark}]?\d*(?:[eE][-+]?\d+)?", re.ASCII) for mark in ".,"}
# From pandas 3.1 on, the parser rounds correctly without being asked.
_RELEASE = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
EXACTLY: dict[str, Any] = {} if _RELEASE >= (3, 1) else {"float_precision": "round_trip"}


def read_delimited(
    records: Records, header_row: int | None, decimal: str | None, choose: Choose | None
) -> pd.DataFrame:
    opening = Opening.of(records.rows(header_row or 1), header_first=header_row is not None)
    lines = records.below(opening.line)
    if not len(lines):
        raise FastIVError("The file has a header but no rows.")
    if _has_row_names(records, opening, lines):
        opening = replace(opening, header=["", *opening.header])
    file = _File(records, opening, lines, decimal)
    chosen = file.chosen_table(choose) if choose else None
    return file.table() if chosen is None else chosen


def _has_row_names(records: Records, opening: Opening, lines: Indices) -> bool:
    """Return whether each line starts with a name that the header omits, as in R's write.table."""
    if (records.counts[lines - records.first] != len(opening.header) + 1).any():
        return False
    names = [row[0] for row in opening.below]
    are_names = all(name.isdecimal() or not is_number(name) for name in names)
    is_filled = all(opening.header) and any(row[-1] for row in opening.below)
    return is_filled and are_names and len(set(names)) == len(names) > 1 and not opening.titles


@dataclass(frozen=True)
class _File:
    records: Records
    opening: Opening
    lines: Indices  # those below the header, but for the plainly blank ones
    decimal: str | None  # as given

    @cached_property
    def is_rectangular(self) -> bool:
        counts, width = self.records.counts, len(self.opening.header)
        below = counts[self.lines[0] - self.records.first :]
        return bool(
            (below == width).all() or (counts[self.lines - self.records.first] == width).all()
        )

    @cached_property
    def width(self) -> int:
        """Return the largest number of fields in a line."""
        named = len(self.opening.header)
        if self.is_rectangular:
            return named
        return max(named, int(self.records.counts[self.lines - self.records.first].max()))

    @cached_property
    def samples(self) -> list[Written]:
        """Return each column's first cells."""
        rows = self.opening.below
        return [
            Written.of([row[place] for row in rows if place < len(row)])
            for place in range(self.width)
        ]

    @cached_property
    def votes(self) -> list[list[str]]:
        """Return, for each column, the decimal marks that fit its first cells."""
        return [sample.marks(".,") for sample in self.samples]

    @cached_property
    def mark(self) -> str:
        """Return the decimal mark that the parser tries."""
        likely = "," if self.votes.count([","]) > self.votes.count(["."]) else "."
        return self.decimal or likely

    def table(self) -> pd.DataFrame:
        body = self._body(list(range(self.width)))
        body.check_last_row()
        if not self.is_rectangular:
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
        """Read only the chosen columns.

        Return None if the other columns could change how these are read, or which error is raised.
        """
        header = self.opening.header
        names = [name for name in header if name]
        is_regular = self.is_rectangular and len(set(names)) == len(names)
        try:
            places = sorted({header.index(name) for name in choose(names)})
        except FastIVError:  # the name may be one that is generated for an unnamed column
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
        """Return whether a cell below the header may contain `mark`."""
        wanted = '"' if mark == self.records.delimiter else mark
        start = self.records.starts[self.lines[0] - self.records.first]
        return self.records.data.find(wanted.encode(), start) >= 0

    def _check_lengths(self, body: Body) -> None:
        """Refuse a line that has more or fewer fields than the header.

        Empty columns do not count, and a line with one field is allowed, since it may be a note.
        """
        used = body.used(self.opening)
        expected = np.searchsorted(used, len(self.opening.header))
        fields = np.searchsorted(used, self.records.counts[body.lines - self.records.first])
        if len(uneven := np.flatnonzero((fields != expected) & (fields > 1))):
            raise FastIVError(
                f"Line {body.lines[uneven[0]]} has {fields[uneven[0]]} fields but the header has "
                f"{expected}. Correct it, or give the options separator and header_row."
            )

    def _body(self, places: list[int]) -> Body:
        numeric = {place for place in places if self._looks_numeric(place)}
        others = (place for place in places if place not in numeric)
        worded = {k for k in others if self.samples[k].holds_words() and self.records.is_ascii}
        booleans = {k for k in places if self.samples[k].holds_booleans()}
        parts = self._parse(places, numeric | worded | booleans)

        def join(place: int) -> FileColumn | None:
            """Join a column's blocks, or return None if its type is not its first cells'."""
            if place in numeric:
                return self._numbers(place, parts[place])
            if place in worded:
                return _words(parts[place])
            if place in booleans:
                return _booleans(parts[place])
            return Written.of(pd.concat(parts[place]))

        columns = dict(zip(places, map_over(join, places), strict=True))
        written = self._written([place for place in places if columns[place] is None])
        found = {place: columns[place] or written[place] for place in places}
        body = Body(self.lines, found, self.records.cells).without_fillers(self.opening)
        if len(body.lines) == len(self.lines):
            return body
        # Parse again without the blank rows, which turn a column of whole numbers into floats.
        rest = replace(self, lines=body.lines)
        return rest._body([place for place in places if place < rest.width])

    def _looks_numeric(self, place: int) -> bool:
        texts, name = self.samples[place].texts, self.opening.name(place)
        is_named = name != "" and not name.startswith("unnamed_")
        can_parse = self.mark != self.records.delimiter and (is_named or bool(texts))
        return can_parse and all(map(PLAIN[self.mark].fullmatch, texts))

    def _numbers(self, place: int, parts: list[pd.Series]) -> Parsed | None:
        """Join a column's numeric blocks.

        Return None if a cell is not a number, or is so large that it may be a rounded integer.
        """
        if any(part.dtype.kind not in "if" for part in parts):
            return None
        values = np.concatenate([part.to_numpy() for part in parts])
        is_float = values.dtype.kind == "f"
        if is_float and max(np.fmax.reduce(values), -np.fmin.reduce(values)) >= EXACT:
            return None
        is_certain = self.votes[place] == [self.mark]
        return Parsed(values, self.mark, is_certain, is_float and self._may_hold(self.mark))

    def _written(self, places: list[int]) -> dict[int, FileColumn]:
        found = self._parse(places, set()) if places else {}
        return {place: Written.of(pd.concat(parts)) for place, parts in found.items()}

    def _parse(self, places: list[int], inferred: set[int]) -> dict[int, list[pd.Series]]:
        """Parse the columns at `places`, and return a list of blocks for each.

        The parser infers the type and the missing values of those in `inferred`, and leaves the
        others as text.
        """
        verbatim = set(places) - inferred
        options = {
            "sep": self.records.delimiter,
            "decimal": "." if self.mark == self.records.delimiter else self.mark,
            "header": None,
            "names": range(self.width),
            "usecols": places if len(places) < self.width else None,
            "dtype": dict.fromkeys(verbatim, object) or None,
            "na_values": dict.fromkeys(inferred, SPELLINGS) if verbatim else SPELLINGS,
            "keep_default_na": False,
            "skipinitialspace": self.records.data.find(b" ") >= 0,
            "skip_blank_lines": False,
            "low_memory": False,
            **EXACTLY,
        }

        def read(part: slice) -> pd.DataFrame:
            block = io.BytesIO(self.records.block(self.lines[part], self.width))
            try:
                return pd.read_csv(block, **options)
            except OverflowError:  # of a whole number with hundreds of digits
                block.seek(0)
                return pd.read_csv(block, **(options | {"dtype": object}))

        blocks = slices(len(self.lines), max(BLOCK_FIELDS // self.width, 4096))
        frames = list(map_over(read, blocks))
        return {place: [frame[place] for frame in frames] for place in places}


def _words(parts: list[pd.Series]) -> Words | None:
    def is_clean(texts: pd.Series) -> bool:
        if pd.api.types.infer_dtype(texts) != "string":
            return False
        texts = texts if texts[:100].is_unique else pd.Series(texts.unique())
        # After a whole number too long for it, the parser overlooks missing values.
        is_odd = texts.isin(SPELLINGS).any() or texts.str.contains("\n", regex=False).any()
        return not is_odd and texts.str.strip().equals(texts)

    return Words(pd.concat(parts, ignore_index=True)) if all(map(is_clean, parts)) else None


def _booleans(parts: list[pd.Series]) -> Written | None:
    if any(part.dtype != bool for part in parts):
        return None
    return Written(np.concatenate(parts).astype(np.intp), ["false", "true"])
