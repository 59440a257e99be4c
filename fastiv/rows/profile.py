"""The first pass: counts, ranges, means, and the values of discrete columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastiv_ext import kernels

from .._types import Floats, Indices
from .blocks import LARGEST, Block, Layout

FEW = 10  # a variable with at most this many values counts as discrete
Ranges = dict[str, tuple[float, float, float]]  # by column: minimum, maximum and weighted sum


@dataclass(frozen=True)
class Extent:
    """One column's range and weighted sum, with its values or level counts if it is discrete."""

    low: float
    high: float
    total: float
    values: Floats | None  # sorted; None when there are over FEW, or they were not looked for
    counts: Floats | None  # for a categorical column: rows and weight (axis 0) by level

    def __add__(self, other: "Extent") -> "Extent":
        values = None
        if self.values is not None and other.values is not None:
            values = np.union1d(self.values, other.values)
        return Extent(
            min(self.low, other.low),
            max(self.high, other.high),
            self.total + other.total,
            values if values is not None and len(values) <= FEW else None,
            None if self.counts is None or other.counts is None else self.counts + other.counts,
        )


@dataclass(frozen=True)
class Profile:
    """The counts, weights and column extents of some complete rows. Blocks' profiles add."""

    nobs: int
    dropped: int
    weight: float
    squared_weight: float
    whole_weights: bool
    extents: dict[str, Extent]
    clusters: tuple[np.ndarray, ...]  # for each way and code, whether the cluster has rows
    dummy_singletons: int = 0  # how many of the dropped rows a dummy would have fitted exactly
    singletons: int = 0  # and how many were alone in a level of an absorbed factor

    def __add__(self, other: "Profile") -> "Profile":
        if not (self.nobs and other.nobs):
            return replace(self if self.nobs else other, dropped=self.dropped + other.dropped)
        return Profile(
            self.nobs + other.nobs,
            self.dropped + other.dropped,
            self.weight + other.weight,
            self.squared_weight + other.squared_weight,
            self.whole_weights and other.whole_weights,
            {name: extent + other.extents[name] for name, extent in self.extents.items()},
            tuple(map(_either, self.clusters, other.clusters)),
        )


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    short, long = sorted((first, second), key=len)
    return np.append(long[: len(short)] | short, long[len(short) :])


def _present(codes: Indices) -> np.ndarray:
    return kernels.occurring(np.ascontiguousarray(codes, dtype=np.intp), codes.max() + 1)


def profile_block(layout: Layout, block: Block) -> Profile:
    """Profile a block's complete rows."""
    rows = len(block)
    ranges, keep = _ranges(layout, block)
    if keep is not None:
        block = block.take(np.flatnonzero(keep))
        ranges = _extents(block)
    return _profile(layout, block, ranges, rows)


def profile_or_mark(layout: Layout, block: Block) -> tuple[Profile | None, list[Any]]:
    """Profile a block if all its rows are complete. Otherwise only list those that are."""
    ranges, keep = _ranges(layout, block)
    if keep is None:
        return _profile(layout, block, ranges, len(block)), [slice(len(block))]
    return None, [np.flatnonzero(keep)]


def _profile(layout: Layout, block: Block, ranges: Ranges, rows: int) -> Profile:
    if not len(block):
        return Profile(0, rows, 0.0, 0.0, True, {}, ())
    extents = {}
    with_bases = {*layout.regressors, *layout.instruments, *layout.expanded, *layout.form.sources}
    for name, (low, high, total) in ranges.items():
        values = counts = None
        if name in layout.levels:
            size = len(layout.levels[name])
            axis = (block[name], np.array([-0.5, size - 0.5]), size)
            counts = np.array([kernels.histogram(axis, w) for w in (None, block.weights)])
        if name in with_bases:
            values = kernels.few_values(np.ascontiguousarray(block[name]), FEW)
        extents[name] = Extent(
            low, high, total, values if values is None else np.sort(values), counts
        )
    weights = block.weights
    return Profile(
        nobs=len(block),
        dropped=rows - len(block),
        weight=len(block) if weights is None else float(weights.sum()),
        squared_weight=len(block) if weights is None else float(weights @ weights),
        whole_weights=weights is None or _are_whole(weights),
        extents=extents,
        clusters=tuple(map(_present, block.clusters)),
    )


def _are_whole(weights: Floats) -> bool:
    # The first few usually settle it.
    return not ((weights[:64] % 1).any() or (np.floor(weights) != weights).any())


def _extents(block: Block) -> Ranges:
    return dict(
        zip(block.columns, kernels.extents([*block.columns.values()], block.weights), strict=True)
    )


def _ranges(layout: Layout, block: Block) -> tuple[Ranges, Any]:
    """Return each column's extent, and a mark for each complete row unless all of them are."""
    ranges = _extents(block)
    suspects = {
        name: block[name]
        for name, (low, high, total) in ranges.items()
        if not (low >= -LARGEST and high <= LARGEST and total == total)
    }
    is_clean = not suspects and not (len(block) and any(own.min() < 0 for own in block.clusters))
    if is_clean and block.weights is not None:
        ((low, high, total),) = kernels.extents([block.weights], None)
        is_clean = low > 0 and high <= LARGEST and np.isfinite(total)
    if is_clean:
        return ranges, None
    return ranges, replace(block, columns=suspects or block.columns).usable(layout.weights)
