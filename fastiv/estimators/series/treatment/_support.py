"""The propensity's distribution among the untreated and among the treated."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...._types import Floats, Later
from ....rows.blocks import Block
from ....rows.levels import code_count
from ....rows.passes import once
from ....rows.sample import Sample
from ._propensity import DENSITY, PROPENSITY
from ._treatment import TREATED

BINS = 1000
BY_CHANCE = 1e-6  # the probability below which a level's being all in one state is not chance
TRIMMED = 0.005  # the share of the rows that the support leaves out at each end


class Support(NamedTuple):
    """The range of the propensity, without the outer 0.5% of the rows at each end."""

    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Distribution:
    """A histogram of the propensity, for the untreated and for the treated."""

    shares: Floats  # of all the rows, by state and bin
    totals: Floats  # for each bin, its share times its mean propensity
    clipped: float  # the share of the rows whose propensity does not move with its index

    @classmethod
    def start(cls, sample: Sample) -> Later["Distribution"]:
        sums = sample.reduce_later(_bin_sums)
        return once(lambda: cls(*(own / sample.weight for own in sums())))

    @cached_property
    def points(self) -> tuple[Floats, Floats]:
        """The mean propensity in each bin that has rows, and those bins' shares."""
        shares = self.shares.sum(axis=0)
        return self.totals[shares > 0] / shares[shares > 0], shares[shares > 0]

    @cached_property
    def support(self) -> Support:
        values, shares = self.points
        low, high = values[np.searchsorted(np.cumsum(shares), [TRIMMED, 1 - TRIMMED])]
        return Support(float(low), float(high))


def _bin_sums(block: Block) -> tuple[Floats, Floats, float]:
    p = block[PROPENSITY]
    bins = np.minimum((BINS * p).astype(np.intp), BINS - 1)
    cells = bins + BINS * block[TREATED].astype(np.intp)
    shares = np.bincount(cells, block.weights, 2 * BINS).reshape(2, BINS)
    is_clipped = block[DENSITY] == 0
    return shares, np.bincount(bins, block.weigh(p), BINS), float(block.weigh(is_clipped).sum())


def start_one_state_share(sample: Sample, share_treated: float) -> Later[float]:
    """Schedule the share of the rows in absorbed levels that are all treated, or all untreated.

    Levels that are small enough to be so by chance do not count. It is the worst factor's share.
    """
    counts = {name: code_count(sample, name) for name in sample.layout.absorbed}
    if not counts:
        return lambda: 0.0
    sums = sample.reduce_later(partial(_rows_by_level, counts))

    def share(by_state: Floats) -> float:
        rows, chances = by_state.sum(axis=0), np.array([[1 - share_treated], [share_treated]])
        is_settled = ((by_state == rows) & (chances**rows < BY_CHANCE)).any(axis=0)
        return float(rows[is_settled].sum() / sample.nobs)

    return lambda: max(map(share, sums()))


def _rows_by_level(counts: dict[str, int], block: Block) -> tuple[Floats, ...]:
    cells = (
        (block[name] + count * block[TREATED]).astype(np.intp) for name, count in counts.items()
    )
    pairs = zip(cells, counts.values(), strict=True)
    return tuple(np.bincount(own, minlength=2 * count).reshape(2, -1) for own, count in pairs)
