"""Sums over resamples of rows, clusters or time blocks. A resample is a vector of counts."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any, Protocol

import numpy as np

from fastiv_ext import kernels

from .._checks import fits_in_memory
from .._types import Floats
from ..bases.axis import code_term
from ..bases.design import Design
from ..moments.group_products import group_products
from ..rows.blocks import Block

BATCH = 8192  # units whose counts are drawn together
KEPT = 1 << 17  # with at most this many units, what the two passes share is made only once


def batches_of(units: int) -> list[slice]:
    return [slice(first, min(first + BATCH, units)) for first in range(0, units, BATCH)]


@dataclass(frozen=True, eq=False)
class Counts:
    """Multinomial counts, made a batch of units at a time so that no n × draws array exists."""

    batches: list[slice]
    totals: np.ndarray  # (draw, batch)
    keys: np.ndarray  # (draw, batch)
    kept: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def draw(cls, units: int, seed: int, chunk: slice) -> "Counts":
        batches = batches_of(units)
        shares = np.array([batch.stop - batch.start for batch in batches]) / units
        streams = [np.random.default_rng([seed, d]) for d in range(chunk.start, chunk.stop)]
        totals = np.array([stream.multinomial(units, shares) for stream in streams])
        keys = np.array([stream.bit_generator.random_raw(len(batches)) for stream in streams])
        return cls(batches, totals, keys)

    def of(self, b: int) -> np.ndarray:
        from fastiv_ext.resampling import draw_counts

        batch = self.batches[b]
        if b in self.kept:
            return self.kept.pop(b)
        counts = draw_counts(
            self.keys[:, b].copy(), self.totals[:, b].copy(), batch.stop - batch.start
        )
        if self.batches[-1].stop <= KEPT:
            self.kept[b] = counts
        return counts


class Units(Protocol):
    """With b the instruments, z = [regressors, outcome] and u = z′γ for each draw's own γ."""

    count: int

    def sums(self, b: int, counts: np.ndarray) -> Floats:
        """For batch b: draws × (Σ count × b [z, b]′), with the weights."""

    def squares(self, b: int, counts: np.ndarray, coefficients: Floats) -> Floats:
        """For batch b: draws × (Σ count × score score′), where a unit's score is Σ b u."""


class RowUnits:
    """Rows as the units, sorted so that neighbours have the same non-zero columns."""

    def __init__(self, rows: Block, left: Design, right: Design, needs_gram: bool) -> None:
        self.count, self.left, self.right, self.needs_gram = len(rows), left, right, needs_gram
        both = left + right
        key = np.zeros(len(rows), dtype=np.int64)
        for axis in both.axes:
            if axis.step:
                cells = (*axis.cells(rows[axis.name]), *code_term(0, 1)[3:])
                key = key * axis.segments + kernels.sparse_rows([[cells]], len(rows))[0][:, 0]
        self.order = np.argsort(key, kind="stable")
        self.rows, self.batches = rows, batches_of(len(rows))
        width = sum(self._sparse(rows.take(slice(1)), d)[1].size for d in (left, right))
        fits_in_memory(BATCH * width**2, "The pairs bootstrap", "Use bootstrap='multiplier'.")
        self._batch = cache(self._read) if len(rows) * width <= 32 * KEPT else self._read

    @staticmethod
    def _sparse(block: Block, design: Design) -> tuple[np.ndarray, Floats]:
        return kernels.sparse_rows(design.bind(block), len(block))

    def _read(self, b: int) -> tuple[Any, ...]:
        block = self.rows.take(self.order[self.batches[b]])
        (b_at, b_values), (z_at, z_values) = (
            self._sparse(block, d) for d in (self.left, self.right)
        )
        changes = (b_at[1:] != b_at[:-1]).any(axis=1) | (z_at[1:] != z_at[:-1]).any(axis=1)
        runs = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(block)]])
        return (
            runs,
            b_at[runs[:-1]],
            b_values,
            z_at[runs[:-1]],
            z_values,
            block.row_weights()[:, None],
        )

    def _symmetric(self, flat: Floats) -> Floats:
        upper = flat.reshape(len(flat), self.left.full_size, -1)
        return (upper + np.triu(upper, 1).swapaxes(1, 2))[:, self.left.keep][:, :, self.left.keep]

    def sums(self, b: int, counts: np.ndarray) -> Floats:
        from fastiv_ext.resampling import counted_sums

        runs, b_at, b_values, z_at, z_values, weights = self._batch(b)
        height, width = self.left.full_size, self.right.full_size
        weighted = b_values * weights
        i, j = np.indices((b_at.shape[1], z_at.shape[1])).reshape(2, -1)
        places, products = [b_at[:, i] * width + z_at[:, j]], [weighted[:, i] * z_values[:, j]]
        if self.needs_gram:  # it cancels in a just-identified fit
            i, j = np.triu_indices(b_at.shape[1])
            places.append(height * width + b_at[:, i] * height + b_at[:, j])
            products.append(weighted[:, i] * b_values[:, j])
        parts = (np.ascontiguousarray(np.hstack(part)) for part in (places, products))
        flat = counted_sums(counts, runs, *parts, height * (width + height))
        cross = flat[:, : height * width].reshape(-1, height, width)
        cross = cross[:, self.left.keep][:, :, self.right.keep]
        return np.concatenate([cross, self._symmetric(flat[:, height * width :])], axis=2)

    def squares(self, b: int, counts: np.ndarray, coefficients: Floats) -> Floats:
        from fastiv_ext.resampling import counted_scores

        runs, b_at, b_values, z_at, z_values, weights = self._batch(b)
        height, weighted = self.left.full_size, b_values * weights
        i, j = np.triu_indices(b_at.shape[1])
        parts = (
            self.right.expand(coefficients.T).T,
            b_at[:, i] * height + b_at[:, j],
            weighted[:, i] * weighted[:, j],
        )
        arrays = map(np.ascontiguousarray, parts)
        return self._symmetric(counted_scores(counts, runs, z_at, z_values, *arrays, height**2))


class GroupUnits:
    """Clusters or time blocks as the units, each reduced to its own moments."""

    def __init__(self, rows: Block, groups: np.ndarray, left: Design, right: Design) -> None:
        order = np.argsort(groups, kind="stable")
        codes = np.concatenate([[0], np.cumsum(np.diff(groups[order]) > 0)])
        self.count, self.width = int(codes[-1]) + 1, right.size
        self.batches = batches_of(self.count)
        advice = "Use bootstrap='multiplier', or a smaller basis."
        entries = self.count * left.full_size * (left.full_size + right.full_size)
        fits_in_memory(entries, "The groups' moments", advice)
        block = rows.take(order)
        parts = [group_products(left, side, block, codes, self.count) for side in (right, left)]
        self.moments = np.concatenate(parts, axis=2)

    def sums(self, b: int, counts: np.ndarray) -> Floats:
        return np.tensordot(counts.astype(float), self.moments[self.batches[b]], 1)

    def squares(self, b: int, counts: np.ndarray, coefficients: Floats) -> Floats:
        cross = self.moments[self.batches[b], :, : self.width]
        flat, result = np.ascontiguousarray(cross).reshape(-1, self.width), []
        for count, draw in zip(counts, coefficients, strict=True):
            scores = (flat @ draw).reshape(len(cross), -1)
            result.append(scores.T * count @ scores)
        return np.array(result)
