"""Kernel sums in linear time: K(a, b) ≈ s(a)′ C s(b), with quintic splines s on an even grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import toeplitz

from fastiv_ext import kernels

from .._pool import map_over, sum_over
from .._types import Floats, Indices
from ..bases.axis import Axis
from ..bases.design import Design
from ..bases.evaluation import Columns
from ..bases.families import BSpline
from ..bases.placing import indicator_axis
from ..rows.blocks import Block, slices
from .kernel_functions import Kernel
from .product_kernel import Power, Product

MOST_CELLS = 1 << 21
CACHED_CELLS = 1 << 14
MANY_CELLS = 1 << 18  # beyond which three variables get a coarser grid
# Knots for each bandwidth. A compact kernel has a kink at its edge, and needs many more.
KNOTS = {
    "gaussian": 4,
    "gaussian4": 5,
    "triweight": 16,
    "biweight": 24,
    "biweight4": 32,
    "epanechnikov": 64,
}


@dataclass(frozen=True, eq=False)
class _Squeeze:
    """A map that shortens gaps wider than the kernel's support, so a long tail needs few cells."""

    starts: Floats  # of the stretches with data, and of the margins around them
    ends: Floats
    places: Floats  # where each start is moved to

    @classmethod
    def over(cls, values: Floats, reach: float) -> "_Squeeze | None":
        """Return the map for these values, or None if they have no gap wider than 2 × `reach`."""
        ordered = np.sort(values)
        before_gap = np.flatnonzero(np.diff(ordered) > 2 * reach)
        if not len(before_gap):
            return None
        starts = ordered[np.append(0, before_gap + 1)] - reach
        ends = ordered[np.append(before_gap, -1)] + reach
        lengths = ends - starts
        return cls(starts, ends, np.cumsum(lengths) - lengths)

    @property
    def length(self) -> float:
        return float(self.places[-1] + self.ends[-1] - self.starts[-1])

    def __call__(self, values: Floats, derivative: int) -> Floats:
        stretch = np.maximum(np.searchsorted(self.starts, values, "right") - 1, 0)
        return np.minimum(values, self.ends[stretch]) - self.starts[stretch] + self.places[stretch]


def _spline_axis(name: str, values: Floats, spacing: float, reach: float) -> Axis:
    """Place quintic splines on even knots, from one knot below the values to one above."""
    low, high = values.min(), values.max()
    first, length = low - spacing, high - low + 2 * spacing
    squeeze = _Squeeze.over(values, reach) if length > 500 * spacing else None
    if squeeze:
        first, length = 0.0, squeeze.length
    segments = math.ceil(min(length / spacing, 1e12))
    breaks = np.array([first, first + segments * spacing])
    inner_cell = kernels.bspline_table(np.arange(12.0), 5)[5:6]  # its table serves every cell
    return Axis(name, BSpline(5), low, high, breaks, segments, inner_cell, 6, 1, squeeze)


@lru_cache(maxsize=64)
def _taps(kernel: Kernel, knots: int, power: int) -> Floats:
    """Return the filter coefficients that make up a row of the Toeplitz C, centred on lag 0.

    At the knots K = B C B, where B holds the splines' own values there, (1, 26, 66, 26, 1) / 120.
    All three are convolutions, so C's Fourier transform is K's over the square of B's.
    """
    half = round(kernel.reach * knots) + (0 if kernel.gaussian else 40)
    u = np.arange(-2 * half, 2 * half + 1) / knots
    angles = 2 * np.pi * np.fft.fftfreq(len(u))
    spline = (66 + 52 * np.cos(angles) + 2 * np.cos(2 * angles)) / 120
    transform = np.fft.fft(kernel(u) * u**power) / spline**2
    return np.fft.ifft(transform).real[half:-half]


@dataclass(frozen=True, eq=False)
class GridField:
    """Kernel sums stored as spline coefficients, to be evaluated at any points."""

    design: Design
    coefficients: Floats  # (function, power, column)

    def at(self, columns: Columns) -> Floats:
        block, shape = Block(columns), self.coefficients.shape
        flat = self.coefficients.reshape(shape[0], -1)
        values = kernels.dot(self.design.bind(block), len(block), flat)
        return values.reshape(len(block), *shape[1:]).swapaxes(0, 1)

    def combined(self, coefficients: Floats) -> "GridField":
        return replace(self, coefficients=self.coefficients @ coefficients)


@dataclass(frozen=True, eq=False)
class GridSums:
    """Kernel sums over a sample's rows, approximated on a grid of splines."""

    product: Product
    columns: Columns
    design: Design
    knots: int

    @classmethod
    def fitting(cls, product: Product, columns: Columns) -> "GridSums | None":
        """Place a grid over the columns, or return None if it would be too large."""
        knots = KNOTS[product.kernel.name]
        if len(product.smooth) < 3:
            return cls._with_knots(product, columns, knots)
        grid = cls._with_knots(product, columns, knots - 1)
        if product.kernel.gaussian and (grid is None or grid.design.size > MANY_CELLS):
            return cls._with_knots(product, columns, knots - 2)
        return grid

    @classmethod
    def _with_knots(cls, product: Product, columns: Columns, knots: int) -> "GridSums | None":
        kernel, axes = product.kernel, []
        for name, width in product.bandwidths.items():
            if width:
                axes.append(_spline_axis(name, columns[name], width / knots, width * kernel.reach))
            else:
                axes.append(indicator_axis(name, np.unique(columns[name])))
        size = math.prod(axis.size for axis in axes)
        if size > MOST_CELLS or len(axes) > 8 or len(product.smooth) > 3:
            return None
        return cls(product, columns, Design((tuple(axes),), np.arange(size)), knots)

    def _parts(self) -> list[slice]:
        return slices(len(Block(self.columns)), max(1 << 16, self.design.size))

    def collect(self, values: Floats) -> Floats:
        """Return s′ values, the sums over rows of spline × value, with shape (function, column)."""
        rows, count = Block(self.columns), values.shape[1]

        def part(these: slice) -> Floats:
            block = rows.take(these)
            dense = [(list(values[these].T), [0.0] * count, [1.0] * count)]
            return kernels.cross(self.design.bind(block), dense, len(block), None)

        return sum_over(part, self._parts())

    def filter(self, moments: Floats, power: Power) -> Floats:
        """Return C @ moments, the spline coefficients of the kernel sums."""
        before, result = 1, moments
        for axis, exponent in zip(self.design.axes, power, strict=True):
            if axis.values is None:
                taps = _taps(self.product.kernel, self.knots, exponent)
                result = _correlate(result.reshape(before, axis.size, -1), taps)
            before *= axis.size
        return result.reshape(moments.shape)

    def field(self, values: Floats, powers: Sequence[Power]) -> GridField:
        moments = self.collect(values)
        return GridField(self.design, np.stack([self.filter(moments, p) for p in powers], axis=1))

    @cached_property
    def _in_cache_order(self) -> tuple[Indices | slice, "GridSums"]:
        """Return a row order that keeps a large grid in the cache, and the sums so reordered."""
        if self.design.size < CACHED_CELLS:
            return slice(None), self
        widths = self.product.bandwidths.items()
        cells = [np.floor(self.columns[n] / h) if h else self.columns[n] for n, h in widths]
        order = np.lexsort(cells[::-1])
        return order, replace(self, columns=Block(self.columns).take(order).columns)

    def at_rows(self, values: Floats, powers: Sequence[Power]) -> Floats:
        order, ordered = self._in_cache_order
        rows, result = Block(ordered.columns), np.empty((len(powers), *values.shape))

        def chunk(these: slice) -> None:
            field = ordered.field(values[order, these], powers)

            def fill(part: slice) -> None:
                places = part if isinstance(order, slice) else order[part]
                result[:, places, these] = field.at(rows.take(part).columns)

            sum_over(fill, slices(len(rows), 1 << 14))

        width = int(np.clip((1 << 22) // (self.design.size * len(powers)), 1, 32))
        list(map_over(chunk, slices(values.shape[1], width)))
        return result


def _correlate(array: Floats, taps: Floats) -> Floats:
    """Cross-correlate a three-dimensional array with `taps` along its middle axis."""
    size, half = array.shape[1], len(taps) // 2
    if size > 8 * len(taps):
        from scipy.ndimage import correlate1d

        return correlate1d(array, taps, axis=1, mode="constant")
    column, row = (np.pad(side, (0, size))[:size] for side in (taps[half::-1], taps[half:]))
    matrix = toeplitz(column, row)
    if array.shape[2] > 3:
        return matrix @ array
    return np.tensordot(array, matrix, (1, 1)).swapaxes(1, 2)
