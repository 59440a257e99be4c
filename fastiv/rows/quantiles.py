"""Quantiles from histograms. Several columns share each pass."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastiv_ext import kernels

from .._types import Floats, Later
from .blocks import Block
from .sample import Sample

SORTED_AT_ONCE = 1 << 15
MOST_SELECTED = 1 << 20
CELLS = 1 << 14
NEAR_CELLS = CELLS - 1
REFINEMENTS = 3
Span = tuple[float, float]
# A function that takes the probabilities wanted for each column, and returns its quantiles.
Finder = Callable[[Sample, Mapping[str, Floats]], dict[str, Floats]]


def quantiles(sample: Sample, name: str, levels: Any, span: Span | None = None) -> Floats:
    """Return the exact quantiles of one column at the probabilities `levels`.

    A column that is not in the sample's profile needs a `span` that contains the quantiles.
    """
    return exact_quantiles(sample, {name: np.asarray(levels, dtype=float)}, span)[name]


def exact_quantiles(
    sample: Sample, levels: Mapping[str, Floats], span: Span | None = None
) -> dict[str, Floats]:
    """Return each column's quantiles by NumPy's default rule, with frequency weights.

    If the weights are not whole numbers, the inverse of the distribution function is used instead.
    """
    total = sample.weight
    if not sample.profile.whole_weights:
        return _select(sample, {n: p * total * (1 - 1e-10) for n, p in levels.items()}, span)
    positions = {name: p * (total - 1) for name, p in levels.items()}
    # Aim at the middle of the unit of weight on either side, out of the reach of rounding.
    targets = {
        name: np.minimum(np.floor(position) + np.array([[0.5], [1.5]]), total - 0.5).ravel()
        for name, position in positions.items()
    }
    found = {}
    for name, neighbours in _select(sample, targets, span).items():
        below, above = neighbours.reshape(2, -1)
        found[name] = below + positions[name] % 1 * (above - below)
    return found


def near_quantiles(sample: Sample, levels: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return approximate quantiles in one pass, where `exact_quantiles` takes two.

    In a large sample they are the centres of a histogram's cells, and so within 1/32,000 of the
    range. They are exact in a small one, and where outliers or ties make the cells too coarse.
    """
    return _near_quantiles(sample, levels, partial(_start_histogram, sample))


def _near_quantiles(
    sample: Sample, levels: Mapping[str, Floats], start_histogram: Callable[[str], Later[Floats]]
) -> dict[str, Floats]:
    if sample.nobs <= SORTED_AT_ONCE:
        return exact_quantiles(sample, levels)
    grids = {name: fine_grid(sample, name) for name in levels}
    histograms = {name: start_histogram(name) for name in levels}
    row_weight = sample.weight / sample.nobs
    found, crowded = {}, {}
    for name, grid in grids.items():
        ranks = np.append(levels[name], [0.25, 0.75]) * (sample.nobs - 1) + 0.5
        rows_below = np.cumsum(histograms[name]()) / row_weight
        *cells, lower_quartile, upper_quartile = np.searchsorted(rows_below, ranks)
        if upper_quartile - lower_quartile < 128:
            crowded[name] = levels[name]
            continue
        centres = grid.breaks[0] + np.ptp(grid.breaks) * (np.arange(NEAR_CELLS) + 0.5) / NEAR_CELLS
        centres[[0, -1]] = sample.range(name)
        found[name] = centres[cells]
    return found | exact_quantiles(sample, crowded)


def rough_quantiles(sample: Sample, levels: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return approximate quantiles, as `near_quantiles` does, but ignoring the weights."""
    return _near_quantiles(sample.unweighted(), levels, partial(start_row_counts, sample))


def start_row_counts(sample: Sample, name: str) -> Later[Floats]:
    """Schedule the count of the rows in each cell of a column's `fine_grid`, once for all."""
    if (Grid, name) not in sample.memo:
        sample.memo[Grid, name] = _start_histogram(sample.unweighted(), name)
    return sample.memo[Grid, name]


def _start_histogram(sample: Sample, name: str) -> Later[Floats]:
    return sample.reduce_later(fine_grid(sample, name).histogram)


def fine_grid(sample: Sample, name: str) -> "Grid":
    """Return equal cells, each about 1/16,000 of a column's range."""
    return Grid(name, _padded(*sample.range(name)), NEAR_CELLS)


def _padded(low: float, high: float) -> Floats:
    """Widen a range by an irrational fraction, so that no round value lies on a cell boundary.

    There, rounding error would decide its cell.
    """
    margin = (high - low) / NEAR_CELLS / np.pi
    return np.array([low - margin, high + margin])


class Grid(NamedTuple):
    """A histogram's cells. The first and the last also hold whatever lies beyond them."""

    name: str
    breaks: Floats  # only the two ends, if the cells are equal
    cells: int

    def _axis(self, block: Block) -> tuple[Floats, Floats, int]:
        return np.ascontiguousarray(block[self.name]), self.breaks, self.cells

    def histogram(self, block: Block) -> Floats:
        return kernels.histogram(self._axis(block), block.weights)

    def refined(self, wanted: Floats) -> "Grid":
        """Return a grid in which the wanted cells are split and the others are merged."""
        low, high = self.breaks[[0, -1]]
        edges = np.linspace(low, high, self.cells + 1) if len(self.breaks) == 2 else self.breaks
        finer = [np.linspace(edges[c], edges[c + 1], 257) for c in np.flatnonzero(wanted)]
        breaks = np.unique(np.concatenate([[low, high], *finer]))
        return Grid(self.name, breaks, len(breaks) - 1)

    def gather(self, wanted: Floats, block: Block) -> list[tuple[Floats, Floats]]:
        """Return the distinct values in the wanted cells, and their weights."""
        rows = kernels.rows_in_cells(self._axis(block), wanted)
        values, tie = np.unique(block[self.name][rows], return_inverse=True)
        return [(values, np.bincount(tie, None if block.weights is None else block.weights[rows]))]


def _select(sample: Sample, targets: Mapping[str, Floats], span: Span | None) -> dict[str, Floats]:
    """Return, for each column, the values at which the cumulative weight passes each target.

    A histogram finds the cells that hold them, and only those cells' rows are sorted.
    """
    found: dict[str, Later[Floats]] = {}
    histograms = {}
    for name, wanted in targets.items():
        low, high = span or sample.range(name)
        if low == high or not len(wanted):
            found[name] = partial(np.full, len(wanted), low)
        elif sample.nobs <= SORTED_AT_ONCE:
            found[name] = partial(_pick, sample.reduce_later(partial(_every_row, name)), wanted)
        else:
            grid = Grid(name, np.array([low, high], dtype=float), CELLS)
            histograms[name] = grid, sample.reduce_later(grid.histogram)
    for name, (grid, weights) in histograms.items():
        found[name] = _start_gathering(sample, grid, weights(), targets[name])
    return {name: values() for name, values in found.items()}


def _start_gathering(sample: Sample, grid: Grid, weights: Floats, targets: Floats) -> Later[Floats]:
    """Schedule the collection of the cells that hold the targets, and return deferred quantiles.

    Cells that hold too many rows are split first, at the cost of one pass for each refinement.
    """
    for refinements in range(REFINEMENTS + 1):
        cells = np.minimum(np.searchsorted(np.cumsum(weights), targets), grid.cells - 1)
        wanted = np.zeros(grid.cells, dtype=np.uint8)
        wanted[cells] = 1
        rows = weights @ wanted / sample.weight * sample.nobs
        if rows < MOST_SELECTED or refinements == REFINEMENTS:
            break
        grid = grid.refined(wanted)
        weights = sample.reduce(grid.histogram)
    passed_over = np.cumsum(weights * (1 - wanted))[cells]
    return partial(_pick, sample.reduce_later(partial(grid.gather, wanted)), targets - passed_over)


def _every_row(name: str, block: Block) -> list[tuple[Floats, Floats]]:
    return [(block[name], block.row_weights())]


def _pick(parts: Later[list[tuple[Floats, Floats]]], targets: Floats) -> Floats:
    """Sort the gathered values, and return those where cumulative weight reaches each target."""
    values, weights = (np.concatenate(arrays) for arrays in zip(*parts(), strict=True))
    order = np.argsort(values)
    found = np.searchsorted(np.cumsum(weights[order]), targets)
    return values[order[np.minimum(found, len(order) - 1)]]
