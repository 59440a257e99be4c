"""A quantile model's outcome: winsorised for the fit that starts it, and searched for ties."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...._types import Floats
from ....quasi_bayes import specification as spec
from ....rows.blocks import Block
from ....rows.quantiles import quantiles
from ....rows.sample import Sample
from ._equations import COUNT

LEVELS = np.arange(1, 40) / 40
TIED_LEVELS, NEAR = 4, 0.15  # so many equal quantiles are a mass point, which matters this far off


class Outcome(NamedTuple):
    winsorised: Sample  # so that no mean depends on how far out the far values lie
    quantiles: Floats  # at LEVELS

    @classmethod
    def of(cls, sample: Sample) -> "Outcome":
        name = sample.layout.outcome
        found = quantiles(sample, name, LEVELS)
        low, high = found[[3, -4]] if found[3] < found[-4] else found[[0, -1]]
        margin = spec.WINSOR_DISTANCE * (high - low)
        limits = low - margin, high + margin
        least, most = sample.range(name)
        if low == high or (limits[0] <= least and most <= limits[1]):
            return cls(sample, found)
        winsorised = sample.restricted(partial(_winsorised, name, *limits), sample.layout)
        return cls(winsorised.counted_as(sample), found)

    def of_events(self, sample: Sample) -> "Outcome":
        """Take the quantiles of only the rows that count, as ties among the others do no harm."""
        events = sample.restricted(_events, sample.layout)
        return self._replace(quantiles=quantiles(events, sample.layout.outcome, LEVELS))

    def winsorise(self, block: Block) -> Block:
        name = self.winsorised.layout.outcome
        return _winsorised(name, *self.winsorised.range(name), block)

    def mass_point(self, level: float) -> str | None:
        """Return a warning if many rows share a value near this quantile."""
        for value in np.unique(self.quantiles):
            tied = LEVELS[self.quantiles == value]
            if len(tied) >= TIED_LEVELS and tied[0] - NEAR <= level <= tied[-1] + NEAR:
                return (
                    f"{self.winsorised.layout.outcome} is not continuous: about "
                    f"{len(tied) / (len(LEVELS) + 1):.0%} of the rows have the value {value:g}. "
                    "Neither the quantile curve nor its band can be trusted near that value."
                )
        return None


def _winsorised(name: str, low: float, high: float, block: Block) -> Block:
    return block.with_columns({name: np.clip(block[name], low, high)})


def _events(block: Block) -> Block:
    return block.take(np.flatnonzero(block[COUNT]))
