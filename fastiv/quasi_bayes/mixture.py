"""The posterior under one part of a prior: a mixture over its candidates and amplitudes τ.

`prior.py` defines those words. A is the operator. For a candidate with the line ℓ and the root R,
the line fits the moments exactly in the direction q = Aℓ / ‖Aℓ‖. What is left has one singular
value decomposition, (I − qq′) A R = U S V′, for every τ. With unit noise,
z = U′ target, D = (I − ℓq′A / ‖Aℓ‖) R V and v = τ² / (1 + τ²s²):

    mean = ℓ q′ target / ‖Aℓ‖ + D (v s z),    covariance = ℓℓ′ / ‖Aℓ‖² + D diag(v) D′,
    −2 log evidence = ‖target off q and U‖² + Σ [z² / (1 + τ²s²) + log(1 + τ²s²)] + log ‖Aℓ‖².

Another noise σ divides s, z and the target by σ.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats
from .prior import Part, Prior


class Mixture(NamedTuple):
    """The decomposition of each candidate, which is the arrays' first dimension."""

    prior: Prior
    target: Floats
    line_errors: Floats  # ℓ / ‖Aℓ‖
    line_influence: Floats  # ℓ q′ / ‖Aℓ‖
    volume: Floats  # log ‖Aℓ‖²
    u: Floats
    s: Floats
    z: Floats
    residual_square: Floats  # ‖target off q and U‖²
    identified: Floats  # D
    unidentified: Floats  # the rest of the root, which the moments do not move from its prior

    @classmethod
    def of(cls, operator: Floats, target: Floats, part: Part, prior: Prior) -> "Mixture":
        line_moments = operator @ part.lines
        lengths = np.maximum(np.linalg.norm(line_moments, axis=1, keepdims=True), 1e-150)
        q, line_errors = line_moments / lengths, part.lines / lengths
        line_influence = line_errors @ q.swapaxes(1, 2)
        residual_roots = part.roots - line_influence @ (operator @ part.roots)
        residual_target = target - (q @ (target @ q)[:, :, None])[:, :, 0]
        # LAPACK is quicker on the transpose, which is tall.
        v, s, ut = np.linalg.svd((operator @ residual_roots).swapaxes(1, 2), full_matrices=False)
        z = (ut @ residual_target[:, :, None])[:, :, 0]
        identified = residual_roots @ v
        return cls(
            prior=prior,
            target=target,
            line_errors=line_errors,
            line_influence=line_influence,
            volume=2 * np.log(lengths).sum(axis=(1, 2)),
            u=ut.swapaxes(1, 2),
            s=s,
            z=z,
            residual_square=np.square(residual_target - (z[:, None] @ ut)[:, 0]).sum(axis=1),
            identified=identified,
            unidentified=residual_roots - identified @ v.swapaxes(1, 2),
        )

    def _inflation(self, noise: float) -> Floats:
        """Return 1 + τ²s², as candidate × amplitude × direction."""
        return 1 + np.square(self.prior.amplitudes / noise)[:, None] * np.square(self.s)[:, None]

    def weights(self, noise: float = 1.0, ceiling: float = np.inf) -> Floats:
        """Return the members' posterior probabilities, as candidate × amplitude."""
        inflation = self._inflation(noise)
        deviance = (np.square(self.z / noise)[:, None] / inflation + np.log(inflation)).sum(axis=2)
        deviance += (self.residual_square / noise**2 + self.volume)[:, None]
        weights = self.prior.capped_weights(ceiling) * np.exp((deviance.min() - deviance) / 2)
        return weights / weights.sum()

    def _means(self, v: Floats) -> Floats:
        """Return each member's posterior mean, as candidate × amplitude × coefficient."""
        curves = v * (self.s * self.z)[:, None] @ self.identified.swapaxes(1, 2)
        return (self.line_influence @ self.target)[:, None] + curves

    def mean(self, noise: float) -> Floats:
        v = np.square(self.prior.amplitudes / noise)[:, None] / self._inflation(noise)
        means = self._means(v)
        return self.weights(noise).ravel() @ means.reshape(-1, means.shape[2])

    def influence(self, weights: Floats) -> Floats:
        """Return the map from the target to the mean, for unit noise."""
        v = self.prior.amplitudes[:, None] ** 2 / self._inflation(1.0)
        shares, mean_v = weights.sum(axis=1)[:, None, None], weights[:, None] @ v
        through_curves = self.identified * (mean_v * self.s[:, None]) @ self.u.swapaxes(1, 2)
        return (shares * self.line_influence + through_curves).sum(axis=0)

    def covariance(self, weights: Floats) -> Floats:
        """Return the covariance about the mixture's mean, for unit noise."""
        squares = self.prior.amplitudes**2
        v = squares[:, None] / self._inflation(1.0)
        shares, mean_v = weights.sum(axis=1)[:, None, None], weights[:, None] @ v
        means = self._means(v)
        deviations = means - np.tensordot(weights, means, 2)
        roots = [
            self.line_errors * np.sqrt(shares),
            self.identified * np.sqrt(mean_v),
            self.unidentified * np.sqrt(weights @ squares)[:, None, None],
            deviations.swapaxes(1, 2) * np.sqrt(weights)[:, None],  # between the members
        ]
        root = np.concatenate([part.swapaxes(0, 1) for part in roots], axis=2)
        root = root.reshape(len(root), -1)
        return root @ root.T
