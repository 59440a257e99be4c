"""A design matrix that is described and never formed."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from fastiv_ext import kernels

from .._calls import offers, smaller_model
from .._checks import MAX_COLUMNS
from .._errors import FastIVError
from .._matrices import block_diag, frozen, row_count
from .._types import Floats, Indices
from . import evaluation
from .axis import Axis, densify
from .evaluation import Columns, Groups


@dataclass(frozen=True, eq=False)
class Blend:
    """A combination of another design's columns."""

    design: "Design"
    weights: Floats

    def values(self, columns: Any) -> Floats:
        rows = len(columns[self.design.variables[0]])
        weights = self.design.expand(self.weights)[:, None]
        return kernels.dot(self.design.bind(columns), rows, weights)[:, 0]


class Column(NamedTuple):
    """One column of a design: (column − shift) × scale. Without a name, it is all ones."""

    name: str | None
    shift: float = 0.0
    scale: float = 1.0
    blend: Blend | None = None  # gives the values, in place of the column of that name

    def values(self, columns: Any) -> Floats | None:
        if self.blend is not None:
            return self.blend.values(columns)
        return None if self.name is None else columns[self.name]

    def total(self, columns: Any, weights: Floats, total_weight: float) -> float:
        values = self.values(columns)
        if values is None:
            return total_weight
        return float(values @ weights - self.shift * total_weight) * self.scale


Term = Column | tuple[Axis, ...]


def term_size(term: Term) -> int:
    return 1 if isinstance(term, Column) else math.prod(axis.size for axis in term)


@dataclass(frozen=True, eq=False)
class Design:
    """Terms side by side: single columns, and tensor products of axes."""

    terms: tuple[Term, ...]
    keep: Indices  # which of the terms' columns belong to the design

    @classmethod
    def of(cls, *terms: Term) -> "Design":
        size = sum(map(term_size, terms))
        if size > MAX_COLUMNS or any(not isinstance(t, Column) and len(t) > 8 for t in terms):
            raise FastIVError(
                f"The basis would have {size:,} functions, and the limit is {MAX_COLUMNS:,} (and 8 "
                f"variables in a tensor). {smaller_model()}"
                + (", or combine='additive'." if offers("combine") else ".")
            )
        return cls(terms, np.arange(size))

    @classmethod
    def combine(cls, axes: Sequence[Axis], how: str) -> "Design":
        """Return the axes' tensor product or their sum, where only the first has the constant."""
        if how == "tensor":
            return cls.of(tuple(axes))
        design = cls.of(*((axis,) for axis in axes))
        firsts = np.cumsum([axis.size for axis in axes])[:-1]
        return design.subset(np.delete(design.keep, firsts))

    @classmethod
    def interaction(cls, axes: tuple[Axis, ...]) -> "Design":
        """Return what a tensor product adds to all the smaller products of its axes."""
        is_new = reduce(np.kron, [np.arange(axis.size) > 0 for axis in axes])
        return cls.of(axes).subset(np.flatnonzero(is_new))

    def __add__(self, other: "Design") -> "Design":
        if not (self.terms and other.terms) and type(self) is type(other):
            return self if self.terms else other
        keep = np.concatenate((self.keep, other.keep + self.full_size))
        return Design(self.terms + other.terms, keep)

    def subset(self, columns: Any) -> "Design":
        return replace(self, keep=self.keep[columns])

    def without_unused(self) -> "Design":
        """Return the same columns, without the terms that contribute none of them."""
        sizes, indices = self.term_sizes, np.arange(len(self.terms))
        term_of_column = np.repeat(indices, sizes)
        is_used = np.isin(indices, term_of_column[self.keep])
        places = np.cumsum(np.repeat(is_used, sizes)) - 1
        return Design(tuple(compress(self.terms, is_used)), places[self.keep])

    @property
    def size(self) -> int:
        return len(self.keep)

    @property
    def term_sizes(self) -> list[int]:
        return list(map(term_size, self.terms))

    @cached_property
    def full_size(self) -> int:
        """The number of all the terms' columns, whether they are kept or not."""
        return sum(map(term_size, self.terms))

    @cached_property
    def width(self) -> int:
        """The most entries of a row that are not zero."""
        products = (term for term in self.terms if not isinstance(term, Column))
        return len(self.terms) + sum(math.prod(a.width for a in term) - 1 for term in products)

    @cached_property
    def kept(self) -> Indices | slice:
        """The kept columns, as an index that makes no copy when it picks them all in order."""
        return slice(None) if self.keep.tolist() == list(range(self.full_size)) else self.keep

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(axis for term in self.terms if not isinstance(term, Column) for axis in term)

    @cached_property
    def sources(self) -> tuple[Axis | Column, ...]:
        """The axes and columns that read the rows, those behind blends included."""
        found: list[Axis | Column] = []
        for term in self.terms:
            if not isinstance(term, Column):
                found += term
            elif term.blend is not None:
                found += term.blend.design.sources
            elif term.name is not None:
                found.append(term)
        return tuple(dict.fromkeys(found))

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(str(source.name) for source in self.sources))

    @property
    def term_names(self) -> list[str]:
        return [
            str(term.name) if isinstance(term, Column) else " × ".join(axis.name for axis in term)
            for term in self.terms
        ]

    @property
    def additive(self) -> bool:
        """Whether each term is a function of one variable, in a design of axes."""
        return len(self.axes) == len(self.terms)

    @property
    def products(self) -> list[set[str]]:
        """The variables of each term that has several."""
        tensors = (term for term in self.terms if not isinstance(term, Column) and len(term) > 1)
        return [{axis.name for axis in term} for term in tensors]

    @property
    def interacting(self) -> set[str]:
        return set().union(*self.products)

    def in_products_with(self, names: Sequence[str]) -> np.ndarray:
        """Mark the columns of the terms that multiply one of these variables by others."""
        marks = [bool(Design.of(term).interacting.intersection(names)) for term in self.terms]
        return np.repeat(marks, self.term_sizes)[self.keep]

    @cached_property
    def _is_one_axis(self) -> bool:
        return len(self.terms) == len(self.axes) == 1 and isinstance(self.kept, slice)

    def axis(self, name: str) -> Axis:
        return next(axis for axis in self.axes if axis.name == name)

    def bind(self, columns: Any) -> list[Any]:
        """Return the terms on these rows, as the kernels take them.

        Adjacent columns share a term.
        """
        bound: list[Any] = []
        for term in self.terms:
            if not isinstance(term, Column):
                bound.append([axis.bind(columns) for axis in term])
                continue
            if not bound or isinstance(bound[-1], list):
                bound.append(([], [], []))
            values, shifts, scales = bound[-1]
            values.append(term.values(columns))
            shifts.append(term.shift)
            scales.append(term.scale)
        return bound

    def expand(self, coefficients: Floats) -> Floats:
        """Return coefficients on all the terms' columns, with zeros on those not kept."""
        full = np.zeros((self.full_size, *coefficients.shape[1:]))
        full[self.kept] = coefficients
        return full

    def dot(self, block: Any, coefficients: Floats) -> Floats:
        """Return design @ coefficients, on a block whose rows lie within the axes' ranges."""
        full = self.expand(coefficients).reshape(self.full_size, -1)
        result = kernels.dot(self.bind(block), len(block), full)
        return result[:, 0] if coefficients.ndim == 1 else result

    def sums(self, columns: Any, weights: Floats, groups: Groups) -> Floats:
        """Return each group's weighted sums of all the terms' columns, on rows as for `dot`."""
        if groups.size == 1 and not self.axes:  # BLAS is quicker here
            total = weights.sum()
            return np.array([[own.total(columns, weights, total) for own in self.terms]])  # type: ignore[union-attr]
        return self._sums_by_kernel(columns, weights, groups)

    def _sums_by_kernel(self, columns: Any, weights: Floats, groups: Groups) -> Floats:
        size = groups.size * self.full_size
        flat = np.zeros(size + 3)  # a kernel's last vector may touch three numbers beyond the table
        weights, codes = np.ascontiguousarray(weights), np.ascontiguousarray(groups.codes)
        kernels.add_by_group(self.bind(columns), weights, codes, 0, flat, self.full_size, 0)
        return flat[:size].reshape(groups.size, self.full_size)

    def local(self, columns: Columns, deriv: int = 0, wrt: str = "") -> tuple[Indices, Floats]:
        """Return the non-zero places (among all the terms' columns) and values, at any points."""
        if self._is_one_axis and (not deriv or wrt == self.axes[0].name):
            return self.axes[0].local(columns[self.axes[0].name], deriv)
        rows = row_count(columns)
        places, entries, first = [], [], 0
        for term in self.terms:
            place, entry = np.zeros((rows, 1), dtype=np.intp), np.ones((rows, 1))
            if isinstance(term, Column):
                if (own := term.values(columns)) is not None:
                    entry = (own[:, None] - term.shift) * term.scale
                entry = entry * (not deriv)
            else:
                entry = entry * (not deriv or any(axis.name == wrt for axis in term))
                for axis in term:
                    at, values = axis.local(columns[axis.name], deriv * (axis.name == wrt))
                    width = place.shape[1] * at.shape[1]
                    place = (place[:, :, None] * axis.size + at[:, None]).reshape(rows, width)
                    entry = (entry[:, :, None] * values[:, None]).reshape(rows, width)
            places.append(place + first)
            entries.append(entry)
            first += term_size(term)
        return np.hstack(places), np.hstack(entries)

    def matrix(self, columns: Columns, deriv: int = 0, wrt: str = "") -> Floats:
        return densify(*self.local(columns, deriv, wrt), self.full_size)[:, self.keep]

    def values(
        self, columns: Columns, coefficients: Floats, deriv: int = 0, wrt: str = ""
    ) -> Floats:
        """Return a function or its derivative, at any points."""
        return evaluation.values(self, columns, self.expand(coefficients), deriv, wrt)

    def totals(
        self, columns: Columns, weights: Floats, groups: Groups, deriv: int = 0, wrt: str = ""
    ) -> Floats:
        """Return each group's weighted sum of each column or its derivative (groups × columns)."""
        return evaluation.totals(self, columns, weights, groups, deriv, wrt)[:, self.keep]

    def differentiated(self, deriv: int, wrt: str) -> tuple["Design", Indices]:
        """Return the derivatives of the terms that have one, and where their columns are."""
        if not deriv:
            return self, np.arange(self.full_size)
        moves = [not isinstance(t, Column) and any(a.name == wrt for a in t) for t in self.terms]
        moving: Any = compress(self.terms, moves)
        terms = (tuple(a.differentiated(deriv * (a.name == wrt)) for a in term) for term in moving)
        return Design.of(*terms), np.flatnonzero(np.repeat(moves, self.term_sizes))

    def across(self, name: str, own: Floats, others: Any) -> Floats:
        """Build a matrix over the design's columns that acts along one variable.

        It is the Kronecker product of `own` on that axis and `others(axis)` on the term's other
        axes, and zero on the other terms.
        """
        first = 0
        for term in self.terms:
            if not isinstance(term, Column) and any(axis.name == name for axis in term):
                part = reduce(np.kron, [own if a.name == name else others(a) for a in term])
                full = np.zeros((len(part), self.full_size))
                full[:, first : first + part.shape[1]] = part
                return full[:, self.keep]
            first += term_size(term)
        raise KeyError(name)

    @cached_property
    def constant(self) -> Floats:
        """The coefficients of the function 1, in a design of axes."""
        axis = self.axes[0]
        return frozen(self.across(axis.name, axis.constant[None], lambda other: other.constant)[0])

    def lift(self, name: str, coefficients: Floats) -> Floats:
        """Turn coefficients (in columns) on one variable's axis into those on the whole design.

        Each function is split into a level, which goes to the design's constant, and a varying part
        whose first coefficient is zero, since an additive design may not keep that column.
        """
        axis = self.axis(name)
        if self._is_one_axis:
            return coefficients.copy()
        level = coefficients[:1] * 1.0
        varying = (coefficients - axis.constant[:, None] * level).T
        return self.across(name, varying, lambda a: a.constant).T + self.constant[:, None] * level

    def product(self, names: Sequence[str], function: Callable[[Axis], Floats]) -> Floats:
        """Return the coefficients of the product of one function of each of some variables.

        `function` gives a variable's on any of its axes. Each is a level plus a varying part, as in
        `lift`, so the product is a sum over the subsets of the variables that vary.
        """
        total, starts = np.zeros(self.full_size), np.cumsum([0, *self.term_sizes])
        for flags in itertools.product((False, True), repeat=len(names)):
            varying = set(compress(names, flags))
            level = math.prod(function(self.axis(name))[0] for name in names if name not in varying)
            start, term = next(
                (start, term)
                for start, term in zip(starts, self.terms, strict=False)
                if not isinstance(term, Column) and varying <= {axis.name for axis in term}
            )
            parts = [
                function(a) - function(a)[0] * a.constant if a.name in varying else a.constant
                for a in term
            ]
            total[start : start + term_size(term)] += level * reduce(np.kron, parts)
        return total[self.keep]

    def refine(self, coarse: "Design") -> Floats:
        """Return the matrix from a coarser, nested design's coefficients to this one's."""

        def step(fine: Axis, axis: Axis) -> Floats:
            same = fine.size == axis.size and fine.width == axis.width
            return np.eye(fine.size) if same else fine.represent(axis.inner_matrix(fine.nodes))

        if self.additive and len(self.terms) > 1:
            pairs = zip(self.axes, coarse.axes, strict=True)
            return np.hstack([self.lift(a.name, step(a, b)) for a, b in pairs])[:, coarse.keep]
        terms: Any = zip(self.terms, coarse.terms, strict=True)
        steps = (reduce(np.kron, map(step, fine, own)) for fine, own in terms)
        return block_diag(*steps)[self.kept][:, coarse.kept]

    def roughness(self, order: int) -> Floats:
        """Return the quadratic form Σ over terms and variables of ∫(∂ˢg)², on the unit cube."""

        def root(axis: Axis, order: int = 0) -> Floats:
            values, vectors = np.linalg.eigh(axis.roughness(order))
            return (vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))).T

        def of_term(term: Any) -> Floats:
            own = Design.of(term)
            rows = np.vstack(
                [own.across(a.name, root(a, order), root) for a in term[: None if order else 1]]
            )
            return rows.T @ rows

        return block_diag(*map(of_term, self.terms))[np.ix_(self.keep, self.keep)]
