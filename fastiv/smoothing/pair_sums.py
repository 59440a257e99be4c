"""Kernel sums taken pair by pair: exact, in quadratic time and linear memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._pool import map_over, sum_over
from .._types import Floats, Indices
from ..bases.evaluation import Columns
from ..rows.blocks import slices
from .product_kernel import Power, Product


def _scaled(product: Product, sources: Columns, columns: Columns) -> Floats:
    """Express `columns` in bandwidths, as an array (variable, row).

    Unequal values of a discrete variable are placed beyond the kernel's support.
    """
    rows = []
    for name, width in product.bandwidths.items():
        if width:
            rows.append((columns[name] - sources[name][0]) / width)
        else:
            rows.append(100.0 * np.searchsorted(np.unique(sources[name]), columns[name]))
    return np.array(rows)


class _Arguments(NamedTuple):
    """The arguments of the compiled sums that follow the points. Their kernel peaks at one."""

    values: Floats
    powers: Indices
    terms: Floats
    gaussian: bool

    @classmethod
    def of(cls, product: Product, values: Floats, powers: Sequence[Power]) -> "_Arguments":
        terms = np.pad(product.kernel.coefficients, (0, 4))[:4]
        scaled = np.ascontiguousarray(values * product.peak)
        return cls(scaled, np.array(powers, np.intp), terms / terms[0], product.kernel.gaussian)


@dataclass(frozen=True, eq=False)
class PairField:
    product: Product
    columns: Columns
    values: Floats
    powers: Sequence[Power]

    def at(self, columns: Columns) -> Floats:
        from fastiv_ext.pairwise import sums_at

        targets, sources = (_scaled(self.product, self.columns, c) for c in (columns, self.columns))
        rest = _Arguments.of(self.product, self.values, self.powers)
        parts = slices(targets.shape[1], 512)
        sums = map_over(lambda part: sums_at(targets[:, part].copy(), sources, *rest), parts)
        return np.concatenate(list(sums), axis=1)

    def combined(self, coefficients: Floats) -> "PairField":
        return replace(self, values=self.values @ coefficients)


@dataclass(frozen=True, eq=False)
class PairSums:
    product: Product
    columns: Columns

    def field(self, values: Floats, powers: Sequence[Power]) -> PairField:
        copies = {name: column.copy() for name, column in self.columns.items()}
        return PairField(self.product, copies, values, powers)

    def at_rows(self, values: Floats, powers: Sequence[Power]) -> Floats:
        from fastiv_ext.pairwise import sums_over_others

        points = _scaled(self.product, self.columns, self.columns)
        rest = _Arguments.of(self.product, values, powers)
        shares = -(-len(values) // 1024)
        sums = sum_over(lambda share: sums_over_others(points, *rest, share, shares), range(shares))
        sums[[not any(power) for power in powers]] += rest.values  # each row's own term
        return sums
