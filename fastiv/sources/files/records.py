"""Where a text file's records end and how many fields each has, found without splitting them."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._errors import FastIVError
from ..._types import Indices
from ...rows.blocks import slices
from ...rows.pool import map_over
from .cells import clean
from .tabulate import Row
from .text import csv_reader, find_separator

NEWLINE, QUOTE = ord("\n"), ord('"')
DIRECT = ("\t", ";", ",", "|")  # text with another separator is written anew, with tabs


@dataclass(frozen=True, eq=False)
class Records:
    """A record is a line, but for line breaks within quotes. Records are numbered as lines."""

    data: bytes  # UTF-8, in which every quotation mark is where the CSV standard has it
    delimiter: str  # in the data
    separator: str  # in the file
    ends: Indices  # the places of the records' line breaks
    counts: Indices  # of their fields
    first: int  # the number of the first

    @cached_property
    def starts(self) -> Indices:
        return np.append(0, self.ends[:-1] + 1)

    def raw(self, line: int) -> bytes:
        return self.data[self.starts[line - self.first] : self.ends[line - self.first]]

    def cells(self, line: int) -> list[str]:
        reader = csv.reader(
            [self.raw(line).decode()], delimiter=self.delimiter, skipinitialspace=True
        )
        return [clean(cell) for cell in next(reader)]

    def filled(self, start: int) -> Indices:
        """From the line `start` on, those that hold more than separators."""
        lines = np.flatnonzero(self.ends - self.starts >= self.counts) + self.first
        return lines[np.searchsorted(lines, start) :]

    def rows(self, start: int) -> Iterator[Row]:
        return ((int(line), self.cells(line)) for line in self.filled(start))

    def repeats(self, line: int, among: Indices) -> np.ndarray:
        """Which of the lines `among` are the same as `line`, byte for byte."""
        wanted, places = self.raw(line), among - self.first
        data, starts = np.frombuffer(self.data, np.uint8), self.starts[places]
        alike = np.flatnonzero(self.ends[places] - starts == len(wanted))
        for offset, byte in enumerate(wanted):
            alike = alike[data[starts[alike] + offset] == byte]
        same = np.zeros(len(among), dtype=bool)
        same[alike] = True
        return same

    def block(self, lines: Indices, width: int) -> bytes:
        """These lines, each filled up to `width` fields."""
        places = lines - self.first
        is_run = places[-1] - places[0] + 1 == len(places)
        if is_run and (self.counts[places] == width).all():
            return self.data[self.starts[places[0]] : self.ends[places[-1]] + 1]
        spans = zip(self.starts[places].tolist(), self.ends[places].tolist(), strict=True)
        lacking, filler = (width - self.counts[places]).tolist(), self.delimiter.encode()
        return b"".join(
            self.data[start:end] + filler * count + b"\n"
            for (start, end), count in zip(spans, lacking, strict=True)
        )


def find_records(text: str, separator: str | None) -> Records:
    first = 1
    if hint := re.match(r'"?sep=(.)"?\n', text):  # Excel's own way of naming it
        text, separator, first = text[hint.end() :], separator or hint[1], 2
    separator = separator or find_separator(text)
    if len(separator) != 1:
        raise FastIVError(f"separator must be one character, not {separator!r}.")
    delimiter = separator if separator in DIRECT else "\t"
    data = (text if text.endswith("\n") else text + "\n").encode()
    found = _scan(data, delimiter) if separator in DIRECT else None
    if found is None or np.diff(found[0], prepend=0).max() > csv.field_size_limit():
        data = _rewritten(text, separator, delimiter)
        found = _scan(data, delimiter)
        assert found is not None
    ends, counts = found
    if len(ends) * counts.max() > 20 * len(text) + 10_000:
        raise FastIVError("The lines differ too much in length to be a table; check the separator.")
    return Records(data, delimiter, separator, ends, counts, first)


def _scan(data: bytes, delimiter: str) -> tuple[Indices, Indices] | None:
    """Each record's end and number of fields. None if a quotation mark is out of the ordinary."""
    array, mark = np.frombuffer(data, np.uint8), ord(delimiter)
    quotes = np.flatnonzero(array == QUOTE) if b'"' in data else np.empty(0, dtype=np.intp)
    # Before the first byte comes, by wrapping round, the last line break.
    outer = np.append(array[quotes[::2] - 1], array[quotes[1::2] + 1])
    if len(quotes) % 2 or not np.isin(outer, [mark, NEWLINE, QUOTE]).all():
        return None

    def breaks(part: slice) -> tuple[Indices, Indices, int]:
        """The records' ends, how many fields of this part end by each, and how many in all."""
        piece = array[part]
        places = np.flatnonzero((piece == mark) | (piece == NEWLINE)) + part.start
        low, high = np.searchsorted(quotes, [part.start, part.stop])
        if low < high or low % 2:
            places = places[(low + np.searchsorted(quotes[low:high], places)) % 2 == 0]
        last = np.flatnonzero(array[places] == NEWLINE)
        return places[last], last + 1, len(places)

    ends, running, totals = zip(*map_over(breaks, slices(len(array), 1 << 20)), strict=True)
    before = np.cumsum([0, *totals[:-1]])
    fields = np.concatenate([own + start for own, start in zip(running, before, strict=True)])
    return np.concatenate(ends), np.diff(fields, prepend=0)


def _rewritten(text: str, separator: str, delimiter: str) -> bytes:
    reader, output = csv_reader(text, separator, True), io.StringIO()
    try:
        csv.writer(output, delimiter=delimiter, lineterminator="\n").writerows(reader)
    except csv.Error as error:
        raise FastIVError(
            f"A quotation mark is misplaced near line {reader.line_num}: {error}."
        ) from None
    return output.getvalue().encode() or b"\n"
