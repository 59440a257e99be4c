"""Codes for clusters.

A bootstrap's draws follow the codes, so their order depends on the labels' values alone, not on
their storage. Integer labels that count up from about zero are coded in sorted order, and any
others in order of first appearance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from .._types import Indices
from .columns import Column, Labels, Piece, mixed_kinds
from .streams import Stream


def cluster_codes(column: Column) -> Indices:
    """Return the codes 0, 1, ... for the distinct labels, and -1 where a label is missing."""
    labels = column.labels()
    observed = labels.observed()
    levels = labels.levels[observed]
    order = observed[levels.argsort()] if _count_up(levels, len(labels)) else _by_first_row(labels)
    if np.array_equal(order, np.arange(len(order))):
        return labels.codes
    return labels.recoded(order)


def _count_up(levels: pd.Index, rows: int) -> bool:
    """Return whether the labels are integers from zero up to below the number of rows."""
    return (
        levels.dtype.kind in "iub" and len(levels) > 0 and 0 <= levels.min() <= levels.max() < rows
    )


def _by_first_row(labels: Labels) -> Indices:
    order = pd.unique(labels.codes)
    return order[order >= 0]


@dataclass(frozen=True)
class Found:
    """The distinct labels found in some pieces of a stream."""

    levels: pd.Index  # in order of first appearance
    rows: int

    @classmethod
    def of(cls, labels: Labels) -> "Found":
        return cls(labels.levels[_by_first_row(labels)], len(labels))

    def __add__(self, other: "Found") -> "Found":
        first, second = self.levels, other.levels
        if not (len(first) and len(second)):
            return Found(first if len(first) else second, self.rows + other.rows)
        if first.dtype != second.dtype:  # the common type could be float, which would round them
            first, second = first.astype(object), second.astype(object)
        return Found(first.append(second).unique(), self.rows + other.rows)


def find_labels(names: Sequence[str], piece: Piece) -> tuple[Found, ...]:
    return tuple(Found.of(piece[name].labels()) for name in names)


def found_levels(name: str, found: Found | None) -> pd.Index:
    """Return the distinct labels, in the order of their codes."""
    if found is None:
        return pd.Index([])
    if found.levels.dtype == object and len({isinstance(v, str) for v in found.levels}) > 1:
        raise mixed_kinds(name)
    levels = found.levels.sort_values() if _count_up(found.levels, found.rows) else found.levels
    levels.get_indexer(levels[:1])  # builds its hash table, which threads must not do together
    return levels


def named_levels(names: Sequence[str], found: Sequence[Found] | None) -> dict[str, pd.Index]:
    """Return each column's distinct labels, given the sum of `find_labels` over a stream."""
    return {name: found_levels(name, found[k] if found else None) for k, name in enumerate(names)}


def stream_labels(stream: Stream, names: Sequence[str]) -> dict[str, pd.Index]:
    found = stream.reduce(list(names), partial(find_labels, names)) if names else None
    return named_levels(names, found)
