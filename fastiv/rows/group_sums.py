"""Sums of a design's rows by group, for any number of groups.

A block with few groups, or with a narrow range of codes, is summed at once. For any other block a
table of sums would be far larger than the block, so its rows are buffered and later added to one
table for the whole sample. Either way the rows are added in the blocks' order. Threads that
add buffered rows each take a range of the groups, which changes no sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastiv_ext import kernels

from .._config import thread_count
from .._pool import map_over
from .._types import Floats, Indices

SPARE = 3  # numbers after a table's end, which a kernel's last vector may touch
PER_ROW = 8  # about how many numbers a buffered row holds
LEAST_SHARED = 1 << 17  # rows × columns that are worth several threads
MOST_SHARING = 4  # threads, as each evaluates all the rows


class Summand(NamedTuple):
    """Adjacent columns of the table of sums: the kernel terms to sum, and each row's weight."""

    terms: list[Any]
    size: int
    weights: Floats | None


def counted(weights: Floats | None = None) -> Summand:
    """Return the summand that counts each group's rows, or sums their weights."""
    return Summand([([None], [0.0], [1.0])], 1, weights)


def stable_order(codes: Indices) -> Indices:
    """Return the rows in the order of their non-negative codes, with ties in their own order.

    NumPy sorts values several times as fast as it sorts indices, so each code carries its row.
    """
    rows = len(codes)
    if int(codes.max()) >= np.iinfo(np.int64).max // rows:
        return np.argsort(codes, kind="stable")
    return np.sort(codes.astype(np.int64) * rows + np.arange(rows)) % rows


class _Rows(NamedTuple):
    summands: Sequence[Summand]
    codes: Indices

    @property
    def bulk(self) -> int:
        return PER_ROW * len(self.codes)

    def add_to(self, flat: Floats, width: int) -> None:
        """Add the rows to the whole table, on several threads if they are many.

        A kernel may touch the SPARE numbers after its last group. So the threads' ranges have a
        group between them, which is added afterwards.
        """
        add, threads = partial(self.add_range, flat, width, 0), min(thread_count(), MOST_SHARING)
        if threads == 1 or width <= SPARE or len(self.codes) * width < LEAST_SHARED:
            return add(None)
        some = np.sort(self.codes[:: len(self.codes) // 256 + 1])
        cuts = np.unique(some[np.arange(1, threads) * len(some) // threads]).tolist()
        ends = [-1, *cuts, len(flat) // width]
        list(map_over(add, [(low + 1, high) for low, high in pairwise(ends)]))
        for cut in cuts:
            add((cut, cut + 1))

    def add_range(self, flat: Floats, width: int, first: int, only: tuple[int, int] | None) -> None:
        column = 0
        for terms, size, weights in self.summands:
            kernels.add_by_group(terms, weights, self.codes, first, flat, width, column, only)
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
        rows.add_range(flat, width, first, None)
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
