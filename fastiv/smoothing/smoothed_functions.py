"""Smoothed columns as functions that a result can evaluate anywhere."""

from dataclasses import dataclass, replace

import numpy as np

from .._errors import FastIVError
from .._pool import sum_over
from .._types import Floats
from ..bases.evaluation import Columns, Groups
from ..rows.blocks import Block, slices
from .grid_sums import GridSums
from .local_fit import LocalFit
from .pair_sums import PairSums
from .product_kernel import Field
from .smoother import Smoother

ANCHORS = 256
# Central differences on the points −2, ..., 2, for each order of derivative.
STENCILS = {
    1: np.array([1, -8, 0, 8, -1]) / 12,
    2: np.array([-1, 16, -30, 16, -1]) / 12,
    3: np.array([-1, 2, 0, -2, 1]) / 2,
}


@dataclass(frozen=True, eq=False)
class Smoothed:
    """A basis whose functions are x ↦ (the local fit of a column at x), and lastly the constant."""

    fit: LocalFit
    weights: Field
    data: Field
    ranges: dict[str, tuple[float, float]]
    discrete: dict[str, Floats]
    anchors: Block  # rows whose values stand in at points that have no row near

    @classmethod
    def of(cls, smoother: Smoother, values: Floats | Field) -> "Smoothed":
        sums, fit, rows = smoother.sums, smoother.fit, Block(smoother.sums.columns)
        if isinstance(values, np.ndarray):
            on_grid = sums.design.size * len(fit.powers) if isinstance(sums, GridSums) else 0
            if on_grid > max(len(rows), 1 << 16):
                sums = PairSums(sums.product, sums.columns)  # the rows are the smaller to keep
            values = sums.field(values * smoother.weights[:, None], fit.powers)
        count = min(ANCHORS, len(rows))
        isolated = np.argpartition(smoother.mass, count - 1)[:count]
        evenly_spaced = np.arange(count) * len(rows) // count
        discrete = [name for name, width in fit.product.bandwidths.items() if not width]
        return cls(
            fit=fit,
            weights=sums.field(smoother.weights[:, None], fit.moment_powers),
            data=values,
            ranges={name: (rows[name].min(), rows[name].max()) for name in fit.product.smooth},
            discrete={name: np.unique(rows[name]) for name in discrete},
            anchors=rows.take(np.union1d(isolated, evenly_spaced)),
        )

    def _plain(self, columns: Columns) -> Floats:
        """Return the local fits (points × columns), at points within the ranges."""
        moments = self.weights.at(columns)[..., 0]
        if not (near := self.fit.supported(moments[0])).all():
            columns = self._snapped(columns, np.flatnonzero(~near))
            moments = self.weights.at(columns)[..., 0]
        return np.einsum("pn,pnm->nm", self.fit.factors(moments), self.data.at(columns))

    def _snapped(self, columns: Columns, lost: np.ndarray) -> Columns:
        """Move each point in `lost`, which has no data nearby, to its nearest anchor row."""
        moved = {name: column.copy() for name, column in columns.items()}
        for part in slices(len(lost), 4096):
            distances = sum(
                ((moved[name][lost[part], None] - self.anchors[name]) / (width or 1e-9)) ** 2
                for name, width in self.fit.product.bandwidths.items()
            )
            for name, column in moved.items():
                column[lost[part]] = self.anchors[name][np.argmin(distances, axis=1)]
        return moved

    def _slope(self, columns: Columns, deriv: int, wrt: str) -> Floats:
        """Return a derivative of the local fits, by central differences."""
        step = self.fit.product.bandwidths[wrt] / self.fit.product.kernel.equivalent / 32
        shifted = (self._plain({**columns, wrt: columns[wrt] + k * step}) for k in range(-2, 3))
        return np.tensordot(STENCILS[deriv], list(shifted), 1) / step**deriv

    def matrix(self, columns: Columns, deriv: int = 0, wrt: str = "") -> Floats:
        for name, values in self.discrete.items():
            if name == wrt or not np.isin(columns[name], values).all():
                raise FastIVError(
                    f"{name!r} is discrete: g has no derivative in it, and no value between its "
                    "own."
                )
        inside = {name: np.ascontiguousarray(columns[name]) for name in self.discrete}
        inside |= {name: np.clip(columns[name], *ends) for name, ends in self.ranges.items()}
        result = self._slope(inside, deriv, wrt) if deriv else self._plain(inside)
        for name in self.ranges:
            beyond = (columns[name] - inside[name])[:, None]
            if not deriv and beyond.any():
                result += beyond * self._slope(inside, 1, name)
            elif deriv > 1 and name == wrt:
                result *= beyond == 0
        return np.column_stack([result, np.full(len(result), float(not deriv))])

    def values(
        self, columns: Columns, coefficients: Floats, deriv: int = 0, wrt: str = ""
    ) -> Floats:
        single = replace(self, data=self.data.combined(coefficients[:-1, None]))
        return single.matrix(columns, deriv, wrt) @ np.array([1, coefficients[-1]])

    def totals(
        self, columns: Columns, weights: Floats, groups: Groups, deriv: int = 0, wrt: str = ""
    ) -> Floats:
        from scipy.sparse import csr_array

        block = Block(columns)

        def of_part(rows: slice) -> Floats:
            places = groups.codes[rows], np.arange(len(weights[rows]))
            by_group = csr_array((weights[rows], places), (groups.size, len(places[1])))
            return by_group @ self.matrix(block.take(rows).columns, deriv, wrt)

        return sum_over(of_part, slices(len(weights), 1024))
