"""A series regression, to partial out what a kernel on ranks would smooth with bias."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fastiv_ext import kernels

from .._pool import sum_over
from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Design
from ..bases.families import BSpline
from ..bases.placing import indicator_axis, place
from ..moments.fixed_effects.effects import effects_of, residualised
from ..moments.gram import cross, mean_products
from ..moments.scores import ONE, dense_design, dense_scores
from ..rows.blocks import Block, slices
from ..rows.sample import Sample
from ..solvers.whitening import whiten

ROWS_PER_FUNCTION, MOST_FUNCTIONS = 8, 600  # for the products of pairs


@dataclass(frozen=True, eq=False)
class SeriesFit:
    sample: Sample
    rows: Block
    design: Design  # with any fixed effects partialled out
    root: Floats  # design @ root is orthonormal, under the rows' own weights

    @classmethod
    def of(
        cls,
        sample: Sample,
        rows: Block,
        linear: Design,
        names: Sequence[str],
        discrete: Collection[str],
    ) -> "SeriesFit":
        """Set up the regression on `linear`, any fixed effects and a spline in each of `names`.

        The cubic splines have n^(1/4) segments, and each pair of variables adds the products of
        their cubics. A discrete variable enters as dummies.
        """

        def axis(name: str, segments: int) -> Axis:
            if name in discrete:
                return indicator_axis(name, np.unique(rows[name]))
            return place(sample, name, BSpline(3, segments, "quantile"))

        segments = max(min(round(len(rows) ** 0.25), len(rows) // (20 * max(len(names), 1))), 1)
        design = ONE + linear + Design.of(*((axis(name, segments),) for name in names))
        for first, second in combinations([axis(name, 1) for name in names], 2):
            size = design.size + first.size * second.size
            if size <= min(len(rows) / ROWS_PER_FUNCTION, MOST_FUNCTIONS):
                design += Design.of((first, second))
        root = whiten(mean_products(sample, design) * sample.weight)
        return cls(sample, rows, residualised(sample, design), root)

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    def residualise(self, values: Floats) -> Floats:
        """Return the regression's residuals for a vector, or for each column of a matrix."""
        if values.ndim == 1:
            return self.residualise(values[:, None])[:, 0]
        values = without_effects(self.sample, self.rows, values)
        columns, result = dense_design(values.shape[1]), np.empty(values.shape)

        def products(part: slice) -> Floats:
            block = dense_scores(self.rows.take(part), values[part])
            return cross(block, self.design, columns, block.weights)

        parts = slices(len(values))
        coefficients = self.root @ (self.root.T @ sum_over(products, parts))

        def subtract(part: slice) -> None:
            fitted = self.design.dot(self.rows.take(part), coefficients)
            np.subtract(values[part], fitted, out=result[part])

        sum_over(subtract, parts)
        return result


def without_effects(sample: Sample, rows: Block, values: Floats) -> Floats:
    """Partial any fixed effects out of each column of `values`, and keep its mean."""
    if not sample.layout.absorbed:
        return values
    effects = effects_of(
        sample.with_rows(dense_scores(rows, values)), dense_design(values.shape[1])
    )
    within = np.array(values, order="C")
    for name, table in effects.tables.items():
        kernels.subtract_by_group(within, np.ascontiguousarray(table), rows[name])
    return within
