"""Variables that enter linearly: numeric columns, and dummies for categories."""

from dataclasses import dataclass

import numpy as np

from .._errors import warn
from .._types import Floats
from ..rows.sample import Sample
from ..sources.frames import level_label
from .design import Column, Design
from .families import Indicator
from .placing import place


@dataclass(frozen=True, eq=False)
class Linear:
    """A design in which column j is (variable j − shift) × scale."""

    design: Design
    labels: tuple[str, ...]
    shifts: Floats
    scales: Floats
    means: Floats  # of the design's columns

    @property
    def size(self) -> int:
        return self.design.size

    @property
    def names(self) -> tuple[str, ...]:
        found = (t.name if isinstance(t, Column) else t[0].name for t in self.design.terms)
        return tuple(name for name in found if name is not None)

    @property
    def used(self) -> tuple[str, ...]:
        """The variables that still have a column."""
        return tuple(
            name
            for name in self.names
            if any(label == name or label.startswith(f"{name}[") for label in self.labels)
        )

    def __add__(self, other: "Linear") -> "Linear":
        return Linear(
            self.design + other.design,
            self.labels + other.labels,
            np.append(self.shifts, other.shifts),
            np.append(self.scales, other.scales),
            np.append(self.means, other.means),
        )

    def subset(self, columns: list[int]) -> "Linear":
        labels = tuple(self.labels[j] for j in columns)
        parts = (self.shifts[columns], self.scales[columns], self.means[columns])
        return Linear(self.design.subset(columns), labels, *parts)

    def to_units(self) -> Floats:
        """The matrix from coefficients on the design to those on the variables themselves."""
        matrix = np.diag(self.scales)
        if self.labels[:1] == ("Intercept",):
            matrix[0] -= self.shifts * self.scales
        return matrix


def _column(column: Column, mean: float) -> Linear:
    parts = (np.array([value]) for value in (column.shift, column.scale, mean))
    return Linear(Design.of(column), (column.name or "Intercept",), *parts)


INTERCEPT = _column(Column(None), 1.0)
NOTHING = Linear(Design.of(), (), np.empty(0), np.empty(0), np.empty(0))


def linear_terms(
    sample: Sample, names: tuple[str, ...], *, controls: bool = False, saturate: bool = False
) -> Linear:
    """Without the constant. With `saturate`, the first category keeps a dummy for every level.

    Among `controls`, a dummy for a single row is dropped: it would fit that row exactly, and
    claim to do so without error.
    """
    linear = NOTHING
    for name in sorted(names, key=lambda name: name in sample.layout.levels):
        if name in sample.layout.levels:
            linear += _dummies(sample, name, controls, saturate)
            saturate = False
            continue
        (low, high), mean = sample.range(name), sample.mean(name)
        if controls and (low, high) == (0, 1) and _has_one_row(sample, name):
            warn(f"The control {name!r} marks a single row, and is dropped.")
            continue
        shift = mean if sample.layout.intercept else 0.0
        scale = 1 / (max(high - shift, shift - low) or 1)
        linear += _column(Column(name, shift, scale), (mean - shift) * scale)
    return linear


def _has_one_row(sample: Sample, name: str) -> bool:
    if sample.layout.weights is None and sample.profile.extents[name].total != 1:
        return False
    return sample.reduce(lambda block: np.count_nonzero(block[name])) == 1


def _dummies(sample: Sample, name: str, drop_single: bool, saturate: bool) -> Linear:
    axis, counts = place(sample, name, Indicator()), sample.profile.extents[name].counts
    assert axis.values is not None and counts is not None
    codes = axis.values.astype(int)
    rows, weights = counts[:, codes]
    form = "{}[{}]" if saturate else "{}[T.{}]"
    labels = tuple(form.format(name, level_label(sample.layout.levels[name][c])) for c in codes)
    kept = [j for j in range(len(codes)) if rows[j] > 1 or not drop_single]
    if single := [label for j, label in enumerate(labels) if rows[j] == 1 and drop_single]:
        listed = ", ".join(single[:5]) + (f" and {len(single) - 5} more" if single[5:] else "")
        warn(f"Dropped for marking a single row: {listed}.")
    ones = np.ones(len(codes))
    dummies = Linear(Design.of((axis,)), labels, 0 * ones, ones, weights / sample.weight)
    return dummies.subset(kept if saturate else kept[1:])
