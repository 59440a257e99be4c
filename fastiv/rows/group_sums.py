"""Sums of a design's rows by group, for any number of groups.

A block with few groups, or with a narrow range of codes, is summed at once. For any other block a
table of sums would be far larger than the block, so its rows are buffered and later added to one
table for the whole sample. Either way the rows are added in the blocks' order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastiv_ext import kernels

from .._types import Floats, Indices

SPARE = 3  # numbers after a table's end, which a kernel's last vector may touch
PER_ROW = 8  # about how many numbers a buffered row holds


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
        if later.flat is not None:
            self.buffered.append(_Band(0, later.flat))
        self.buffered += later.buffered
        bulk = sum(part.bulk for part in self.buffered)
        if self.flat is not None or 8 * bulk > self.count * self.width:
            self.table()
        return self

    def table(self) -> Floats:
        """Add any buffered rows, and return the sums (groups × columns)."""
        if self.flat is None:
            self.flat = np.zeros(self.count * self.width + SPARE)
        elif not self.flat.flags.writeable:  # it came from another process
            self.flat = self.flat.copy()
        for part in self.buffered:
            part.add_to(self.flat, self.width)
        self.buffered = []
        return self.flat[:-SPARE].reshape(self.count, self.width)
