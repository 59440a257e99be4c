"""A regression that sees its terms only through a known linear operator, such as an integral.

The model is y = W β + e with E[W e] = 0 and β = operator @ θ. The coefficients are
θ = (b, 0) + flat @ a, where b belongs to the terms and a has no prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._matrices import block_diag
from .._types import Floats
from ..solvers.projection import orthonormal, orthonormal_residuals
from . import specification as spec
from .estimate import Estimate
from .linear_moments import LinearMoments, Nuisance
from .moment_covariance import MomentCovariance
from .overidentification import ChiSquare, j_statistic
from .posterior import LinearModel
from .prior import Prior
from .terms import Term


class Solution(NamedTuple):
    coefficients: Floats  # θ
    influence: Floats  # how θ moves with the mean of W e
    bias_covariance: Floats
    effective_parameters: float  # in the terms
    overidentification: ChiSquare | None = None


@dataclass(frozen=True, eq=False)
class IndirectRegression:
    gram: Floats  # the mean products of [W, y]
    operator: Floats  # W's columns × θ
    flat: Floats  # θ × a. Their columns in W must be independent
    size: int  # of b
    # The part of W's products in `gram` that is not from the data, but a prior on a.
    ridge: Floats | float = 0.0

    @cached_property
    def _regressor_gram(self) -> Floats:
        return self.gram[:-1, :-1]

    @cached_property
    def _nuisance_columns(self) -> Floats:
        """Orthonormal variables that span the flat directions, as combinations of W."""
        return orthonormal(self._regressor_gram, self.operator @ self.flat)

    @cached_property
    def _functions(self) -> Floats:
        """Orthonormal variables that span the rest of what the terms move."""
        moved = np.eye(len(self.operator))[:, self.operator[:, : self.size].any(axis=1)]
        return orthonormal_residuals(self._regressor_gram, moved, self._nuisance_columns)

    @cached_property
    def _term_moments(self) -> Floats:
        """E[W × each of the terms' functions, as the regression sees it]."""
        return self._regressor_gram @ self.operator[:, : self.size]

    @cached_property
    def _seen(self) -> Floats:
        """Those moments for the orthonormal `_functions`."""
        return self._functions.T @ self._term_moments

    @cached_property
    def _nuisance(self) -> Nuisance:
        """The least-squares fit of the flat directions, given b (Frisch and Waugh)."""
        columns = self.operator @ self.flat
        slopes = np.linalg.solve(columns.T @ self._regressor_gram @ columns, columns.T)
        influence = self.flat @ slopes
        completion = np.eye(len(self.flat), self.size) - influence @ self._term_moments
        return Nuisance(completion, influence @ self.gram[:-1, -1], influence)

    @cached_property
    def outcome_deviation(self) -> float:
        """The standard deviation of y given the flat directions. It is positive."""
        explained = np.sum((self.gram[-1, :-1] @ self._nuisance_columns) ** 2)
        total = self.gram[-1, -1]
        return float(np.sqrt(max(total - explained, 1e-14 * total, 1e-200)))

    def residual_variance(self, coefficients: Floats) -> float:
        signed = np.append(-self.operator @ coefficients, 1)
        return max(float(signed @ self.gram @ signed), 1e-12 * self.outcome_deviation**2)

    def least_singular_value(self, directions: Floats) -> float:
        """Return the smallest singular value of the regression along these directions of b.

        It is the least root mean square of any unit combination of them, given the flat directions.
        """
        seen = self._seen @ directions
        has_enough = len(seen) >= directions.shape[1]
        return float(np.linalg.svd(seen, compute_uv=False).min()) if has_enough else 0.0

    def least_squares(self, directions: Floats) -> Solution:
        """Fit with no prior, and with b confined to some directions that the data identify."""
        seen = self._seen @ directions
        q, r = np.linalg.qr(seen)
        on_terms = directions @ np.linalg.solve(r, q.T) @ self._functions.T
        influence = self._nuisance.completion @ on_terms + self._nuisance.influence
        no_bias = np.zeros((len(influence),) * 2)
        return Solution(influence @ self.gram[:-1, -1], influence, no_bias, directions.shape[1])

    def homoscedastic(self, variance: float, rows: float) -> MomentCovariance:
        """Return the covariance of the means of W e, for independent errors of this variance."""
        return MomentCovariance(variance / rows * self._regressor_gram, 1.0, effective_df=rows)

    def with_ridge(self, covariance: MomentCovariance, rows: float) -> MomentCovariance:
        """Add the prior's own error to the covariance of the means of W e, and of what follows."""
        added = np.zeros_like(covariance.uncorrected)
        own = slice(len(self.operator))
        added[own, own] = self.ridge * self.outcome_deviation**2 / rows
        return replace(covariance, uncorrected=covariance.uncorrected + added)

    def pilot(self, prior: Prior, restraints: Floats, rows: float) -> Floats:
        """Return a θ that is good enough for residuals, as `Problem.pilot` does."""
        whitener = self._functions.T * np.sqrt(rows) / self.outcome_deviation
        operator = np.vstack([whitener @ self._term_moments, restraints])
        target = np.append(whitener @ self.gram[:-1, -1], np.zeros(len(restraints)))
        curves = LinearModel(operator, target, prior.simplified()).mean_by_noise()(1.0)
        return self._nuisance.completion @ curves + self._nuisance.offset

    def informative_functions(self, prior: Prior) -> Floats:
        """Return the orthonormal variables whose moments say most about the terms.

        The others rest on few rows, so their robust variances would be mostly noise.
        """
        bends = [prior.embedded(p, p.roots[k]) for p in prior.parts for k in p.rough_candidates]
        lines = prior.lines() * self.outcome_deviation * spec.MOST_AMPLITUDE
        signal = self._seen @ np.hstack([lines, *bends])
        directions = np.linalg.svd(signal, full_matrices=False)[0]
        return self._functions @ directions[:, : spec.RESPONSE_MOMENTS]

    def posterior(
        self,
        terms: tuple[Term, ...],
        prior: Prior,
        restraints: Floats,
        covariance: MomentCovariance,
        floor: MomentCovariance,
    ) -> Solution:
        """Fit under the prior, given the `covariance` of the means of W e.

        Each row of `restraints` is a combination of b whose prior is standard normal, though the
        terms leave it free. It enters as one more moment, of value zero (Theil and Goldberger
        1961). The weights take the covariance to be at least `floor`.
        """
        functions, count = self.informative_functions(prior), len(restraints)
        weighting = covariance.of(functions).at_least(floor.of(functions))
        whitener = weighting.whitener(functions.shape[1]) @ functions.T
        with_restraints = block_diag(covariance.uncorrected, np.eye(count) / covariance.correction)
        padded = np.pad(self._nuisance.influence, ((0, 0), (0, count)))
        moments = LinearMoments(
            operator=np.vstack([whitener @ self._term_moments, restraints]),
            target=np.append(whitener @ self.gram[:-1, -1], np.zeros(count)),
            whitener=block_diag(whitener, np.eye(count)),
            covariance=replace(covariance, uncorrected=with_restraints),
            nuisance=self._nuisance._replace(influence=padded),
        )
        estimate = Estimate(moments, terms, prior)
        influence, of_restraints = np.split(estimate.influence, [len(self.operator)], axis=1)
        own = slice(len(whitener))
        hat = moments.operator[own] @ estimate.posterior.influence[:, own]
        return Solution(
            coefficients=estimate.coefficients,
            influence=influence,
            bias_covariance=estimate.bias_covariance + of_restraints @ of_restraints.T,
            effective_parameters=float(np.trace(hat)),
            overidentification=j_statistic(
                moments.target[own], hat, moments.noise_covariance[own, own]
            ),
        )
