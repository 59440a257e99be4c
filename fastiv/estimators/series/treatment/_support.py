"""The propensity's distribution among the untreated and among the treated."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._types import Floats, Later
from ....rows.blocks import Block
from ....rows.passes import once
from ....rows.sample import Sample
from ._propensity import DENSITY, PROPENSITY
from ._treatment import TREATED

BINS = 1000
TRIMMED = 0.005  # the share of the rows that the support leaves out at each end


class Support(NamedTuple):
    """The range of the propensity, without the outer 0.5% of the rows at each end."""

    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Distribution:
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
