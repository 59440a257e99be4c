"""Where a text file's records end and how many fields each has, found without splitting them."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from fastiv_ext import kernels

from ..._errors import FastIVError
from ..._types import Indices
from .cells import clean
from .tabulate import Row
from .text import Text, csv_reader, find_separator, is_ascii

DIRECT = ("\t", ";", ",", "|")  # text with another separator is written anew, with tabs


@dataclass(frozen=True, eq=False)
class Records:
    """The positions and field counts of a delimited text's records.

    A record is a line, except that a quoted field may contain line breaks. "Line" numbers count
    records.
    """

    data: Text  # in which every quotation mark is where the CSV standard has it
    delimiter: str  # in the data
    separator: str  # in the file
    ends: Indices  # the byte offsets of the records' line feeds
    counts: Indices  # the number of fields in each record
    first: int  # the line number of the first record

    @cached_property
    def starts(self) -> Indices:
        starts = np.zeros_like(self.ends)
        np.add(self.ends[:-1], 1, out=starts[1:])
        return starts

    @cached_property
    def is_ascii(self) -> bool:
        return is_ascii(self.data)

    @cached_property
    def stops(self) -> Indices:
        """Return the offsets at which the records' text ends, before any carriage return."""
        if self.data.find(b"\r") < 0:
            return self.ends
        return self.ends - (np.frombuffer(self.data, np.uint8)[self.ends - 1] == ord("\r"))

    def raw(self, line: int) -> bytes:
        return self.data[self.starts[line - self.first] : self.stops[line - self.first]]

    def cells(self, line: int) -> list[str]:
        reader = csv.reader(
            [self.raw(line).decode()], delimiter=self.delimiter, skipinitialspace=True
        )
        return [clean(cell) for cell in next(reader, [])]

    @cached_property
    def lengths(self) -> Indices:
        return self.stops - self.starts

    def below(self, line: int) -> Indices:
        """Return the numbers of the lines after `line`.

        Its exact copies, and lines that hold only separators, are left out.
        """
        wanted, skipped = self.raw(line), self.lengths < self.counts
        skipped[: line + 1 - self.first] = True
        data = np.frombuffer(self.data, np.uint8)
        alike = np.flatnonzero(self.lengths == len(wanted))
        for offset, byte in enumerate(wanted):
            alike = alike[data[self.starts[alike] + offset] == byte]
        skipped[alike] = True
        lines = np.flatnonzero(~skipped)
        lines += self.first
        return lines

    def rows(self, start: int) -> Iterator[Row]:
        for place in range(max(start - self.first, 0), len(self.ends)):
            if self.lengths[place] >= self.counts[place]:
                yield place + self.first, self.cells(place + self.first)

    def block(self, lines: Indices, width: int) -> bytes:
        """Return the text of these lines, each padded to `width` fields."""
        places = lines - self.first
        lacking = width - self.counts[places]
        # A run of neighbouring lines is copied at once. It ends where a line needs filling.
        lasts = np.append(
            np.flatnonzero((np.diff(places) > 1) | (lacking[:-1] > 0)), len(places) - 1
        )
        firsts = np.append(0, lasts[:-1] + 1)
        runs = zip(
            self.starts[places[firsts]], self.stops[places[lasts]], lacking[lasts], strict=True
        )
        view, filler = memoryview(self.data), self.delimiter.encode()
        pieces = ((view[start:stop], filler * count + b"\n") for start, stop, count in runs)
        return b"".join(chain.from_iterable(pieces))


def find_records(text: Text, separator: str | None) -> Records:
    first = 1
    if hint := re.match(rb'"?sep=([^\r\n][\x80-\xbf]*)"?(\r\n?|\n)', text):  # Excel's convention
        text, separator, first = text[hint.end() :], separator or hint[1].decode(), 2
    separator = separator or find_separator(text)
    if len(separator) != 1:
        raise FastIVError(f"separator must be one character, not {separator!r}.")
    delimiter = separator if separator in DIRECT else "\t"
    data = text if text[-1:] == b"\n" else text[:] + b"\n"
    records = _scan(data, delimiter, separator, first) if separator in DIRECT else None
    if records is None:
        records = _scan(_rewritten(text, separator, delimiter), delimiter, separator, first)
        assert records is not None
    if len(records.ends) * records.counts.max() > 20 * len(text) + 10_000:
        raise FastIVError("The lines differ too much in length to be a table; check the separator.")
    return records


def _scan(data: Text, delimiter: str, separator: str, first: int) -> Records | None:
    found = kernels.find_records(data, ord(delimiter))
    return None if found is None else Records(data, delimiter, separator, *found, first)


def _rewritten(text: Text, separator: str, delimiter: str) -> bytes:
    reader, output = csv_reader(text, separator, True), io.StringIO()
    try:
        csv.writer(output, delimiter=delimiter, lineterminator="\n").writerows(reader)
    except csv.Error as error:
        raise FastIVError(
            f"A quotation mark is misplaced near line {reader.line_num}: {error}."
        ) from None
    return output.getvalue().encode() or b"\n"
