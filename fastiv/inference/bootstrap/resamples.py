"""Sums over resamples of rows, clusters or time blocks. A resample is a vector of counts."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..._calls import smaller_model
from ..._checks import fits_in_memory
from ..._pool import sum_over
from ..._types import Floats
from ...bases.design import Design
from ...moments.group_products import group_products
from ...rows.blocks import Block

BATCH = 8192  # units whose counts are drawn together


def batches_of(units: int) -> list[slice]:
    return [slice(first, min(first + BATCH, units)) for first in range(0, units, BATCH)]


@dataclass(frozen=True, eq=False)
class Counts:
    """Multinomial counts, made a batch of units at a time so that no n × draws array exists."""

    batches: list[slice]
    totals: np.ndarray  # (draw, batch)
    keys: np.ndarray  # (draw, batch)
    space: np.ndarray | None  # for all the counts, if they are to be drawn only once
    drawn: set[int] = field(default_factory=set)

    @classmethod
    def draw(cls, units: int, seed: int, chunk: slice, space: np.ndarray | None = None) -> "Counts":
        batches = batches_of(units)
        shares = np.array([batch.stop - batch.start for batch in batches]) / units
        streams = [np.random.default_rng([seed, d]) for d in range(chunk.start, chunk.stop)]
        totals = np.array([stream.multinomial(units, shares) for stream in streams])
        keys = np.array([stream.bit_generator.random_raw(len(batches)) for stream in streams])
        return cls(batches, totals, keys, space)

    def of(self, b: int) -> np.ndarray:
        """Return how often each unit of batch b is drawn, with shape (draw, unit)."""
        from fastiv_ext.resampling import draw_counts

        batch, draws = self.batches[b], len(self.keys)
        if self.space is None:
            counts = np.empty((draws, batch.stop - batch.start), dtype=np.uint8)
        else:
            counts = self.space[draws * batch.start : draws * batch.stop].reshape(draws, -1)
        if self.space is None or b not in self.drawn:
            draw_counts(self.keys[:, b].copy(), self.totals[:, b].copy(), counts)
            self.drawn.add(b)
        return counts


class Units(Protocol):
    """The sampling units that the bootstrap resamples: rows, clusters or time blocks.

    Below, b is the instruments, z = [regressors, outcome], and u = z′γ for each draw's own γ.
    """

    count: int
    is_prepared: bool  # whether a further pass costs little beyond its draws

    def sums(self, counts: Counts) -> Floats:
        """Return the weighted moments Σ count × b [z, b]′, one matrix for each draw."""

    def squares(self, counts: Counts, coefficients: Floats) -> Floats:
        """Return Σ count × score score′ for each draw, where a unit's score is Σ b u."""


class GroupUnits:
    """Clusters or time blocks as the sampling units, each reduced to its own moments.

    `regressors` has the outcome as its last column.
    """

    is_prepared = True

    def __init__(
        self, rows: Block, groups: np.ndarray, instruments: Design, regressors: Design
    ) -> None:
        order = np.argsort(groups, kind="stable")
        codes = np.concatenate([[0], np.cumsum(np.diff(groups[order]) > 0)])
        self.count, self.width = int(codes[-1]) + 1, regressors.size
        self.batches = batches_of(self.count)
        advice = f"{smaller_model()}, or use bootstrap='multiplier'."
        entries = (
            self.count * instruments.full_size * (instruments.full_size + regressors.full_size)
        )
        fits_in_memory(entries, "The groups' moments", advice)
        block = rows.take(order)
        parts = [
            group_products(instruments, side, block, codes, self.count)
            for side in (regressors, instruments)
        ]
        self.moments = np.concatenate(parts, axis=2)

    def sums(self, counts: Counts) -> Floats:
        def of_batch(b: int) -> Floats:
            return np.tensordot(counts.of(b).astype(float), self.moments[self.batches[b]], 1)

        return sum_over(of_batch, range(len(self.batches)))

    def squares(self, counts: Counts, coefficients: Floats) -> Floats:
        batches = range(len(self.batches))
        return sum_over(lambda b: self._squares(b, counts.of(b), coefficients), batches)

    def _squares(self, b: int, counts: np.ndarray, coefficients: Floats) -> Floats:
        cross = self.moments[self.batches[b], :, : self.width]
        flat, result = np.ascontiguousarray(cross).reshape(-1, self.width), []
        for count, draw in zip(counts, coefficients, strict=True):
            scores = (flat @ draw).reshape(len(cross), -1)
            result.append(scores.T * count @ scores)
        return np.array(result)
