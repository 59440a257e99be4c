"""Conditional expectations: local constant, local linear and boundary-kernel smoothers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._pool import map_over
from .._types import Floats, Indices
from ..rows.blocks import Block, slices
from .kernel_sums import leave_out_sums
from .local_fit import LocalFit
from .product_kernel import Field, Power, Sums


@dataclass(frozen=True, eq=False)
class Smoother:
    """The n × n matrix that takes values at the rows to their conditional means there."""

    sums: Sums
    fit: LocalFit
    weights: Floats  # with a mean of one
    mass: Floats  # the kernel sum of the weights at each row
    factors: Floats  # (power, row), as `LocalFit` describes them
    leave_out: bool = False
    clusters: tuple[Indices, ...] = ()

    @classmethod
    def of(
        cls,
        sums: Sums,
        rows: Block,
        degree: int = 0,
        *,
        leave_out: bool = False,
        boundary: bool = False,
    ) -> "Smoother":
        """Build the local polynomial smoother of this degree.

        With `boundary` it is a local constant one with boundary kernels, for variables on [0, 1].
        """
        fit, weights = LocalFit(sums.product, 1 if boundary else degree), unit_weights(rows)
        powers = fit.powers if boundary else fit.moment_powers
        if leave_out:
            moments = leave_out_sums(sums, weights[:, None], powers, rows.clusters)[..., 0]
        else:
            moments = sums.at_rows(weights[:, None], powers)[..., 0]
        if boundary:
            factors = fit.boundary_factors(rows, moments)
        else:
            parts = [moments[:, part] for part in slices(len(rows))]
            factors = np.hstack(list(map_over(fit.factors, parts)))
        return cls(sums, fit, weights, moments[0].copy(), factors, leave_out, rows.clusters)

    def _sums(self, values: Floats, powers: Sequence[Power]) -> Floats:
        if self.leave_out:
            return leave_out_sums(self.sums, values, powers, self.clusters)
        return self.sums.at_rows(values, powers)

    def _by_columns(self, values: Floats) -> list[slice]:
        return slices(values.shape[1], max((1 << 23) // (len(values) * len(self.factors)), 1))

    def __call__(self, values: Floats) -> Floats:
        if values.ndim == 1:
            return self(values[:, None])[:, 0]
        result = np.empty(values.shape)
        for part in self._by_columns(values):
            sums = self._sums(values[:, part] * self.weights[:, None], self.fit.powers)
            np.einsum("pn,pnm->nm", self.factors, sums, out=result[:, part])
        return result

    def local_fits(self, field: Field, part: slice | Indices) -> Floats:
        """Evaluate the local fits at the rows in `part`, from precomputed kernel sums."""
        sums = field.at(Block(self.sums.columns).take(part).columns)
        return np.einsum("pn,pnm->nm", self.factors[:, part], sums)

    def adjoint(self, values: Floats) -> Floats:
        """Apply the smoother's adjoint, in the inner product that the weights define.

        It is Σₚ (−1)ᵖ Sₚ(factorₚ × values), since u changes sign when row and point change places.
        """
        result = np.zeros(values.shape)
        for part in self._by_columns(values):
            for factor, power in zip(self.factors, self.fit.powers, strict=True):
                signed = (-1) ** sum(power) * factor * self.weights
                result[:, part] += self._sums(values[:, part] * signed[:, None], [power])[0]
        return result


def unit_weights(rows: Block) -> Floats:
    return np.ones(len(rows)) if rows.weights is None else rows.weights / rows.weights.mean()
