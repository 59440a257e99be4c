"""Sums of a design's rows by group, for any number of groups.

A block with few groups, or with a narrow range of codes, is summed at once. For any other block a
table of sums would be far larger than the block, so its rows are buffered and later added to one
table for the whole sample, or to two in turn, so that two threads share that work. Either way
the order of the additions depends on the blocks alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastiv_ext import kernels

from .._pool import map_over
from .._types import Floats, Indices

SPARE = 3  # numbers after a table's end, which a kernel's last vector may touch
PER_ROW = 8  # about how many numbers a buffered row holds
MOST_DOUBLED = 1 << 23  # numbers in a table that is worth a second one


class Summand(NamedTuple):
    """Adjacent columns of the table of sums: the kernel terms to sum, and each row's weight."""

    terms: list[Any]
    size: int
    weights: Floats | None


def counted(weights: Floats | None = None) -> Summand:
    """Return the summand that counts each group's rows, or sums their weights."""
    return Summand([([None], [0.0], [1.0])], 1, weights)


class _Rows(NamedTuple):
    summands: Sequence[Summand]
    codes: Indices

    @property
    def bulk(self) -> int:
        return PER_ROW * len(self.codes)

    def add_to(self, flat: Floats, width: int, first: int = 0) -> None:
        column = 0
        for terms, size, weights in self.summands:
            kernels.add_by_group(terms, weights, self.codes, first, flat, width, column)
            column += size


class _Band(NamedTuple):
    """Partial sums for a contiguous range of groups, starting at the code `first`."""

    first: int
    flat: Floats

    @property
    def bulk(self) -> int:
        return len(self.flat)

    def add_to(self, flat: Floats, width: int) -> None:
        start = self.first * width
        flat[start : start + len(self.flat)] += self.flat


@dataclass(eq=False)
class GroupSums:
    """An accumulator of sums by group. Addition is in place, so neither operand can be reused."""

    count: int
    width: int
    buffered: list[_Rows | _Band]
    flat: Floats | None = None
    second: Floats | None = None  # of every other buffered block, until `table` adds it in

    @classmethod
    def of(cls, summands: Sequence[Summand], codes: Any, count: int) -> "GroupSums":
        rows = _Rows(summands, np.ascontiguousarray(codes, dtype=np.intp))
        width = sum(summand.size for summand in summands)
        first, span = 0, count
        if span * width > len(codes):
            first = int(rows.codes.min())
            span = int(rows.codes.max()) + 1 - first
        if span * width > min(rows.bulk, width * len(codes)):
            return cls(count, width, [rows])
        flat = np.zeros(span * width + SPARE)
        rows.add_to(flat, width, first)
        if span == count:
            return cls(count, width, [], flat)
        return cls(count, width, [_Band(first, flat)])

    def __add__(self, later: "GroupSums") -> "GroupSums":
        self.buffered += [_Band(0, own) for own in (later.flat, later.second) if own is not None]
        self.buffered += later.buffered
        bulk = sum(part.bulk for part in self.buffered)
        is_due = self.flat is not None or 8 * bulk > self.count * self.width
        if is_due and not (self._takes_turns() and len(self.buffered) % 2):
            self._add_buffered()
        return self

    def table(self) -> Floats:
        """Add any buffered rows, and return the sums (groups × columns)."""
        flat = self._add_buffered()
        if self.second is not None:
            flat += self.second
            self.second = None
        return flat[:-SPARE].reshape(self.count, self.width)

    def _takes_turns(self) -> bool:
        """Return whether the buffer holds only rows, and a second table for them is affordable."""
        are_rows = all(isinstance(part, _Rows) for part in self.buffered)
        return are_rows and self.width > 1 and self.count * self.width <= MOST_DOUBLED

    def _add_buffered(self) -> Floats:
        tables = [flat := self._writable(self.flat)]
        if self._takes_turns() and len(self.buffered) > 1:
            tables.append(second := self._writable(self.second))
            self.second = second

        def add_share(k: int) -> None:
            for part in self.buffered[k :: len(tables)]:
                part.add_to(tables[k], self.width)

        list(map_over(add_share, range(len(tables))))
        self.flat, self.buffered = flat, []
        return flat

    def _writable(self, flat: Floats | None) -> Floats:
        if flat is None:
            return np.zeros(self.count * self.width + SPARE)
        return flat if flat.flags.writeable else flat.copy()  # as if it came from another process
