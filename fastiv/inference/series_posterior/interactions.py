"""The interactions in a model on rich bases, among its regressors and among its instruments.

Pairs are tensor products of coarser splines. In an interaction among three variables, one at a time
may bend, on its own rich spline, and the other two enter as lines.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ...bases.axis import Axis
from ...bases.placing import line_axis
from ...quasi_bayes import specification as spec
from ...quasi_bayes.factors import has_no_shape
from ...quasi_bayes.terms import (
    FreeCells,
    GroupCurves,
    Interaction,
    Term,
    ThreeWay,
    VaryingCoefficient,
)
from ...rows.levels import within_df
from ...rows.sample import Sample
from . import rich_axes

Product = tuple[Axis, ...]


@dataclass(frozen=True, eq=False)
class Interactions:
    """The interactions among a model's regressors, and the products that instrument them.

    `cubics` are exogenous regressors that have one polynomial piece, and interact coarsely.
    """

    sample: Sample
    regressor_axes: Sequence[Axis]
    instrument_axes: Sequence[Axis]
    cubics: tuple[str, ...]
    in_threes: bool
    frees_slopes: bool = False  # whether a numeric regressor has a free slope in each group

    def terms(self) -> list[Term]:
        pairs = list(map(self._pair_term, combinations(self.regressor_axes, 2)))
        return pairs + [term for three in self._threes(self.regressor_axes) for term in three]

    def instruments(self) -> list[Product]:
        """Return the tensor products that are instruments too.

        Exogenous regressors always interact, as they do in g. Excluded instruments do so when they
        are few: two for one regressor, and as many as regressors may be for several. They give
        way if there would be more functions than rows.
        """
        axes, regressors = self.instrument_axes, self._regressors
        are_few = len(axes) <= (2 if len(regressors) == 1 else spec.MOST_INTERACTING)
        budget = min(self.sample.nobs / spec.ROWS_PER_INSTRUMENT_PAIR, spec.INTERACTION_BUDGET)
        products: list[Product] = []
        for first, second in combinations([self._coarse[axis] for axis in axes], 2):
            are_exogenous = first.name in regressors and second.name in regressors
            if are_exogenous or (are_few and first.size * second.size <= budget):
                products.append((first, second))
        if self._outnumber_the_rows(products):
            products = [pair for pair in products if any(a.name in regressors for a in pair)]
        products += [own for own in self._for_slopes() if not _is_among(own, products)]
        if len(axes) > spec.MOST_IN_THREES:
            axes = [axis for axis in axes if axis.name in regressors]
        for term in (term for three in self._threes(axes) for term in three):
            products.append(term.axes)
            if isinstance(term, ThreeWay):
                products += [(term.axes[term.bent], line) for line in term.lines]
        return products

    def written_terms(self) -> list[Term]:
        """Return a term for each product of regressors that the formula has."""
        return [
            FreeCells(axes) if has_no_shape(axes[0]) else VaryingCoefficient(axes[0], axes[1:])
            for axes in self._written(self.regressor_axes)
        ]

    def written_instruments(self) -> list[Product]:
        return self._written(self.instrument_axes)

    def _outnumber_the_rows(self, pairs: Sequence[Product]) -> bool:
        products = [*pairs, *((axis,) for axis in self.instrument_axes)]
        products += [own for own in self._for_slopes() if not _is_among(own, pairs)]
        size = sum(math.prod(axis.size for axis in own) for own in products)
        return size + len(self.sample.layout.controls) >= within_df(self.sample)

    def _pair_term(self, pair: Product) -> Term:
        coarse = tuple(self._coarse[axis] for axis in pair)
        if self._has_free_slopes(pair):
            curve, group = sorted(coarse, key=has_no_shape)
            return GroupCurves(curve, (group,))
        return FreeCells(coarse) if all(map(has_no_shape, pair)) else Interaction(coarse)

    def _has_free_slopes(self, pair: Product) -> bool:
        """Whether one regressor is numeric, the other makes a few groups, and one is exogenous."""
        curve, group = sorted(pair, key=has_no_shape)
        is_numeric = not has_no_shape(curve) and curve.name not in self.cubics
        has_few_groups = has_no_shape(group) and group.size <= spec.MOST_FREE_SLOPES
        has_exogenous = any(axis in self.instrument_axes for axis in pair)
        return self.frees_slopes and is_numeric and has_few_groups and has_exogenous

    def _for_slopes(self) -> list[Product]:
        """Return the instruments of the free slopes: each excluded one × the exogenous partner."""
        partners = {
            axis: None
            for pair in combinations(self.regressor_axes, 2)
            if self._has_free_slopes(pair) and not all(own in self.instrument_axes for own in pair)
            for axis in pair
            if axis in self.instrument_axes
        }
        excluded = [axis for axis in self.instrument_axes if axis.name not in self._regressors]
        return [(line_axis(axis), line_axis(partner)) for axis in excluded for partner in partners]

    def _written(self, axes: Sequence[Axis]) -> list[Product]:
        form, by_name = self.sample.layout.form, {axis.name: axis for axis in axes}

        def product(names: tuple[str, ...]) -> Product:
            first, *others = (by_name[name] for name in names)
            curve = self._coarse[first] if form.bends_in(names) else line_axis(first)
            return curve, *map(line_axis, others)

        return list(map(product, form.products_among(by_name)))

    @cached_property
    def _regressors(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.regressor_axes)

    @cached_property
    def _coarse(self) -> dict[Axis, Axis]:
        """The coarser axis that stands for each axis in the pairs."""
        sample, segments = self.sample, _pair_segments(self.sample.nobs, len(self._regressors))
        if self._has_threes and len(self._regressors) == 3:  # which give the pairs their detail
            segments = min(segments, spec.SEGMENTS_BESIDE_THREES)

        def coarse(axis: Axis) -> Axis:
            if axis.name in self.cubics:
                return rich_axes.polynomial_axis(sample, axis.name, 2)
            if self.cubics and axis.name not in self._regressors:  # each adds many-instrument bias
                return rich_axes.coarsened(sample, axis, 1)
            return rich_axes.coarsened(sample, axis, segments)

        every_axis = dict.fromkeys([*self.regressor_axes, *self.instrument_axes])
        return {axis: coarse(axis) for axis in every_axis}

    @cached_property
    def _lines(self) -> dict[Axis, Axis]:
        def line(axis: Axis) -> Axis:
            if has_no_shape(axis):
                return axis
            return rich_axes.polynomial_axis(self.sample, axis.name, 1)

        return {axis: line(axis) for axis in (*self.regressor_axes, *self.instrument_axes)}

    @cached_property
    def _has_threes(self) -> bool:
        """Whether the regressors are few enough, and the rows many enough, for three-way terms."""
        if not (self.in_threes and 3 <= len(self._regressors) <= spec.MOST_IN_THREES):
            return False
        size = sum(
            math.prod(axis.size for axis in axes)
            for three in combinations(self.regressor_axes, 3)
            for axes, _ in self._products(three)
        )
        return size <= min(self.sample.nobs / spec.ROWS_PER_THREE_WAY, spec.THREE_WAY_BUDGET)

    def _products(self, three: Product) -> list[tuple[Product, int | None]]:
        """Return each term's axes, and the place of the one that bends."""
        bending = [k for k, axis in enumerate(three) if not has_no_shape(axis)]
        lines = [self._lines[axis] for axis in three]
        if not bending or len(self._regressors) > 3:
            return [(tuple(lines), None)]
        return [((*lines[:k], three[k], *lines[k + 1 :]), k) for k in bending]

    def _threes(self, axes: Sequence[Axis]) -> list[list[Term]]:
        def terms(three: Product) -> list[Term]:
            if all(map(has_no_shape, three)):
                return [FreeCells(three)]
            products = self._products(three)
            return [Interaction(own) if k is None else ThreeWay(own, k) for own, k in products]

        return list(map(terms, combinations(axes, 3))) if self._has_threes else []


def _is_among(product: Product, products: Sequence[Product]) -> bool:
    return any({axis.name for axis in product} == {axis.name for axis in own} for own in products)


def _pair_segments(nobs: int, regressors: int) -> int:
    """Return the segments on each axis of a pair that keep all the pairs within their budget."""
    pairs = math.comb(regressors, 2)
    if not pairs:
        return 2  # for two instruments of one regressor
    functions = min(nobs / spec.ROWS_PER_INTERACTION, spec.INTERACTION_BUDGET) / pairs
    segments = math.isqrt(int(functions)) - rich_axes.CUBIC
    return int(np.clip(segments, 1, spec.MOST_INTERACTION_SEGMENTS))
