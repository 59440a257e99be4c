"""Drop incomplete rows, and singletons: rows that a dummy or a fixed effect would fit exactly.

A row that is alone in its category says nothing about any other coefficient, and its residual is
zero. Dropping the dummy instead would pool the row with the base level, and change the model.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import MAX_ENTRIES
from .._errors import FastIVError, warn
from .._types import Data, Floats
from .blocks import Block, Layout, Memory, Source
from .categories import level_label
from .readers import Extension, Reader
from .sample import Sample, open_sample
from .singletons import emptied_levels


@dataclass(frozen=True)
class SingletonRows:
    """The column values that identify singleton rows."""

    marks: Mapping[str, Floats]  # by control, the values that only a singleton has
    emptied: Mapping[str, Any] = field(default_factory=dict)  # by absorbed factor, a flag by code

    def __bool__(self) -> bool:
        return bool(self.marks or self.emptied)

    def __add__(self, other: "SingletonRows") -> "SingletonRows":
        both = {n: np.append(self.marks.get(n, ()), values) for n, values in other.marks.items()}
        emptied = dict(self.emptied)
        for name, flags in other.emptied.items():
            codes = np.append(np.flatnonzero(emptied.get(name, ())), np.flatnonzero(flags))
            emptied[name] = np.bincount(codes) > 0
        return SingletonRows({**self.marks, **both}, emptied)

    def among(self, block: Block) -> Any:
        is_singleton = np.zeros(len(block), dtype=bool)
        for name, values in self.marks.items():
            if name in block.columns:
                is_singleton |= np.isin(block[name], values)
        for name, flags in self.emptied.items():
            if name in block.columns:
                codes = np.fmin(block[name], len(flags)).astype(np.intp)
                is_singleton |= np.append(flags, False).take(codes)
        return is_singleton

    def drop(self, block: Block) -> Block:
        is_singleton = self.among(block)
        return block.take(np.flatnonzero(~is_singleton)) if is_singleton.any() else block

    def blank(self, block: Block) -> Block:
        """Return the block with every column set to NaN in the singleton rows."""
        is_singleton = self.among(block)
        columns = {
            name: np.where(is_singleton, np.nan, values) for name, values in block.columns.items()
        }
        return replace(block, columns=columns)


@dataclass(frozen=True)
class _Blanked:
    source: Source
    singletons: SingletonRows

    def reduce(self, function: Callable[[Block], Any]) -> Any:
        return self.source.reduce(lambda block: function(self.singletons.blank(block)))

    def without(self, names: Collection[str]) -> Source:
        return self


@dataclass(frozen=True)
class _BlankingReader:
    """A reader that treats singletons as missing, since the fit has no coefficient for them."""

    reader: Reader
    singletons: SingletonRows
    outcomes: tuple[str, ...]

    @property
    def absorbed(self) -> tuple[Any, ...]:
        return self.reader.absorbed

    def _with_marks(self, data: Data, names: tuple[str, ...]) -> tuple[str, ...]:
        """Add the columns that identify singletons, if an outcome is read and `data` has them."""
        marked = tuple(dict.fromkeys((*names, *self.singletons.marks, *self.singletons.emptied)))
        has_outcome = not set(self.outcomes).isdisjoint(names)
        return marked if has_outcome and self.has(data, marked) else names

    def has(self, data: Data, names: tuple[str, ...]) -> bool:
        return self.reader.has(data, names)

    def columns(self, data: Data, names: tuple[str, ...]) -> dict[str, Floats]:
        block = self.singletons.blank(
            Block(self.reader.columns(data, self._with_marks(data, names)))
        )
        return {name: block[name] for name in names}

    def table(self, data: Data) -> Data:
        return self.reader.table(data)

    def source(self, data: Data, names: tuple[str, ...], *extensions: Extension) -> Source:
        source = self.reader.source(data, self._with_marks(data, names), *extensions)
        if isinstance(source, Memory):
            return Memory(self.singletons.blank(source.rows))
        return _Blanked(source, self.singletons)


def open_complete(
    layout: Layout, source: Source, reader: Reader, *, keep_singletons: bool = False
) -> Sample:
    """Open the sample of complete rows, and drop its singletons unless `keep_singletons`."""
    sample = open_sample(layout, source, reader)
    return sample if keep_singletons else without_singletons(sample)


def without_singletons(sample: Sample) -> Sample:
    """Drop singleton rows, and repeat until none is left, since dropping one can create another."""
    whole, singletons, absorbed_count = sample, SingletonRows({}), 0
    while found := SingletonRows({}, emptied_levels(sample)) or _dummy_singletons(sample):
        singletons += found
        layout, before = sample.layout, sample.nobs
        # A numeric dummy is constant without its row.
        controls = (c for c in layout.controls if c in layout.levels or c not in found.marks)
        sample = _without(whole, singletons, replace(layout, controls=tuple(controls)))
        if found.emptied:
            absorbed_count += before - sample.nobs
            # `emptied_levels` has already iterated over the absorbed factors.
            if not _dummy_singletons(sample):
                break
    if not singletons:
        return sample
    dummy_count = whole.nobs - sample.nobs - absorbed_count
    if dummy_count:
        rows = "1 row" if dummy_count == 1 else f"{dummy_count:,} rows"
        dummies = _listed(whole.layout, singletons)
        warn(f"Dropped {rows} that a dummy would fit exactly: {dummies}.")
    counts = replace(
        sample.profile,
        dropped=whole.profile.dropped + dummy_count + absorbed_count,
        dummy_singletons=whole.profile.dummy_singletons + dummy_count,
        singletons=absorbed_count,
    )
    return replace(
        sample,
        layout=_without_emptied_instruments(whole, sample),
        reader=_BlankingReader(whole.reader, singletons, whole.layout.outcomes),
        profile=counts,
    )


def _without(sample: Sample, singletons: SingletonRows, layout: Layout) -> Sample:
    source = sample.source
    # A copy saves dropping the rows in every pass, but a large one would double the memory.
    is_small = sample.nobs * len(sample.profile.extents) <= MAX_ENTRIES
    try:
        if isinstance(source, Memory) and not sample.steps and is_small:
            return open_sample(layout, Memory(singletons.drop(source.rows)), sample.reader)
        return sample.restricted(singletons.drop, layout)
    except FastIVError:
        if sample.reduce(lambda block: int((~singletons.among(block)).sum())):
            raise
        raise _none_left(layout, singletons) from None


def _none_left(layout: Layout, singletons: SingletonRows) -> FastIVError:
    if singletons.emptied:
        factors = " or ".join(map(layout.absorbed_label, singletons.emptied))
        return FastIVError(
            f"No rows are left: each is alone in its level of {factors}, or is once those that are "
            "have gone, so the effects would fit it exactly. Absorb a coarser factor. An "
            "instrument goes in a bracket, not after the bar: 'y ~ [x ~ w]'."
        )
    return FastIVError(
        f"No rows are left: a dummy would fit each exactly ({_listed(layout, singletons)}). "
        "Merge some levels, or remove the control."
    )


def _dummy_singletons(sample: Sample) -> SingletonRows:
    """Find the rows that a control fits exactly: a level's dummy, or a numeric one-row dummy."""
    layout, marks, suspects = sample.layout, {}, []
    for name in layout.controls:
        counts = sample.profile.extents[name].counts
        if counts is not None:
            codes = np.flatnonzero(counts[0] == 1)
            if len(codes) and layout.categories[name].fits_each_cell:
                marks[name] = codes.astype(float)
        elif _may_mark_one_row(sample, name):
            suspects.append(name)
    if not suspects:
        return SingletonRows(marks)
    ends = {name: sample.range(name) for name in suspects}
    rows_unlike_end = sample.reduce(
        lambda block: np.array([[(block[n] != end).sum() for end in ends[n]] for n in suspects])
    )
    for name, counts in zip(suspects, rows_unlike_end, strict=True):
        for usual, odd, count in zip(ends[name], ends[name][::-1], counts, strict=True):
            if count == 1 and (layout.intercept or usual == 0):
                marks[name] = np.array([odd])
    return SingletonRows(marks)


def _may_mark_one_row(sample: Sample, name: str) -> bool:
    """Return whether a numeric column could be a dummy for a single row.

    That needs a mean so near one end of the range that one row could account for the gap.
    """
    low, high = sample.range(name)
    mean = sample.mean(name)
    heaviest = 1.0 if sample.layout.weights is None else np.sqrt(sample.profile.squared_weight)
    weight_away = min(mean - low, high - mean) * sample.weight
    return not sample.is_constant(name) and weight_away <= 1.001 * heaviest * (high - low)


def _without_emptied_instruments(whole: Sample, sample: Sample) -> Layout:
    """Return the layout without the instruments that are all zero once singletons are dropped.

    An instrument such as w:C(firm) has a column for each firm, singletons included.
    """
    layout = sample.layout
    emptied = {w for w in layout.excluded if sample.range(w) == (0, 0) != whole.range(w)}
    if emptied == set(layout.excluded):
        return layout
    return replace(layout, instruments=tuple(w for w in layout.instruments if w not in emptied))


def _listed(layout: Layout, singletons: SingletonRows) -> str:
    labels = []
    for name, values in singletons.marks.items():
        if name in layout.levels:
            labels += [f"{name}[{level_label(layout.levels[name][int(code)])}]" for code in values]
        else:
            labels.append(name)
    return ", ".join(labels[:5]) + (f" and {len(labels) - 5:,} more" if labels[5:] else "")
