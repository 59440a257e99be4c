"""The rows of one fit, behind one operation: sum a function of blocks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from inspect import isfunction
from typing import Any, TypeVar

import numpy as np

from .._errors import FastIVError, NeedsMemory, NoRowsLeft
from .._pool import sum_over
from .._types import Floats, Indices, Later
from .blocks import LARGEST, Block, Layout, Memory, Source, scattered, slices
from .group_sums import stable_order
from .passes import Job, Queue, Step
from .profile import Profile, profile_block, profile_or_mark
from .readers import Reader

T = TypeVar("T")
ROUNDING = 8 * float(np.finfo(float).eps)  # the relative error of a few floating-point operations
SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # the same for values that had 32 bits


@dataclass(frozen=True)
class Sample:
    layout: Layout
    source: Source
    reader: Reader
    profile: Profile
    steps: tuple[Step, ...] = ()  # applied to each block of the source
    queue: Queue = field(default_factory=Queue, compare=False)
    is_for_fit: bool = False  # if so, any subset of its rows is checked as it was
    unread: frozenset[str] = frozenset()  # the source's other outcomes, which a pass may skip

    @property
    def nobs(self) -> int:
        return self.profile.nobs

    @property
    def weight(self) -> float:
        return self.profile.weight

    @cached_property
    def cluster_counts(self) -> tuple[int, ...]:
        return tuple(int(np.count_nonzero(present)) for present in self.profile.clusters)

    @cached_property
    def clusters(self) -> int | None:
        """The number of clusters. With two ways of clustering, it is the smaller one."""
        return min(self.cluster_counts, default=None)

    @property
    def sampling_units(self) -> int:
        """The number of clusters, or else of rows."""
        return self.clusters or self.nobs

    @property
    def effective_rows(self) -> float:
        """Kish's effective sample size: how many equally weighted rows these are worth."""
        return self.weight**2 / self.profile.squared_weight

    @property
    def approximate_size(self) -> float:
        """An effective sample size, for a check without a clustered covariance.

        It is the geometric mean of two extremes: that a cluster's rows are independent, and that
        they are perfectly correlated.
        """
        rows = self.effective_rows
        return float(np.sqrt(rows * min(self.sampling_units, rows)))

    def describe_sampling_units(self) -> str:
        clusters = "periods" if self.layout.by_period else "clusters"
        return f"{self.sampling_units:,} {clusters if self.clusters else 'rows'}"

    @property
    def cluster_codes(self) -> tuple[int, ...]:
        """For each way of clustering, one more than the largest code."""
        return tuple(map(len, self.profile.clusters))

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """A cache of what passes have computed on these rows. A derived sample has its own."""
        return {}

    def once(self, function: Callable[["Sample"], T]) -> T:
        """Return `function(self)`, which is computed on the first call and then cached."""
        if function not in self.memo:
            self.memo[function] = function(self)
        return self.memo[function]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the memo, which a task that holds its sample would send to every worker."""
        return {name: value for name, value in vars(self).items() if name != "memo"}

    @property
    def in_memory(self) -> bool:
        return isinstance(self.source, Memory)

    def mean(self, name: str) -> float:
        extent = self.profile.extents[name]
        return min(max(extent.total / self.weight, extent.low), extent.high)

    def range(self, name: str) -> tuple[float, float]:
        return self.profile.extents[name].low, self.profile.extents[name].high

    def is_constant(self, name: str) -> bool:
        """Return whether a column is constant up to rounding, as a sum of shares is."""
        low, high = self.range(name)
        size = max(-low, high)
        if high - low > SINGLE_ROUNDING * size:
            return False
        ends = np.array([low, high])
        is_float32 = size < 1 << 22 and (ends % 1).any() and (ends.astype(np.float32) == ends).all()
        return bool(is_float32) or high - low <= ROUNDING * size

    def few_values(self, name: str) -> Floats | None:
        extent = self.profile.extents[name]
        return extent.values if extent.counts is None else np.flatnonzero(extent.counts[0]) * 1.0

    def reduce(self, function: Callable[[Block], Any]) -> Any:
        """Return the sum of `function` over blocks of complete rows. Tuples add entry by entry."""
        return self.queue.now(self.source, Job(self.steps, function, self.unread))

    def reduce_later(self, function: Callable[[Block], Any]) -> Later[Any]:
        """Schedule a `reduce` for the next pass, and return a deferred result."""
        return self.queue.later(self.source, Job(self.steps, function, self.unread))

    def reduce_by_group(
        self,
        groups: Callable[[Block], Indices],
        function: Callable[[Block, Indices], Any],
        size: int,
    ) -> Any:
        """Sum `function` over blocks of about `size` whole groups, with codes from zero in each."""
        rows = self.rows("This many clusters")
        given = groups(rows)
        order = stable_order(given)
        codes = np.concatenate([[0], np.cumsum(np.diff(given[order]) > 0)])

        def visit(part: slice) -> Any:
            first, last = np.searchsorted(codes, [part.start, part.stop])
            return function(rows.take(order[first:last]), codes[first:last] - part.start)

        return sum_over(visit, slices(codes[-1] + 1, size))

    def rows(self, purpose: str) -> Block:
        """Load all complete rows at once, for a method that cannot work from moments."""
        if not isinstance(self.source, Memory):
            raise needs_memory(purpose)
        return self._stepped(self.source.rows.take(slice(None)))

    def some_rows(self, most: int) -> Block:
        """Return rows from all parts of a sample in memory."""
        assert isinstance(self.source, Memory)
        return self._stepped(self.source.rows.take(scattered(len(self.source.rows), most)))

    def _stepped(self, block: Block) -> Block:
        return Job(self.steps, lambda stepped: stepped)(block)

    def mapped(self, step: Step) -> "Sample":
        """Return the sample with `step` applied to every block. The profile stays as it is."""
        return replace(self, steps=(*self.steps, step))

    def extended(self, step: Step) -> "Sample":
        """Return the sample after a step that only adds columns, keeping the cache of `once`."""
        return self.mapped(step).knowing(self)

    def with_rows(self, rows: Block) -> "Sample":
        """Return the sample on `rows`, which are all its own with further columns."""
        return replace(self, source=Memory(rows), steps=()).knowing(self)

    def knowing(self, other: "Sample") -> "Sample":
        """Copy the results that `once` has cached in another sample of the same rows."""
        self.memo.update({key: found for key, found in other.memo.items() if isfunction(key)})
        return self

    def reweighed(self, factor: Callable[[Block], Floats]) -> "Sample":
        """Multiply each row's weight by `factor`. The profile stays as it is."""
        return self.mapped(partial(_reweigh, factor))

    def unweighted(self) -> "Sample":
        """Return the sample with unit weights. The profile's means do not hold for it."""
        rows = self.nobs
        profile = replace(self.profile, weight=rows, squared_weight=rows, whole_weights=True)
        return replace(self.mapped(_unweigh), profile=profile)

    def stored(self) -> "Sample":
        """Keep the rows in memory as the steps leave them, for steps that keep only a few."""
        if not (self.in_memory and self.steps):
            return self
        return replace(self, source=Memory(self.rows("")), steps=())

    def by_outcome(self) -> list["Sample"]:
        """Return a sample for each outcome. They share their passes and their cache."""
        layout = self.layout
        if not layout.other_outcomes:
            return [self]
        samples = []
        for name in layout.outcomes:
            others = frozenset(layout.outcomes) - {name}
            ingredients = {n: own for n, own in layout.ingredients.items() if n not in others}
            own = replace(layout, outcome=name, other_outcomes=(), ingredients=ingredients)
            samples.append(replace(self, layout=own, unread=others))
            vars(samples[-1])["memo"] = self.memo
        return samples

    def unclustered(self) -> "Sample":
        layout, profile = replace(self.layout, clusters=()), replace(self.profile, clusters=())
        return replace(self, layout=layout, profile=profile)

    def with_expanded(self, names: tuple[str, ...], step: Step | None = None) -> "Sample":
        """Profile the rows afresh, so that a basis can be placed on these further columns.

        The `step` computes any of them that the blocks lack.
        """
        steps = self.steps if step is None else (*self.steps, step)
        return self._reopened(replace(self.layout, expanded=names), steps).counted_as(self)

    def _reopened(self, layout: Layout, steps: tuple[Step, ...]) -> "Sample":
        opener = open_sample if self.is_for_fit else open_rows
        return replace(opener(layout, self.source, self.reader, steps), queue=self.queue)

    def counted_as(self, other: "Sample") -> "Sample":
        """Return this sample with the other's counts of dropped rows."""
        own = other.profile
        counts = replace(
            self.profile,
            dropped=own.dropped,
            dummy_singletons=own.dummy_singletons,
            singletons=own.singletons,
        )
        return replace(self, profile=counts)

    def restricted(self, step: Step | None, layout: Layout) -> "Sample":
        """Return the sample under another layout and after any step, profiled afresh."""
        return self._reopened(layout, (*self.steps, step) if step else self.steps)

    def preview(self, names: tuple[str, ...], size: int = 256) -> dict[str, Floats]:
        """Return the sorted values of some rows, for a rug plot. A stream gives none."""
        if not isinstance(self.source, Memory):
            return {}
        rows = self.source.rows
        rows = rows if self.steps else Block({name: rows[name] for name in names or rows.columns})
        block = self._stepped(rows.take(scattered(len(rows), size)))
        return {} if block is None else {name: np.sort(block[name]) for name in names}


def needs_memory(purpose: str) -> NeedsMemory:
    return NeedsMemory(
        f"{purpose} needs the rows in memory, so it cannot read a Parquet path, an Arrow dataset "
        "or a Dask frame. Load the columns first, for example with fastiv.read_table or .compute()."
    )


def no_rows_left() -> NoRowsLeft:
    return NoRowsLeft("No rows are left: each has a missing value in a used column, or no weight.")


def _reweigh(factor: Callable[[Block], Floats], block: Block) -> Block:
    return replace(block, weights=block.weigh(factor(block)))


def _unweigh(block: Block) -> Block:
    return replace(block, weights=None)


def open_rows(
    layout: Layout, source: Source, reader: Reader, steps: tuple[Step, ...] = ()
) -> Sample:
    """Open the complete rows, whether or not a model could be fitted to them."""
    if isinstance(source, Memory):
        linear = {*layout.controls, *layout.other_outcomes} - layout.levels.keys()
        source = replace(source, strided=linear)
    if isinstance(source, Memory) and len(source.rows) and not steps:
        source, profile = _complete_rows(layout, source)
    else:
        profile = source.reduce(Job(steps, partial(profile_block, layout)))
        steps = (*steps, Block.complete) if profile and profile.dropped else steps
    if profile is None or not profile.nobs:
        raise no_rows_left() if profile else FastIVError("The data have no rows.")
    if layout.weights and not 1e-30 < profile.weight / profile.nobs < 1e30:
        raise FastIVError(f"The weights {layout.weights!r} are too large or small; rescale them.")
    return Sample(layout, source, reader, profile, steps)


def _complete_rows(layout: Layout, source: Memory) -> tuple[Memory, Profile]:
    """Profile rows in memory. If some are incomplete, copy the others once and for all."""
    profile, kept = source.reduce(partial(profile_or_mark, layout))
    if all(isinstance(rows, slice) for rows in kept):
        return source, profile
    complete = source.only(kept)
    if not len(complete.rows):
        raise no_rows_left()
    profile = complete.reduce(partial(profile_block, layout))
    return complete, replace(profile, dropped=len(source.rows) - len(complete.rows))


def open_sample(
    layout: Layout, source: Source, reader: Reader, steps: tuple[Step, ...] = ()
) -> Sample:
    """Open the complete rows for a fit."""
    sample = open_rows(layout, source, reader, steps)
    for name, extent in sample.profile.extents.items():
        if 0 < extent.high - extent.low < 1 / LARGEST:
            raise FastIVError(f"{name!r} varies by less than {1 / LARGEST:g}; rescale it.")
    for name, count in zip(layout.clusters, sample.cluster_counts, strict=False):
        if count == 1:
            raise FastIVError(f"{name!r} holds one cluster; a variance needs at least two.")
    return replace(sample, is_for_fit=True)
