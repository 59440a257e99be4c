"""The intersection of two clusterings, and the factors that are nested within clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._types import Indices
from .blocks import Block
from .group_sums import GroupSums, Summand
from .levels import absorbed_dummies, absorbed_levels, code_count
from .sample import Sample

FEW_CELLS = 1 << 12


@dataclass(frozen=True, eq=False)
class Crossing:
    """The cells in the intersection of two clusterings.

    Most cells have a single row, and those all share the code zero.
    """

    width: int  # the number of codes in the second clustering
    shared: Indices  # the sorted keys of the cells that have a code to themselves

    @property
    def count(self) -> int:
        return len(self.shared) + 1

    def keys(self, block: Block) -> Indices:
        return _keys(self.width, block.clusters)

    def codes(self, block: Block) -> Indices:
        keys = self.keys(block)
        places = np.searchsorted(self.shared, keys, "right")
        return np.where(np.append(-1, self.shared)[places] == keys, places, 0)


def _keys(width: int, clusters: tuple[Indices, ...]) -> Indices:
    first, second = clusters
    return first.astype(np.int64) * width + second


def _repeated(keys: Any) -> Any:
    """Return the distinct values that occur more than once in the sorted `keys`."""
    again = keys[1:][keys[1:] == keys[:-1]]
    return again[np.diff(again, prepend=-1) > 0]


def _at_most_twice(width: int, block: Block) -> list[Indices]:
    """Return a block's cell keys with at most two copies of each, enough to show repeats."""
    keys = np.sort(_keys(width, block.clusters))
    return [keys[:2], keys[2:][keys[2:] != keys[:-2]]]


def _cross(sample: Sample) -> Crossing:
    height, width = sample.cluster_codes
    if height * width <= FEW_CELLS:
        return Crossing(width, np.arange(height * width))
    keys = np.concatenate(sample.reduce(partial(_at_most_twice, width)))
    keys.sort()
    return Crossing(width, _repeated(keys))


def crossing(sample: Sample) -> Crossing:
    return sample.once(_cross)


def signed_clusterings(clusters: tuple[Indices, ...]) -> list[tuple[Indices, int]]:
    """Return the (codes, sign) pairs of inclusion–exclusion for one- or two-way clustering.

    Their signed sum counts each pair of rows that share a cluster once. `clusters` must hold the
    codes of all the rows, not of one block.
    """
    found = [(codes, 1) for codes in clusters]
    if len(clusters) == 2:
        keys = _keys(int(clusters[1].max()) + 1, clusters)
        found.append((np.unique(keys, return_inverse=True)[1], -1))
    return found


def _cluster_powers(name: str, count: int, way: int, block: Block) -> GroupSums:
    """Sum the powers 0, 1 and 2 of the rows' cluster codes, by level of the column `name`."""
    codes = block.clusters[way].astype(float)
    columns = ([None, codes, codes**2], [0.0] * 3, [1.0] * 3)
    return GroupSums.of([Summand([columns], 3, None)], block[name], count)


def is_nested(sample: Sample, name: str, levels: int, way: int) -> bool:
    """Return whether each of a column's levels lies within one cluster."""
    if levels < sample.cluster_counts[way]:
        return False
    if sample.layout.clusters[way] in sample.layout.absorbed.get(name, ()):
        return True
    visit = partial(_cluster_powers, name, code_count(sample, name), way)
    rows, total, squares = sample.reduce(visit).table().T
    # Sums of whole numbers are exact, so a level in one cluster has no variance at all.
    return bool((squares == total / np.maximum(rows, 1) * total).all())


def _nested(sample: Sample) -> dict[str, int]:
    layout = sample.layout
    if not layout.clusters:
        return {}
    counts = absorbed_levels(sample).counts if layout.absorbed else {}
    for name in layout.controls:
        by_level = sample.profile.extents[name].counts
        if by_level is not None and layout.categories[name].fits_each_cell:
            counts[name] = int(np.count_nonzero(by_level[0]))
    ways = range(len(layout.clusters))
    return {
        name: levels
        for name, levels in counts.items()
        if any(is_nested(sample, name, levels, way) for way in ways)
    }


def nested_factors(sample: Sample) -> dict[str, int]:
    """Return the number of levels of each factor that is nested within clusters.

    These are the absorbed factors and categorical controls whose levels each lie within one
    cluster. Their scores sum to zero in every cluster, so they cost a cluster-robust covariance no
    degrees of freedom.
    """
    return sample.once(_nested)


def nested_dummies(sample: Sample, owners: Sequence[str] = ()) -> int:
    """Count the absorbed effects and design columns that belong to factors nested in clusters.

    `owners` names the variable behind each design column. The count of effects errs on the low
    side, and a redundant nested factor does not add to it.
    """
    nested = nested_factors(sample)
    counts = absorbed_levels(sample).counts if sample.layout.absorbed else {}
    not_nested = sum(levels - 1 for name, levels in counts.items() if name not in nested)
    largest = max((levels - 1 for name, levels in counts.items() if name in nested), default=0)
    effects = max(absorbed_dummies(sample) - not_nested, largest)
    return effects + sum(owner in nested for owner in owners)
