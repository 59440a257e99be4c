"""Quantiles, distinct values and spreads, by passes that hold few rows at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastiv_ext import kernels

from .._types import Floats
from .blocks import Block
from .sample import Sample

SORTED_AT_ONCE = 1 << 15
MOST_SELECTED = 1 << 20
ROUGH_CELLS = (1 << 14) - 1


def _column(block: Block, name: str) -> Floats:
    return np.ascontiguousarray(block[name])


def standard_deviation(sample: Sample, name: str) -> float:
    """Weighted, with no correction for degrees of freedom."""
    mean = sample.mean(name)

    def squares(block: Block) -> Floats:
        return kernels.cross([([block[name]], [mean], [1.0])], None, len(block), block.weights)

    return float(np.sqrt(sample.reduce(squares)[0, 0] / sample.weight))


@dataclass(frozen=True)
class _Distinct:
    values: Floats | None
    most: int

    def __add__(self, other: "_Distinct") -> "_Distinct":
        if self.values is None or other.values is None:
            return _Distinct(None, self.most)
        values = np.union1d(self.values, other.values)
        return _Distinct(values if len(values) <= self.most else None, self.most)


def distinct_values(sample: Sample, name: str, most: int) -> Floats | None:
    """The sorted values of a column, or None if there are over `most`."""
    values = sample.few_values(name)
    if values is None:
        values = sample.reduce(
            lambda b: _Distinct(kernels.few_values(_column(b, name), most), most)
        ).values
    return None if values is None or len(values) > most else np.sort(values)


def quantiles(sample: Sample, name: str, levels: Any) -> Floats:
    """NumPy's default quantiles, of the rows repeated as often as their weights say.

    Under weights that are not whole numbers, they are the inverse of the distribution function.
    """
    total = sample.weight
    if not sample.profile.whole_weights:
        return _select(sample, name, np.asarray(levels) * total * (1 - 1e-10))
    position = np.asarray(levels, dtype=float) * (total - 1)
    rank = np.floor(position)
    ranks = np.concatenate([rank, np.minimum(rank + 1, total - 1)])
    # Aim at the middle of each unit of weight, out of the reach of rounding.
    below, above = np.split(_select(sample, name, ranks + 0.5), 2)
    return below + (position - rank) * (above - below)


def rough_quantiles(sample: Sample, levels: Mapping[str, Floats]) -> dict[str, Floats]:
    """Quantiles of the unweighted rows, for several columns in one pass.

    In a large sample they are the centres of a histogram's cells, and so within 1/32,000 of the
    range. They are exact in a small one, and where outliers or ties make the cells too coarse.
    """
    rows = sample.unweighted()
    if not levels:
        return {}
    if rows.nobs <= SORTED_AT_ONCE:
        columns = rows.reduce(lambda block: tuple([block[name]] for name in levels))
        pairs = zip(levels, columns, strict=True)
        return {name: np.quantile(np.concatenate(parts), levels[name]) for name, parts in pairs}
    spans = {name: _padded_range(*rows.range(name)) for name in levels}
    histograms = rows.reduce(
        lambda block: tuple(_histogram(name, spans[name], ROUGH_CELLS, block) for name in levels)
    )
    found = {}
    for name, counts in zip(levels, histograms, strict=True):
        ranks = np.append(levels[name], [0.25, 0.75]) * (rows.nobs - 1) + 0.5
        *cells, lower_quartile, upper_quartile = np.searchsorted(np.cumsum(counts), ranks)
        if upper_quartile - lower_quartile < 128:
            found[name] = quantiles(rows, name, levels[name])
            continue
        centres = (
            spans[name][0] + np.ptp(spans[name]) * (np.arange(ROUGH_CELLS) + 0.5) / ROUGH_CELLS
        )
        centres[[0, -1]] = rows.range(name)
        found[name] = centres[cells]
    return found


def _padded_range(low: float, high: float) -> Floats:
    """Wider by an irrational share, so that no round value lies where rounding picks its cell."""
    margin = (high - low) / ROUGH_CELLS / np.pi
    return np.array([low - margin, high + margin])


def _select(sample: Sample, name: str, targets: Floats) -> Floats:
    """The values at which the cumulative weight passes each target.

    A histogram finds the cells that hold them, and only those cells' rows are sorted.
    """
    low, high = sample.range(name)
    if low == high:
        return np.full(len(targets), low)
    if sample.nobs <= SORTED_AT_ONCE:
        return _pick(sample.reduce(lambda b: [(b[name], b.row_weights())]), targets)
    breaks, segments = np.array([low, high]), 1 << 14
    for attempt in range(4):
        weights = sample.reduce(partial(_histogram, name, breaks, segments))
        cells = np.minimum(np.searchsorted(np.cumsum(weights), targets), segments - 1)
        wanted = np.zeros(segments, dtype=np.uint8)
        wanted[cells] = 1
        if attempt == 3 or weights @ wanted / sample.weight * sample.nobs < MOST_SELECTED:
            break
        edges = np.linspace(low, high, segments + 1) if len(breaks) == 2 else breaks
        finer = [np.linspace(edges[c], edges[c + 1], 257) for c in np.unique(cells)]
        breaks = np.unique(np.concatenate([[low, high], *finer]))
        segments = len(breaks) - 1

    def gather(block: Block) -> list[tuple[Floats, Floats]]:
        rows = kernels.rows_in_cells((_column(block, name), breaks, segments), wanted)
        values, tie = np.unique(block[name][rows], return_inverse=True)
        return [(values, np.bincount(tie, None if block.weights is None else block.weights[rows]))]

    return _pick(sample.reduce(gather), targets - np.cumsum(weights * (1 - wanted))[cells])


def _histogram(name: str, breaks: Floats, segments: int, block: Block) -> Floats:
    return kernels.histogram((_column(block, name), breaks, segments), block.weights)


def _pick(parts: list[tuple[Floats, Floats]], targets: Floats) -> Floats:
    values, weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.argsort(values)
    found = np.searchsorted(np.cumsum(weights[order]), targets)
    return values[order[np.minimum(found, len(order) - 1)]]
