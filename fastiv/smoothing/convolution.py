"""A function's convolution with the kernel, at the rows.

A kernel estimate of a conditional density gives the operator (Florens 2010, (3.9) and (3.10))

    ∫ φ(x) f̂(x | w) dx = Σᵢ (K ∗ φ)(xᵢ) K(w − wᵢ) / Σᵢ K(w − wᵢ),

which is the local constant smoother applied to K ∗ φ in place of φ.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import FastIVError
from .._matrices import row_count
from .._types import Floats
from ..bases.evaluation import Columns
from .pair_sums import PairSums
from .smoother import Smoother

GAUSSIAN_REACH = 6  # in bandwidths, beyond which a node adds nothing
# The trapezoid rule is exact to rounding for a Gaussian, and slow to converge at a kernel's kink.
GAUSSIAN_STEP, COMPACT_STEP = 1 / 2, 1 / 32
MOST_PAIRS = 10**9  # of a row and a node


@dataclass(frozen=True, eq=False)
class Convolution:
    """Integrals against the kernel around each row, by the trapezoid rule on a lattice of nodes."""

    smoother: Smoother  # a local constant one
    nodes: Columns

    @classmethod
    def of(cls, smoother: Smoother) -> "Convolution":
        product, rows = smoother.sums.product, smoother.sums.columns
        lines = {
            name: _lattice(rows[name], width, is_gaussian=product.kernel.gaussian)
            for name, width in product.bandwidths.items()
        }
        if math.prod(map(len, lines.values())) * len(smoother.weights) > MOST_PAIRS:
            raise FastIVError(
                f"operator='density' integrates over {', '.join(lines)} around every row, which "
                "would take too long here. Leave it out."
            )
        grids = np.meshgrid(*lines.values(), indexing="ij")
        return cls(smoother, {name: grid.ravel() for name, grid in zip(lines, grids, strict=True)})

    def _sums(self, sources: Columns, values: Floats, targets: Columns) -> Floats:
        product = self.smoother.sums.product
        return PairSums(product, sources).field(values, [product.power()]).at(targets)[0]

    def _at_rows(self, at_nodes: Floats) -> Floats:
        return self._sums(self.nodes, at_nodes, self.smoother.sums.columns)

    @cached_property
    def _totals(self) -> Floats:
        return self._at_rows(np.ones((row_count(self.nodes), 1)))

    def of_values(self, at_nodes: Floats) -> Floats:
        """Convolve the functions that have these values at the nodes, in columns."""
        return self._at_rows(at_nodes) / self._totals

    def of_smoothed(self, values: Floats) -> Floats:
        """Convolve the local means of these columns. This map is its own adjoint."""
        weighted = np.column_stack([values, np.ones(len(values))]) * self.smoother.weights[:, None]
        sums = self._sums(self.smoother.sums.columns, weighted, self.nodes)
        return self.of_values(sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300))


def _lattice(values: Floats, width: float, *, is_gaussian: bool) -> Floats:
    """Return evenly spaced nodes within the kernel's reach of some row.

    A discrete variable, whose `width` is zero, has a node at each of its values.
    """
    if not width:
        return np.unique(values)
    reach, step = (GAUSSIAN_REACH, GAUSSIAN_STEP) if is_gaussian else (1, COMPACT_STEP)
    low, steps = values.min(), math.ceil(reach / step)
    occupied = np.unique(np.round((values - low) / (step * width)))
    return low + step * width * np.unique(occupied[:, None] + np.arange(-steps, steps + 1))
