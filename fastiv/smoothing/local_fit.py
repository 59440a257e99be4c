"""Local constant and local linear regression from kernel sums.

With u = (row − point) / bandwidth and Sₚ(a) = Σ weight × K(u) uᵖ a over the rows, every fit here is

    Σₚ factorₚ × Sₚ(values),

over the constant and, for a line, each smooth variable's first power. The factors depend on the
weights' own sums Sₚ(1) alone, which are called the moments.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from .._types import Floats
from ..rows.blocks import Block
from .product_kernel import Power, Product


@dataclass(frozen=True)
class LocalFit:
    product: Product
    degree: int

    @property
    def _sloped(self) -> list[str]:
        return self.product.smooth if self.degree else []

    @property
    def powers(self) -> list[Power]:
        return [self.product.power(), *map(self.product.power, self._sloped)]

    @property
    def moment_powers(self) -> list[Power]:
        pairs = combinations_with_replacement(self._sloped, 2)
        return self.powers + [self.product.power(*pair) for pair in pairs]

    def supported(self, mass: Floats) -> np.ndarray:
        """Return whether each point has data nearby, given its kernel sum of mean-one weights."""
        return mass > 1e-4 * self.product.peak

    def factors(self, moments: Floats) -> Floats:
        """Return the factors, with shape (power, point). They are zero where no row is near.

        With the mass m = S₀, the mean ū = S₁ / m and the scatter matrix C = S₂ − m ū ū′, the local
        linear fit has the factors 1 / m + ū′C⁻¹ū on the constant, and −C⁻¹ū on the first powers.
        """
        count = len(self._sloped)
        mass, first, second = moments[0], moments[1 : count + 1], moments[count + 1 :]
        reciprocal = 1 / np.where(self.supported(mass), mass, np.inf)
        if not count:
            return reciprocal[None]
        # Where the rows are too few or too close together to give a slope, a floor on their
        # scatter flattens the line.
        floor = 1e-2 * np.maximum(mass, self.product.peak)
        mean = first * reciprocal
        if count == 1:
            slopes = mean / np.maximum(second[0] - first[0] * mean[0], floor)
        else:
            a, b = np.triu_indices(count)
            scatter = np.empty((len(mass), count, count))
            scatter[:, a, b] = scatter[:, b, a] = (second - first[a] * mean[b]).T
            values, vectors = np.linalg.eigh(scatter)
            along = np.einsum("nij,in->nj", vectors, mean) / np.maximum(values, floor[:, None])
            slopes = np.einsum("nij,nj->in", vectors, along)
        return np.vstack([reciprocal + (slopes * mean).sum(axis=0), -slopes])

    def boundary_factors(self, rows: Block, moments: Floats) -> Floats:
        """Return the factors of a local constant fit with the boundary kernel (1 + tilt′u) K(u).

        The variables lie on [0, 1]. The factors are (1, tilt) divided by the mass S₀ + tilt′S₁.
        """
        tilts = []
        for name in self._sloped:
            width, places = self.product.bandwidths[name], rows[name]
            level, slope = self.product.kernel.boundary_tilt(-places / width, (1 - places) / width)
            tilts.append(slope / level)
        factors = np.array([np.ones(len(rows)), *tilts])
        mass = (factors * moments).sum(axis=0)
        # Where the negative weights all but cancel the rest, the plain kernel is safer.
        is_plain = mass < 0.1 * moments[0]
        factors[1:, is_plain] = 0
        mass[is_plain] = moments[0, is_plain]
        return factors / np.where(self.supported(moments[0]), mass, np.inf)
