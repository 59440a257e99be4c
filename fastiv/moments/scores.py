"""The score pass: the covariance of a sum over independent rows, clusters or a time series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from fastiv_ext import kernels

from .._checks import MAX_ENTRIES, fits_in_memory, integer
from .._errors import FastIVError
from .._types import Floats
from ..bases.axis import code_term
from ..bases.design import Column, Design
from ..rows.blocks import Block, Memory, slices
from ..rows.pool import add
from ..rows.sample import Sample

ONE = Design.of(Column(None))
SMALL = 1 << 20  # numbers that each block may return without thought for memory
# A row's score is, side by side, each design's row times a number of its own. Given a block,
# this returns the block with any columns that the designs need added, and those numbers.
Factors = Callable[[Block], tuple[Block, Sequence[Floats]]]


def check_lags(sample: Sample, lags: int | None) -> None:
    if lags is not None:
        integer("lags", lags, 0, min(sample.nobs - 1, 1000))
        if sample.clusters:
            raise FastIVError("Give either lags or cluster, not both.")


def covariance_label(sample: Sample, lags: int | None = None) -> str:
    if sample.clusters:
        return f"clustered by {sample.layout.cluster} ({sample.clusters:,} clusters)"
    return f"HAC (Bartlett, {lags} lags)" if lags else "heteroscedasticity-robust (HC0)"


def score_covariance(
    sample: Sample, designs: Sequence[Design], factors: Factors, lags: int | None = None
) -> Floats:
    """The covariance of the weighted mean of the scores, with no small-sample correction."""
    size = sum(design.full_size for design in designs)
    fits_in_memory(size**2, "The scores' covariance", "Use a smaller basis or fewer controls.")

    def grouped(block: Block, groups: np.ndarray, count: int) -> Floats:
        block, numbers = factors(block)
        dummies = [[code_term(groups, count)]]
        parts = [
            kernels.cross(dummies, d.bind(block), len(block), _weigh(block, f))[:, d.kept]
            for d, f in zip(designs, numbers, strict=True)
        ]
        return np.hstack(parts) if parts[1:] else parts[0]

    if sample.clusters:
        total = _clustered(sample, grouped, size)
    elif lags:

        def serial(block: Block) -> _Serial:
            parts = (block.take(part) for part in slices(len(block), SMALL // size + 1))
            runs = (_Serial.of(grouped(b, np.arange(len(b)), len(b)), lags) for b in parts)
            return reduce(add, runs)

        total = sample.reduce(serial).total
    else:
        total = sample.reduce(lambda block: _independent(designs, *factors(block)))
    return total / sample.weight**2


def _weigh(block: Block, factor: Floats) -> Floats:
    return np.ascontiguousarray(block.weigh(factor))


def _independent(designs: Sequence[Design], block: Block, factors: Sequence[Floats]) -> Floats:
    bound, weighted = [d.bind(block) for d in designs], [block.weigh(f) for f in factors]
    parts: dict[tuple[int, int], Floats] = {}
    for a, left in enumerate(designs):
        for b, right in enumerate(designs[a:], a):
            other = None if right is left else bound[b]
            product = kernels.cross(bound[a], other, len(block), weighted[a] * weighted[b])
            parts[a, b] = product[np.ix_(left.keep, right.keep)]
            parts[b, a] = parts[a, b].T
    return np.block([[parts[a, b] for b in range(len(designs))] for a in range(len(designs))])


def _clustered(sample: Sample, grouped: Callable[..., Floats], size: int) -> Floats:
    count = sample.cluster_codes
    if count * size > SMALL and sample.in_memory:

        def whole_clusters(block: Block) -> Floats:
            assert block.clusters is not None
            scores = grouped(block, block.clusters, block.clusters[-1] + 1)
            return scores.T @ scores

        by_rows = (1 << 17) * (sample.clusters or 1) // sample.nobs
        return sample.reduce_by_cluster(whole_clusters, min(SMALL // size, by_rows) + 1)
    advice = "Load the data into memory, or give a smaller basis."
    fits_in_memory(count * size, "The clusters' scores", advice, MAX_ENTRIES // 2)
    scores = sample.reduce(lambda block: grouped(block, block.clusters, count))
    return scores.T @ scores


@dataclass(frozen=True)
class _Serial:
    """A run of rows: its Bartlett sum, and the scores at its ends, which its neighbours need."""

    total: Floats
    head: Floats
    tail: Floats
    lags: int

    @classmethod
    def of(cls, scores: Floats, lags: int) -> "_Serial":
        # Bartlett's weights are those of the squared sums over every window of lags + 1 rows.
        running = np.cumsum(np.pad(scores, ((lags + 1, lags), (0, 0))), axis=0)
        windows = running[lags + 1 :] - running[: -lags - 1]
        total = windows.T @ windows / (lags + 1)
        return cls(total, scores[:lags].copy(), scores[-lags:].copy(), lags)

    def __add__(self, later: "_Serial") -> "_Serial":
        gaps = np.add.outer(np.arange(len(self.tail), 0, -1), np.arange(len(later.head)))
        seam = self.tail.T @ np.maximum(1 - gaps / (self.lags + 1), 0) @ later.head
        return _Serial(
            self.total + later.total + seam + seam.T,
            np.vstack([self.head, later.head])[: self.lags],
            np.vstack([self.tail, later.tail])[-self.lags :],
            self.lags,
        )


def dense_scores(block: Block, scores: Floats) -> Block:
    """The block with these columns added, for `dense_design` to read."""
    return block.with_columns({f" score {j}": scores[:, j] for j in range(scores.shape[1])})


def dense_design(count: int) -> Design:
    return Design.of(*(Column(f" score {j}") for j in range(count)))


def row_covariance(sample: Sample, count: int, scores: Callable[[Block], Floats]) -> Floats:
    """`score_covariance` for scores given as a dense array, rows × `count`."""

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        return dense_scores(block, scores(block)), [np.ones(len(block))]

    return score_covariance(sample, [dense_design(count)], factors)


def residual_covariance(sample: Sample, rows: Block, *parts: tuple[Design, Floats]) -> Floats:
    """Of the means of design × residual, side by side. `rows` are the sample's complete ones."""
    errors = {f" error {j}": residuals for j, (_, residuals) in enumerate(parts)}
    extended = replace(sample, source=Memory(rows.with_columns(errors)), steps=())
    designs = [design for design, _ in parts]
    return score_covariance(
        extended, designs, lambda block: (block, [block[name] for name in errors])
    )
