"""The levels of the absorbed factors: their weights, connected components and rank."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from fastiv_ext import kernels

from .._checks import fits_in_memory
from .._types import Floats, Indices
from .blocks import Block
from .group_sums import GroupSums, counted
from .sample import Sample

FEW_CELLS = 1 << 16  # a cross-tabulation up to this size is summed whole in every block


@dataclass(frozen=True, eq=False)
class Levels:
    """The absorbed factors' levels, with their weights and cross-tabulation.

    The factor with the most levels comes first, and its levels are called groups. The other
    factors' levels are numbered consecutively, one factor after another.
    """

    names: tuple[str, ...]
    weights: tuple[Floats, ...]  # by factor and code; zero for a code without rows
    table: kernels.Table | None  # the cross-tabulation; None for a single factor

    @property
    def others(self) -> list[slice]:
        ends = np.cumsum([0, *map(len, self.weights[1:])])
        return [slice(*pair) for pair in pairwise(ends.tolist())]

    @property
    def counts(self) -> dict[str, int]:
        pairs = zip(self.names, self.weights, strict=True)
        return {name: int(np.count_nonzero(weights)) for name, weights in pairs}

    @cached_property
    def links(self) -> Indices:
        """Label each level of the other factors by its connected component.

        Two levels of a factor are connected if they share a group. The label is the component's
        lowest level.
        """
        assert self.table is not None
        parts = [self.table.links(f)[factor_levels] for f, factor_levels in enumerate(self.others)]
        return np.concatenate(parts).astype(np.intp)

    def pair_links(self, earlier: int, later: int) -> Indices:
        """Label each level by its connected component in the graph of two of the other factors."""
        assert self.table is not None
        first, second = (np.ascontiguousarray(self.table.levels[:, f]) for f in (earlier, later))
        return kernels.components(first, second, self.others[later].stop).astype(np.intp)

    @cached_property
    def rank(self) -> int:
        """Return the rank of all the factors' dummies together.

        Two factors lose one dimension for each connected component. A further factor loses the
        largest number of components that it forms with any one earlier factor, so the rank may be
        overstated.
        """
        rank = sum(self.counts.values())
        for f, factor_levels in enumerate(self.others):
            present = self.weights[f + 1] > 0
            linked = [self.links, *(self.pair_links(earlier, f) for earlier in range(f))]
            rank -= max(len(np.unique(components[factor_levels][present])) for components in linked)
        return rank


def code_count(sample: Sample, name: str) -> int:
    return int(sample.range(name)[1]) + 1


def level_weights(sample: Sample, names: tuple[str, ...]) -> list[Floats]:
    counts = {name: code_count(sample, name) for name in names}
    return [sums.table()[:, 0] for sums in sample.reduce(partial(_by_level, counts))]


def _by_level(counts: dict[str, int], block: Block) -> tuple[GroupSums, ...]:
    ones = [counted(block.weights)]
    return tuple(GroupSums.of(ones, block[name], count) for name, count in counts.items())


def gathered_codes(sample: Sample, offsets: dict[str, int]) -> tuple[Any, Floats | None]:
    """Return every row's codes plus their factors' offsets (factors × rows), and the weights."""
    advice = "Absorb one factor, and make the others controls."
    fits_in_memory(sample.nobs, "The table of several factors' levels", advice, 1 << 30)
    codes, weights = zip(*sample.reduce(partial(_codes, offsets)), strict=True)
    return np.hstack(codes), None if weights[0] is None else np.concatenate(weights)


def _codes(offsets: dict[str, int], block: Block) -> list[tuple[Any, Floats | None]]:
    codes = np.empty((len(offsets), len(block)), dtype=np.intc)
    for row, (name, offset) in zip(codes, offsets.items(), strict=True):
        np.add(block[name], offset, out=row, casting="unsafe")
    return [(codes, block.weights)]


def _cell_weights(counts: dict[str, int], block: Block) -> Floats:
    cells = np.zeros(len(block))
    for name, count in counts.items():
        cells = cells * count + block[name]
    return np.bincount(cells.astype(np.intp), block.row_weights(), np.prod([*counts.values()]))


def _tabulate(sample: Sample) -> Levels:
    names = tuple(sorted(sample.layout.absorbed, key=partial(code_count, sample), reverse=True))
    if len(names) == 1:
        return Levels(names, tuple(level_weights(sample, names)), None)
    counts = {name: code_count(sample, name) for name in names}
    groups, *others = counts.values()
    offsets = np.cumsum([0, 0, *others[:-1]])
    if np.prod([groups, *others], dtype=float) <= FEW_CELLS:
        by_cell = sample.reduce(partial(_cell_weights, counts)).reshape(groups, *others)
        cells = np.nonzero(by_cell)
        codes, weights = np.array(cells + offsets[:, None], dtype=np.intc), by_cell[cells]
    else:
        codes, weights = gathered_codes(sample, dict(zip(names, offsets.tolist(), strict=True)))
    table = kernels.Table(codes, weights, groups, sum(others))
    by_level = table.level_totals(np.ones((groups, 1)))[:, 0]
    return Levels(names, (table.group_weights, *np.split(by_level.copy(), offsets[2:])), table)


def absorbed_levels(sample: Sample) -> Levels:
    return sample.once(_tabulate)


def absorbed_dummies(sample: Sample) -> int:
    """Count the dummies that the absorbed effects stand for, besides the constant."""
    return absorbed_levels(sample).rank - 1 if sample.layout.absorbed else 0


def within_df(sample: Sample) -> int:
    """Return the degrees of freedom that the absorbed effects leave: rows less their dummies."""
    return sample.nobs - absorbed_dummies(sample)
