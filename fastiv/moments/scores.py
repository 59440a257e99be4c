"""The score pass: the covariance of a sum over independent rows, clusters or a time series."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from fastiv_ext import kernels

from .._calls import smaller_model
from .._checks import MAX_ENTRIES, fits_in_memory
from .._pool import add, sum_over
from .._types import Floats, Indices, Later
from ..bases.design import Column, Design
from ..rows.blocks import Block, slices
from ..rows.clusterings import Crossing, crossing
from ..rows.group_sums import GroupSums, Summand
from ..rows.passes import in_parts
from ..rows.sample import Sample
from ..rows.time_order import POSITION
from .score_covariance import ScoreCovariance
from .serial_scores import Serial, bartlett_sum

ONE = Design.of(Column(None))
SMALL = 1 << 20  # numbers that each block may return without thought for memory
MOST_HELD = 2 * MAX_ENTRIES  # of all the clusters' scores together
# A row's score concatenates each design's row times a scalar, such as a residual. Given a block,
# this returns the block with any columns that the designs need added, and each design's scalars.
Factors = Callable[[Block], tuple[Block, Sequence[Floats]]]


def covariance_label(sample: Sample, lags: int | None = None) -> str:
    panel = sample.layout.panel
    if sample.layout.by_period:
        return f"Driscoll–Kraay (Bartlett, {lags} lags; {sample.clusters:,} periods)"
    if sample.clusters:
        ways = zip(sample.layout.clusters, sample.cluster_counts, strict=True)
        return "clustered by " + " and ".join(
            f"{name} ({count:,} clusters)" for name, count in ways
        )
    within = f" within {panel.unit}" if panel and panel.unit else ""
    return f"HAC{within} (Bartlett, {lags} lags)" if lags else "heteroscedasticity-robust (HC0)"


@dataclass(frozen=True, eq=False)
class _Scores:
    """The rows' scores, with a method that sums a block's for each kind of dependence."""

    designs: Sequence[Design]
    factors: Factors
    joint: int  # how many of the first designs have their covariances with one another

    @property
    def size(self) -> int:
        return sum(design.full_size for design in self.designs)

    @property
    def keep(self) -> Indices | slice:
        if all(isinstance(design.kept, slice) for design in self.designs):
            return slice(None)
        return reduce(Design.__add__, self.designs).keep

    def summands(self, block: Block) -> list[Summand]:
        block, numbers = self.factors(block)
        return [
            Summand(design.bind(block), design.full_size, np.ascontiguousarray(block.weigh(scalar)))
            for design, scalar in zip(self.designs, numbers, strict=True)
        ]

    def by_row(self, summands: list[Summand], among: Any = None) -> Floats:
        """Return Σ score score′ over the rows that `among` marks, or over all rows."""
        ends = list(accumulate(summand.size for summand in summands))
        total = np.zeros((ends[-1], ends[-1]))
        places = [
            slice(end - summand.size, end) for summand, end in zip(summands, ends, strict=True)
        ]
        for a, left in enumerate(summands):
            assert left.weights is not None
            weights = left.weights if among is None else left.weights * among
            for b in range(a, max(self.joint, a + 1)):
                product = self._product(summands, a, b, weights)
                total[places[a], places[b]], total[places[b], places[a]] = product, product.T
        return total

    def _product(self, summands: list[Summand], a: int, b: int, weights: Floats) -> Floats:
        """Return the cross-product of summands a and b, with `weights` in place of those of a."""
        left, right, same = summands[a], summands[b], self.designs[a] is self.designs[b]
        if same and self.designs[a] is ONE:
            return (weights @ right.weights).reshape(1, 1)
        both = weights * right.weights
        return kernels.cross(left.terms, None if same else right.terms, len(both), both)

    def independent(self, block: Block) -> Floats:
        width = sum(design.width for design in self.designs)
        return in_parts(lambda own: self.by_row(self.summands(own)), width, block)

    def serial(self, lags: int, block: Block) -> Serial:
        runs = (Serial.of(scores, lags, times) for scores, times in self.dated(block))
        return reduce(add, runs)

    def dated(self, block: Block) -> Iterator[tuple[Floats, Floats | None]]:
        """Yield some rows' scores at a time, with their positions if they are in a panel."""
        for part in map(block.take, slices(len(block), SMALL // self.size + 1)):
            yield self.grouped(part, np.arange(len(part))), part.columns.get(POSITION)

    def listed(self, block: Block) -> list[tuple[Floats, Floats | None]]:
        return list(self.dated(block))

    def grouped(self, block: Block, codes: Indices) -> Floats:
        """Return the sums by group (groups × scores), for sorted codes that start at zero."""
        return GroupSums.of(self.summands(block), codes, codes[-1] + 1).table()

    def clustered(self, counts: tuple[int, ...], cells: Crossing | None, block: Block) -> Any:
        """Return one block's sums of scores by cluster, for each way of clustering.

        With two ways, also return the sums by cell of their intersection, and Σ score score′ over
        the rows that are alone in their cell.
        """
        summands = self.summands(block)
        ways = zip(block.clusters, counts, strict=True)
        sums = tuple(GroupSums.of(summands, codes, count) for codes, count in ways)
        if cells is None:
            return sums
        codes = cells.codes(block)
        single_rows = None if codes.all() else self.by_row(summands, codes == 0)
        return *sums, GroupSums.of(summands, codes, cells.count), single_rows


def score_covariance(
    sample: Sample,
    designs: Sequence[Design],
    factors: Factors,
    lags: int | None = None,
    *,
    joint: bool = True,
) -> ScoreCovariance:
    """Return the covariance of the weighted mean of the scores, with no small-sample correction.

    Unless `joint`, only the diagonal block of each design is valid.
    """
    return start_score_covariance(sample, designs, factors, lags, joint=joint)()


def start_score_covariance(
    sample: Sample,
    designs: Sequence[Design],
    factors: Factors,
    lags: int | None,
    *,
    joint: bool,
    apart: int = 0,
) -> Later[ScoreCovariance]:
    """Schedule `score_covariance` for the sample's next pass, and return a deferred result.

    Even if it is `joint`, the last `apart` designs may have only their diagonal blocks.
    """
    scores = _Scores(designs, factors, len(designs) - apart if joint else 0)
    fits_in_memory(
        scores.size**2, "The scores' covariance", f"{smaller_model()}, or use fewer controls."
    )
    parts = (_clustered if sample.clusters else _unclustered)(sample, scores, lags)

    def covariance() -> ScoreCovariance:
        of_means = tuple(part / sample.weight**2 for part in parts())
        return ScoreCovariance(of_means).among(scores.keep)

    return covariance


def score_covariance_matrix(
    sample: Sample, designs: Sequence[Design], factors: Factors, lags: int | None = None
) -> Floats:
    return score_covariance(sample, designs, factors, lags).matrix()


def _squared(table: Floats) -> Floats:
    """Return table′ table."""
    return sum_over(lambda part: table[part].T @ table[part], slices(len(table)) or [slice(0)])


def _unclustered(sample: Sample, scores: _Scores, lags: int | None) -> Later[list[Floats]]:
    """Schedule Σ score score′ over independent rows, or the HAC sum if there are `lags`."""
    may_be_unsorted = sample.layout.panel and not sample.in_memory
    if lags and may_be_unsorted and sample.nobs * scores.size <= MOST_HELD:
        return partial(_sorted_afterwards, sample.reduce_later(scores.listed), lags)
    sums = sample.reduce_later(partial(scores.serial, lags) if lags else scores.independent)
    return lambda: [sums().total if lags else sums()]


def _sorted_afterwards(listed: Later[list[tuple[Floats, Floats]]], lags: int) -> list[Floats]:
    """Return the HAC sum of a streamed panel, from all its rows' scores and positions."""
    scores, times = map(np.concatenate, zip(*listed(), strict=True))
    return [bartlett_sum(scores, lags, times)]


def _clustered(sample: Sample, scores: _Scores, lags: int | None) -> Later[list[Floats]]:
    """Schedule the sums by cluster. With `lags` the clusters are periods (Driscoll and Kraay)."""
    counts = sample.cluster_codes
    cells = crossing(sample) if len(counts) == 2 else None
    held = (sum(counts) + (cells.count if cells else 0)) * scores.size
    if held > MOST_HELD and sample.in_memory and not lags:
        return partial(_cluster_by_cluster, sample, scores)
    advice = "Use longer periods." if lags else "Load the data into memory, or use fewer terms."
    fits_in_memory(held, "The clusters' scores", advice, MOST_HELD)
    by_cluster = sample.reduce_later(partial(scores.clustered, counts, cells))

    def parts() -> list[Floats]:
        sums = by_cluster()
        if lags:
            return [bartlett_sum(sums[0].table(), lags)]
        ways = [_squared(way.table()) for way in sums[: len(counts)]]
        return [*ways, add(_squared(sums[2].table()[1:]), sums[3])] if cells else ways

    return parts


def _cluster_by_cluster(sample: Sample, scores: _Scores) -> list[Floats]:
    """Return the cluster-robust sums from sorted rows, holding few clusters' scores at a time."""

    def whole_clusters(block: Block, codes: Indices) -> Floats:
        table = scores.grouped(block, codes)
        return table.T @ table

    ways: list[Callable[[Block], Indices]] = [lambda block: block.clusters[0]]
    if len(sample.cluster_codes) == 2:
        ways += [lambda block: block.clusters[1], crossing(sample).keys]
    by_rows = (1 << 17) * max(sample.cluster_counts) // sample.nobs
    size = min(SMALL // scores.size, by_rows) + 1
    return [sample.reduce_by_group(way, whole_clusters, size) for way in ways]


def dense_scores(block: Block, *scores: Floats) -> Block:
    """Return the block with the columns of `scores` added, for `dense_design` to read."""
    columns = (column for table in scores for column in table.T)
    return block.with_columns({f" score {j}": column for j, column in enumerate(columns)})


def dense_design(count: int) -> Design:
    """Return the design that reads the first `count` columns that `dense_scores` adds."""
    return Design.of(*(Column(f" score {j}") for j in range(count)))


def row_covariance(
    sample: Sample, count: int, scores: Callable[[Block], Floats], lags: int | None = None
) -> Floats:
    """Return the covariance of the mean of scores given as a dense array (rows × `count`)."""

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        return dense_scores(block, scores(block)), [np.ones(len(block))]

    return score_covariance_matrix(sample, [dense_design(count)], factors, lags)


def residual_covariance(sample: Sample, rows: Block, *parts: tuple[Design, Floats]) -> Floats:
    """Return the joint covariance of the means of design × residual, for each pair in `parts`.

    `rows` holds all the sample's complete rows.
    """
    errors = {f" error {j}": residuals for j, (_, residuals) in enumerate(parts)}
    extended = sample.with_rows(rows.with_columns(errors))
    designs = [design for design, _ in parts]
    return score_covariance_matrix(
        extended, designs, lambda block: (block, [block[name] for name in errors])
    )
