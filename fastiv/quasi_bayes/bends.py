"""The posterior of the regression's bends m = θ + h and the confounding's bends h.

`confounding.py` has the prior. The *state* is (m, h), and there are two observations of it, with
independent unit noise: the regression's z = m + noise, and the instruments' y = O (m, h) + noise.
Each member of the mixture is updated by the first, direction by direction, and then by the second.
"""

from typing import NamedTuple

import numpy as np

from fastiv_ext import kernels

from .._types import Floats
from .confounding import Members


class _GivenRegression(NamedTuple):
    """Each member's state given z. Its covariance is `blocks` plus the square of `loading`."""

    mean: Floats  # member × 2 × direction
    blocks: Floats  # member × 2 × 2 × direction: the directions are independent given φ
    loading: Floats  # member × 2 × direction: the effect of one standard deviation of φ

    @classmethod
    def of(cls, members: Members, z: Floats, f: Floats) -> "_GivenRegression":
        """Update the members by z. With A and C the variances of θ and η, and φ set aside,

        var m = a²A + C,    h = slope × m + an independent part, whose variance is A C / var m.
        """
        a, curve, own = members.shown, members.curve_variance, members.own_variance
        variance = np.maximum(a**2 * curve + own, 1e-300)
        slope = 1 - a * curve / variance
        along = np.stack([np.ones_like(slope), slope], axis=1)
        gain = along * (variance / (variance + 1))[:, None]
        blocks = gain[:, :, None] * along[:, None]
        blocks[:, 1, 1] += curve * own / variance

        weighted = f / (variance + 1)
        precision = (1 + weighted @ f)[:, None, None]  # φ's
        phi = (weighted @ z)[:, None, None] / precision
        with_phi = (1 - gain) * f
        return cls(gain * z + phi * with_phi, blocks, with_phi / np.sqrt(precision))


class Bends(NamedTuple):
    """Each member's state given both observations."""

    log_weights: Floats  # the prior's times the evidence
    means: Floats  # member × state
    before: _GivenRegression
    learnt: Floats  # member × y's entries × state: a root of the covariance's reduction by y

    @classmethod
    def of(cls, members: Members, z: Floats, f: Floats, operator: Floats, y: Floats) -> "Bends":
        """Update the members by z and y."""
        before, count = _GivenRegression.of(members, z, f), len(members.log_weights)
        means, loading = before.mean.reshape(count, -1).copy(), before.loading.reshape(count, -1)
        evidence, learnt = kernels.observe(means, before.blocks, loading, operator, y)
        return cls(members.log_weights + evidence, means, before, learnt)

    def mean_covariance(self, weights: Floats) -> Floats:
        """Return the weighted sum of the members' own covariances."""
        roots, size = np.sqrt(weights), self.means.shape[1]
        blocks = np.tensordot(weights, self.before.blocks, 1)
        diagonal = (blocks[:, None] * np.eye(size // 2)[:, None]).reshape(size, size)
        loading = self.before.loading.reshape(-1, size) * roots[:, None]
        learnt = (self.learnt * roots[:, None, None]).reshape(-1, size)
        return diagonal + loading.T @ loading - learnt.T @ learnt
