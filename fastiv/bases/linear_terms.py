"""Variables that enter linearly: numeric columns, and dummies, contrasts and slopes by category."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._matrices import block_diag
from .._types import Floats
from ..rows.blocks import Block
from ..rows.categories import Category
from ..rows.sample import Sample
from .axis import Axis
from .design import Blend, Column, Design
from .families import Legendre
from .placing import indicator_axis


@dataclass(frozen=True, eq=False)
class Linear:
    """A design whose columns are (labelled variables × scales) @ mixing − offsets."""

    design: Design
    labels: tuple[str, ...]
    owners: tuple[str, ...]  # for each column, the sample's column that it comes from
    offsets: Floats
    scales: Floats
    means: Floats  # of the design's columns
    mixing: Floats | None = None  # only where columns were too nearly collinear as they stood

    @property
    def size(self) -> int:
        return self.design.size

    @property
    def names(self) -> tuple[str, ...]:
        """The sample's columns that it reads."""
        return self.design.variables

    @property
    def used(self) -> tuple[str, ...]:
        """The variables that still have a column."""
        return tuple(dict.fromkeys(self.owners))

    def _mixing(self) -> Floats:
        return np.eye(self.size) if self.mixing is None else self.mixing

    def __add__(self, other: "Linear") -> "Linear":
        if self is NOTHING or other is NOTHING:
            return other if self is NOTHING else self
        is_mixed = self.mixing is not None or other.mixing is not None
        return Linear(
            self.design + other.design,
            self.labels + other.labels,
            self.owners + other.owners,
            np.concatenate((self.offsets, other.offsets)),
            np.concatenate((self.scales, other.scales)),
            np.concatenate((self.means, other.means)),
            block_diag(self._mixing(), other._mixing()) if is_mixed else None,
        )

    def subset(self, columns: Any) -> "Linear":
        """Keep only these columns. None of them may be mixed from one that is dropped."""
        places = np.asarray(columns, dtype=np.intp)
        return Linear(
            self.design.subset(places),
            tuple(self.labels[j] for j in columns),
            tuple(self.owners[j] for j in columns),
            self.offsets[places],
            self.scales[places],
            self.means[places],
            None if self.mixing is None else self.mixing[np.ix_(columns, columns)],
        )

    def mixed(self, weights: Floats, constants: Floats) -> "Linear":
        """Replace the columns by design @ weights − constants, which span the same space."""
        changed = np.flatnonzero((weights != np.eye(self.size)).any(axis=0) | (constants != 0))
        blends = [
            Column(self.labels[j], constants[j], blend=Blend(self.design, weights[:, j]))
            for j in changed
        ]
        places = np.arange(self.size)
        places[changed] = self.size + np.arange(len(changed))
        return replace(
            self,
            design=(self.design + Design.of(*blends)).subset(places),
            offsets=self.offsets @ weights + constants,
            means=self.means @ weights - constants,
            mixing=self._mixing() @ weights,
        )

    def in_units(self, coefficients: Floats) -> Floats:
        """Turn coefficients (along axis 0) on the design into those on the variables themselves."""
        mixed = coefficients if self.mixing is None else self.mixing @ coefficients
        return (mixed.T * self.scales).T

    def on_design(self, estimates: Floats) -> Floats:
        """Turn coefficients on the variables themselves into those on the design."""
        scaled = estimates / self.scales
        return scaled if self.mixing is None else np.linalg.solve(self.mixing, scaled)

    def on_estimates(self, rows: Floats) -> Floats:
        """Turn combinations (in rows) of the design's coefficients into those of the variables'."""
        unmixed = rows if self.mixing is None else np.linalg.solve(self.mixing.T, rows.T).T
        return unmixed / self.scales

    def to_units(self) -> Floats:
        """Return the matrix of `in_units`, in which a leading constant takes up the offsets."""
        matrix = self._mixing() * self.scales[:, None]
        if self.labels[:1] == ("Intercept",):
            matrix[0] -= self.offsets
        return matrix


def _column(column: Column, mean: float) -> Linear:
    name = column.name or "Intercept"
    parts = np.array([[column.shift * column.scale], [column.scale], [mean]])
    return Linear(Design.of(column), (name,), (name,), *parts)


INTERCEPT = _column(Column(None), 1.0)
NOTHING = Linear(Design.of(), (), (), np.empty(0), np.empty(0), np.empty(0))


def linear_terms(sample: Sample, names: tuple[str, ...]) -> Linear:
    """Build the linear terms of these variables, without the constant.

    The bracket's categories come last.
    """
    categories, linear = sample.layout.categories, NOTHING
    last = categories.keys() - set(sample.layout.controls)
    starts: dict[str, int] = {}
    places = []
    for name in sorted(names, key=last.__contains__):
        category = categories.get(name)
        own = _numeric(sample, name) if category is None else _coded(sample, name, category)
        source = (category and category.table) or name  # its slopes are listed cell by cell
        start = starts.setdefault(source, linear.size)
        places += [(start, k) for k in range(own.size)]
        linear += own
    if places == sorted(places):
        return linear
    return linear.subset(sorted(range(linear.size), key=places.__getitem__))


def _numeric(sample: Sample, name: str) -> Linear:
    """Return a numeric variable, centred if there is an intercept, and scaled to within ±1."""
    low, high = sample.range(name)
    mean = sample.mean(name)
    shift = mean if sample.layout.intercept else 0.0
    scale = 1 / (max(high - shift, shift - low) or 1)
    if sample.layout.intercept and low < high and sample.is_constant(name):
        scale = 0.0  # or its rounding errors would pass for a variable
    return _column(Column(name, shift, scale), (mean - shift) * scale)


def _coded(sample: Sample, name: str, category: Category) -> Linear:
    """Return a category's dummies or contrasts, times any numeric variable that it multiplies."""
    counts = sample.profile.extents[name].counts
    assert counts is not None
    codes = np.flatnonzero(counts[0])
    axes, scale, totals = (indicator_axis(name, codes.astype(float)),), 1.0, counts[1]
    if category.times is not None:
        scale = 1 / (max(map(abs, sample.range(category.times))) or 1)
        axes += (_line(category.times, scale),)  # type: ignore[assignment]
        totals = scale * sample.reduce(partial(_totals, name, category.times, len(totals)))
    by_cell, means = Design.of(axes), totals[codes] / sample.weight
    labels, chosen, matrix = category.coding(codes)
    if matrix is None:
        design, means = by_cell.subset(chosen), means[chosen]
    else:
        pairs = zip(labels, matrix.T, strict=True)
        design = Design.of(*(Column(label, blend=Blend(by_cell, own)) for label, own in pairs))
        means = means @ matrix
    size = len(labels)
    return Linear(design, labels, (name,) * size, np.zeros(size), np.full(size, scale), means)


def _totals(name: str, times: str, cells: int, block: Block) -> Floats:
    return np.bincount(block[name].astype(np.intp), block.weigh(block[times]), cells)


def _line(name: str, scale: float) -> Axis:
    """Return an axis whose one function is the variable × scale, within its range and beyond.

    Its ends are powers of two, so that zero stays exactly zero. Otherwise a cell in which the
    variable is always zero would get a column of rounding errors, which acts as a dummy.
    """
    end = 2.0 ** np.ceil(-np.log2(scale) + 1e-9)
    table = np.zeros((1, 2, 4))  # powers of the distance from the middle, in units of the range
    table[0, 1, 0] = 2 * end * scale
    return Axis(name, Legendre(2), -end, end, np.array([-end, end]), 1, table, 1, 0)
