"""The equations of `functional_iv`, and their regularised solution.

With n rows and m grid points, β = H b for functions H that are orthonormal in the penalty's norm.
With z the instruments' r principal components, each of variance one, the moments are

    mean(z y) ≈ A b,    A = mean(z ∫ x H),    r × m.

Each is multiplied by a weight W. With W A = U Σ V′, Tikhonov's solution is

    b = V Σ / (Σ² + α σ₁²) U′ W mean(z y).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..._errors import IdentificationError
from ..._types import Floats
from ._regularisation import Path

ALPHAS = 10.0 ** np.arange(-12, 0.1, 0.125)


class Curves(NamedTuple):
    """The complete rows, centred."""

    outcome: Floats
    x: Floats  # n × m, times the quadrature, so that x @ β is the integral
    instruments: Floats
    shares: Floats  # the rows' weights, which sum to one
    grid: Floats
    quadrature: Floats


@dataclass(frozen=True, eq=False)
class System:
    """The moment equations mean(z y) ≈ A b, with their weights W."""

    rows: Curves
    functions: Floats  # H
    components: Floats  # z
    weighting: Floats  # the diagonal of W
    operator: Floats  # A
    moments: Floats  # mean(z y)

    @classmethod
    def of(cls, rows: Curves, penalty_order: int, *, efficient: bool) -> "System":
        scaled = rows.instruments * np.sqrt(rows.shares)[:, None]
        _, deviations, axes = np.linalg.svd(scaled, full_matrices=False)
        rank = np.count_nonzero(deviations > 1e-7 * deviations[0])
        components = rows.instruments @ axes[:rank].T / deviations[:rank]
        functions = _hilbert_scale(rows.grid, rows.quadrature, penalty_order)
        averaging = components.T * rows.shares
        operator = averaging @ rows.x @ functions
        if not rank or not np.ptp(rows.x, axis=0).any() or not operator.any():
            raise IdentificationError(
                "The curves and the instruments must vary, and be correlated."
            )
        weighting = deviations[:rank] / deviations[0]
        if efficient:
            weighting = weighting**2 / (weighting**2 + len(rows.shares) ** -0.5)
        return cls(rows, functions, components, weighting, operator, averaging @ rows.outcome)

    @cached_property
    def _factors(self) -> tuple[Floats, ...]:
        return np.linalg.svd(self.weighting[:, None] * self.operator, full_matrices=False)

    @property
    def rotation(self) -> Floats:
        """Return U′ W, which weights the moments and rotates them to the singular basis."""
        return self._factors[0].T * self.weighting

    def _filters(self, alpha: Floats | float) -> Floats:
        singular = self._factors[1]
        return singular / (singular**2 + alpha * singular[0] ** 2)

    def inverse(self, alpha: float) -> Floats:
        """Return the regularised inverse, which maps the rotated moments to β on the grid."""
        return self.functions @ self._factors[2].T * self._filters(alpha)

    def choose_alpha(self) -> Path:
        """Choose the α whose β is nearest to the posterior mean, in L2 distance."""
        solutions = (
            self._filters(ALPHAS[:, None]) * (self.rotation @ self.moments) @ self._factors[2]
        )
        differences = (solutions - self._posterior_mean()) @ self.functions.T
        distances = differences**2 @ self.rows.quadrature
        return Path("alpha", ALPHAS, distances, float(ALPHAS[distances.argmin()]))

    def _posterior_mean(self) -> Floats:
        """Return b's posterior mean, for moments of variance σ²/n and the prior N(0, τ σ²/n).

        Along a singular value s of A the moment has the variance (1 + τ s²) σ²/n. τ maximises that
        likelihood, and σ² comes from the last round's residuals.
        """
        u, singular, vt = np.linalg.svd(self.operator, full_matrices=False)
        rows, rotated = self.rows, u.T @ self.moments
        priors = 10.0 ** np.arange(-3, 14, 0.125)[:, None] / singular[0] ** 2
        inflation = 1 + priors * singular**2
        mean = np.zeros(vt.shape[1])
        for _ in range(3):
            residuals = rows.outcome - rows.x @ (self.functions @ mean)
            noise = rows.shares @ residuals**2 / len(residuals)
            best = np.argmin((noise * np.log(inflation) + rotated**2 / inflation).sum(axis=1))
            mean = (priors[best] * singular / inflation[best] * rotated) @ vt
        return mean


def _hilbert_scale(grid: Floats, quadrature: Floats, order: int) -> Floats:
    """Return H: the grid's eigenfunctions of −D², each divided by (1 + eigenvalue)^(order/2)."""
    length = grid[-1] - grid[0]
    root, stiffness = np.sqrt(quadrature / length), length / np.diff(grid)
    if not order:
        return np.diag(1 / root)
    diagonal = np.convolve(stiffness, [1, 1]) / root**2
    values, vectors = eigh_tridiagonal(diagonal, -stiffness / root[1:] / root[:-1])
    return vectors / root[:, None] / (1 + np.maximum(values, 0)) ** (order / 2)
