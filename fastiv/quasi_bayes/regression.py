"""The regression of y on the terms, which estimates g + h for the confounding h = E[u | x].

Its regressors are the terms' basis Ψ, followed by any functions that only h has, such as the
indicator of a heap in x. The constant and the controls X are partialled out.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._matrices import block_diag
from .._products import times
from .._types import Floats
from ..solvers.whitening import whiten
from . import specification as spec
from .cross_products import CrossProducts
from .normal import Normal
from .prior import Prior

ROUNDING = 1e-7  # of a mean square, once badly conditioned controls are partialled out


@dataclass(frozen=True, eq=False)
class Regression:
    """E[q y] ≈ E[q Ψ] m, where the functions q are orthonormal and span the residualised Ψ."""

    products: CrossProducts
    functions: Floats  # q, as combinations of [Ψ, controls]
    operator: Floats  # E[q Ψ]
    target: Floats  # E[q y]
    slopes: Floats  # of [Ψ, y] on X
    outcome_variance: float  # given X

    @classmethod
    def of(cls, products: CrossProducts) -> "Regression":
        size, exogenous = products.regressors.size, products.nuisance_directions
        first = products.term_columns.start
        gram, variables = products.gram[first:, first:], np.r_[:size, -1]
        with_exogenous = times(exogenous.T, gram[:-1])
        exogenous_gram = times(with_exogenous[:, :-1], exogenous)
        slopes = np.linalg.solve(exogenous_gram, with_exogenous[:, variables])
        residualised = gram[np.ix_(variables, variables)] - with_exogenous[:, variables].T @ slopes
        orthonormal = whiten(residualised[:-1, :-1], ROUNDING)
        cross = orthonormal.T @ residualised[:-1]
        return cls(
            products=products,
            functions=(np.eye(len(exogenous), size) - exogenous @ slopes[:, :-1]) @ orthonormal,
            operator=cross[:, :-1],
            target=cross[:, -1],
            slopes=slopes,
            outcome_variance=max(residualised[-1, -1], 1e-200),
        )

    def padded(self, prior: Prior) -> Prior:
        """Extend the terms' prior with a flat one for the functions that only h has."""
        extra = self.operator.shape[1] - len(prior.free)
        return replace(prior, free=block_diag(prior.free, np.eye(extra)))

    def pilot(self, prior: Prior) -> Floats:
        """Return a smoothed regression's coefficients on Ψ, which are good enough for residuals.

        The prior is one rough process of a typical amplitude. It smooths as if each cluster were
        one row, so that it does not fit the clusters' own errors.
        """
        prior, products = self.padded(prior), self.products
        roots = [
            prior.embedded(part, part.roots[part.rough_candidates[-1]]) for part in prior.parts
        ]
        residual_df = max(products.within_df - products.control_count - len(self.target), 1)
        variance = self._unexplained_variance() * products.nobs / residual_df
        noise = np.sqrt(min(variance, self.outcome_variance) / products.sampling_units)
        root = spec.TYPICAL_AMPLITUDE * np.hstack(roots)
        normal = Normal.of(self.operator / noise, prior.lines(), root)
        return normal.influence @ self.target / noise

    def residual_variance(self, curve: Floats) -> float:
        """Return the variance of y − Ψ curve given X, with a floor at the rounding error."""
        left_out = self.target - self.operator @ curve
        return self._unexplained_variance() + float(left_out @ left_out)

    def _unexplained_variance(self) -> float:
        unexplained = self.outcome_variance - float(self.target @ self.target)
        return max(unexplained, 1e-12 * self.outcome_variance)

    def coefficients(self, curve: Floats) -> Floats:
        """Return the coefficients on [Ψ, controls] of Ψ curve plus the rest's best fit on X."""
        return self.products.with_nuisance(curve, self.slopes)
