"""A quantile model's outcome: winsorised for the fit that starts it, and searched for ties."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...._types import Floats, Later
from ....quasi_bayes import specification as spec
from ....rows.blocks import Block, scattered
from ....rows.quantiles import quantiles
from ....rows.sample import Sample
from ._equations import COUNT

LEVELS = np.arange(1, 40) / 40
TIED_LEVELS = 4  # equal quantiles that make a mass point
NEAR = 0.15  # the distance in quantile levels within which a mass point matters
PROBED_ROWS, FEWEST_TIED = 4096, 3


class Outcome(NamedTuple):
    winsorised: Sample  # so that no mean fit depends on the size of the outliers
    quantiles: Floats  # at LEVELS
    gaps: Later[Floats]  # at each, the distance to the next value, if several rows share it

    @classmethod
    def of(cls, sample: Sample) -> "Outcome":
        name = sample.layout.outcome
        found = quantiles(sample, name, LEVELS)
        low, high = found[[3, -4]] if found[3] < found[-4] else found[[0, -1]]
        margin = spec.WINSOR_DISTANCE * (high - low)
        limits = low - margin, high + margin
        least, most = sample.range(name)
        if low == high or (limits[0] <= least and most <= limits[1]):
            return cls(sample, found, _start_gaps(sample, found))
        winsorised = sample.restricted(partial(_winsorised, name, *limits), sample.layout)
        return cls(winsorised.counted_as(sample), found, _start_gaps(sample, found))

    def of_events(self, sample: Sample) -> "Outcome":
        """Take the quantiles of only the rows that count, as ties among the others do no harm."""
        events = sample.restricted(_events, sample.layout)
        found = quantiles(events, sample.layout.outcome, LEVELS)
        return self._replace(quantiles=found, gaps=_start_gaps(events, found))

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

    def coarse_values(self, level: float, std_error: float) -> str | None:
        """Return a warning if the outcome's values lie too far apart for so narrow a band.

        The true quantile is one of them, and the smoothed one is up to half a gap away.
        """
        gap = self.gaps()[np.abs(LEVELS - level).argmin()]
        if gap <= 2 * std_error:
            return None
        name = self.winsorised.layout.outcome
        return (
            f"{name} moves in steps of {gap:g}, which is more than the band allows for. The curve "
            "is that of the outcome spread evenly around each value, and the quantile of the "
            f"values as recorded may be {gap / 2:g} further off."
        )


def _start_gaps(sample: Sample, quantiles: Floats) -> Later[Floats]:
    """Schedule a look at a few thousand rows' outcomes, for the spacing of their tied values."""
    name = sample.layout.outcome
    probe = sample.reduce_later(lambda block: [block[name][scattered(len(block), PROBED_ROWS)]])

    @cache
    def gaps() -> Floats:
        values, counts = np.unique(np.concatenate(probe()), return_counts=True)
        if len(values) < 2:
            return np.zeros(len(quantiles))
        after = np.searchsorted(values, quantiles).clip(1, len(values) - 1)
        is_tied = np.minimum(counts[after - 1], counts[after]) >= FEWEST_TIED
        return np.where(is_tied, values[after] - values[after - 1], 0)

    return gaps


def _winsorised(name: str, low: float, high: float, block: Block) -> Block:
    return block.with_columns({name: np.clip(block[name], low, high)})


def _events(block: Block) -> Block:
    return block.take(np.flatnonzero(block[COUNT]))
