"""A basis placed on one variable. Every family is a table of polynomial pieces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np

from fastiv_ext import kernels

from .._errors import FastIVError
from .._matrices import frozen
from .._types import Floats, Indices
from .differences import MassPoint, Stencil, on_support
from .families import BSpline, Family, Indicator

# A smooth increasing map to [0, 1], called as map(values, derivative).
Transform: TypeAlias = Callable[[Floats, int], Floats]


@dataclass(frozen=True, eq=False)
class Axis:
    """A basis on one variable. `fastiv_ext` describes the fields from `breaks` to `step`."""

    name: str
    family: Family
    low: float
    high: float
    breaks: Floats  # on the transformed scale
    segments: int
    table: Floats
    width: int
    step: int
    transform: Transform | None = None
    values: Floats | None = None  # of a discrete variable
    is_category: bool = False  # whether those are only the codes of labels
    # The values of a discrete numeric variable. Differences then take the place of derivatives.
    support: Floats | None = None
    mass_points: tuple[MassPoint, ...] = ()

    @cached_property
    def size(self) -> int:
        return (self.segments - 1) * self.step + self.width

    @property
    def edges(self) -> Floats:
        """The ends of the segments, on the transformed scale."""
        uniform = len(self.breaks) == 2
        return (
            np.linspace(self.breaks[0], self.breaks[1], self.segments + 1)
            if uniform
            else self.breaks
        )

    @cached_property
    def constant(self) -> Floats:
        """The coefficients of the function 1."""
        coefficients = np.ones(self.size)
        if not isinstance(self.family, BSpline | Indicator):  # which sum to one
            coefficients[1:] = 0
        return frozen(coefficients)

    def cells(self, values: Floats) -> tuple[Any, ...]:
        """Return what a kernel needs to find each value's segment."""
        inner = values if self.transform is None else self.transform(values, 0)
        return np.ascontiguousarray(inner), self.breaks, self.segments

    def bind(self, columns: Any) -> tuple[Any, ...]:
        """Return the axis on these rows, as the kernels take it."""
        return *self.cells(columns[self.name]), self.table, self.width, self.step

    def _derivative_table(self, deriv: int) -> Floats:
        table, powers = self.table, np.arange(self.table.shape[1])
        for _ in range(deriv):  # each power's coefficient moves down, and the constant's is zero
            table = (table * powers[:, None]).take(powers + 1, axis=1, mode="wrap")
        return table / np.diff(self.edges)[:, None, None] ** deriv if deriv else table

    def differentiated(self, deriv: int) -> "Axis":
        """Return the axis whose pieces are the derivatives of this one's."""
        return replace(self, table=self._derivative_table(deriv)) if deriv else self

    def pieces(self, inner: Floats, deriv: int = 0) -> tuple[Indices, Floats]:
        """Return the non-zero columns and their values, at points of the transformed variable."""
        cells = np.ascontiguousarray(inner), self.breaks, self.segments
        axis = *cells, self._derivative_table(deriv), self.width, self.step
        return kernels.sparse_rows([[axis]], len(inner))

    @property
    def has_plain_ends(self) -> bool:
        """Whether the functions continue beyond the range with their pieces' own slopes."""
        return self.values is None and self.support is None and self.transform is None

    def is_on_pieces(self, values: Floats, deriv: int = 0) -> np.ndarray:
        """Mark the values at which the polynomial pieces give this derivative as they stand.

        At the others, `local` continues them, takes differences or applies the chain rule.
        """
        own = self.values if self.support is None else self.support
        if deriv and not (own is None and self.transform is None):
            return np.zeros(len(values), dtype=bool)
        marks = (values >= self.low) & (values <= self.high)
        if own is not None:
            are_consecutive = own[0] % 1 == 0 and (np.diff(own) == 1).all()
            marks &= values == np.floor(values) if are_consecutive else np.isin(values, own)
        for mass in self.mass_points if deriv == 1 else ():
            marks &= ~mass.holds(values)
        return marks

    def local(self, values: Floats, deriv: int = 0) -> tuple[Indices, Floats]:
        """Return a derivative's non-zero columns and values, continued linearly beyond the ends.

        A row may name a column more than once, and its values then add.
        """
        if self.values is not None:
            self.check_discrete(values, deriv if self.support is None else 0)
            if not deriv:
                return self.pieces(values)
        if self.support is not None:
            return self._combined(on_support(self.support, values, deriv))
        columns, result = self._continued(values, deriv)
        for mass in self.mass_points if deriv == 1 else ():
            is_at_mass = mass.holds(values)[:, None]
            own_columns, slope = self._combined(mass.slope)
            columns = np.hstack([columns, np.repeat(own_columns, len(values), axis=0)])
            result = np.hstack([result * ~is_at_mass, slope * is_at_mass])
        return columns, result

    def _combined(self, stencil: Stencil) -> tuple[Indices, Floats]:
        """Return the non-zero columns and values of a stencil's weighted sums of the functions."""
        columns, values = self.pieces(stencil.points.ravel())
        shape = len(stencil.points), stencil.points.shape[1] * columns.shape[1]
        return columns.reshape(shape), (values * stencil.weights.reshape(-1, 1)).reshape(shape)

    def _continued(self, values: Floats, deriv: int) -> tuple[Indices, Floats]:
        """Return `_inside`, continued beyond the range by f(x) = f(end) + (x − end) f′(end)."""
        inside = np.clip(values, self.low, self.high)
        columns, result = self._inside(inside, deriv)
        beyond = (values - inside)[:, None]
        if deriv != 1 and beyond.any():
            slopes = self._inside(inside, 1)[1]
            result = result * (beyond == 0) if deriv else result + beyond * slopes
        return columns, result

    def check_discrete(self, values: Floats, deriv: int = 0) -> None:
        """Refuse a derivative in a discrete variable, or a value that the fit did not see."""
        assert self.values is not None
        if deriv:
            raise FastIVError(f"{self.name!r} is discrete, so there is no derivative in it.")
        if not (seen := np.isin(values, self.values)).all():
            raise FastIVError(
                f"{self.name!r} is discrete, and the fit did not see the value "
                f"{values[~seen][0]:g}."
            )

    def _inside(self, values: Floats, deriv: int) -> tuple[Indices, Floats]:
        """Return a derivative's non-zero columns and values, at points within the range.

        Under a transform t, the chain rule gives the derivatives of f(t(x)):

            f′t′,    f′t″ + f″t′²,    f′t‴ + 3 f″t′t″ + f‴t′³.
        """
        if self.transform is None:
            return self.pieces(values, deriv)
        inner = self.transform(values, 0)
        columns, result = self.pieces(inner)
        if deriv:
            a, b, c = (self.transform(values, k)[:, None] for k in (1, 2, 3))
            chain_rule = ([a], [b, a * a], [c, 3 * a * b, a**3])[deriv - 1]
            result = sum(f * self.pieces(inner, k)[1] for k, f in enumerate(chain_rule, 1))  # type: ignore[assignment]
        return columns, result

    def matrix(self, values: Floats, deriv: int = 0) -> Floats:
        return densify(*self.local(values, deriv), self.size)

    def inner_matrix(self, inner: Floats, deriv: int = 0) -> Floats:
        """Return the functions or a derivative (points × functions), on the transformed scale."""
        return densify(*self.pieces(inner, deriv), self.size)

    @cached_property
    def nodes(self) -> Floats:
        """Points of the transformed scale at which the functions are linearly independent.

        A spline's are its Greville abscissae, the running means of its knots.
        """
        if self.values is not None:
            return self.values
        edges = self.edges
        if not isinstance(self.family, BSpline):
            return np.linspace(edges[0], edges[-1], 4 * self.size)
        degree = self.family.degree
        repeats = max(degree - 1, 0)
        knots = edges.take(np.arange(-repeats, len(edges) + repeats), mode="clip") - edges[0]
        window = degree or 2
        return edges[0] + np.convolve(knots, np.full(window, 1 / window), "valid")

    def represent(self, values: Floats) -> Floats:
        """Return the coefficients of the functions that take `values` at the nodes."""
        design = self.inner_matrix(self.nodes)
        if len(design) == self.size:
            return np.linalg.solve(design, values)
        return np.linalg.lstsq(design, values, rcond=None)[0]

    @cached_property
    def line(self) -> Floats:
        """Coefficients of the transformed variable itself, centred and scaled to a range of one."""
        nodes = self.nodes
        median = (nodes[len(nodes) // 2] + nodes[(len(nodes) - 1) // 2]) / 2
        values = (nodes - median) / (nodes[-1] - nodes[0])
        # A line's coefficients on a spline or on indicators are its values at their nodes.
        return values if isinstance(self.family, BSpline | Indicator) else self.represent(values)

    @property
    def places(self) -> Floats:
        """The coefficients of about the variable's rank on [−1, 1], if the knots are quantiles."""
        return even_places(self.size)

    def rank_polynomials(self, highest: int | None = None) -> tuple[Floats, Indices]:
        """Return functions from smooth to rough, as columns of coefficients, and their degrees.

        The first is the variable itself. The others are polynomials in a basis function's place
        along the axis, which is about the variable's rank. A category's dummies count as linear.
        """
        if self.is_category:
            return np.eye(self.size)[:, 1:], np.ones(self.size - 1, dtype=np.intp)
        count = min(self.size, (highest or self.size) + 1)
        curved = _orthonormal_polynomials(self.size, count)[2:].T
        return np.column_stack([self.line, curved]), np.arange(1, count)

    def roughness(self, order: int) -> Floats:
        """Return the integrals of products of the functions' derivatives, on a range of one."""
        if self.values is not None:
            differences = np.diff(np.eye(self.size), order, axis=0) * (self.size - 1.0) ** order
            return differences.T @ differences / self.size
        edges = self.edges
        nodes, weights = np.polynomial.legendre.leggauss(self.table.shape[1])
        widths, length = np.diff(edges)[:, None], edges[-1] - edges[0]
        points = (edges[:-1, None] + widths * (nodes + 1) / 2).ravel()
        rows = self.inner_matrix(points, order) * length**order
        return rows.T * (widths / length * weights / 2).ravel() @ rows


@lru_cache(maxsize=64)
def even_places(count: int) -> Floats:
    return frozen(np.linspace(-1, 1, count))


@lru_cache(maxsize=32)
def _orthonormal_polynomials(size: int, count: int) -> Floats:
    """Return `count` polynomials (in rows) on `size` even places, by Lanczos' process.

    A Vandermonde matrix would lose the high degrees to rounding.
    """
    places, rows = even_places(size), np.full((count, size), size**-0.5)
    for k in range(1, count):
        following = places * rows[k - 1]
        following -= rows[:k] @ following @ rows[:k]
        rows[k] = following / np.linalg.norm(following)
    return frozen(rows)


def densify(columns: Indices, values: Floats, size: int) -> Floats:
    """Return the matrix with these entries in each row. Those in the same column add."""
    places = columns + size * np.arange(len(values))[:, None]
    dense = np.bincount(places.ravel(), values.ravel(), len(values) * size)
    return dense.astype(float, copy=False).reshape(len(values), size)


def constant_table() -> Floats:
    """Return the table of polynomial pieces for a function that is one in its cell."""
    return np.array([[[1.0, 0, 0, 0]]])


def code_term(codes: Any, count: int) -> tuple[Any, ...]:
    """Return dummies for the codes 0, ..., count − 1, as an axis of a kernel's term."""
    return (
        np.asarray(codes, dtype=float),
        np.array([-0.5, count - 0.5]),
        count,
        constant_table(),
        1,
        1,
    )
