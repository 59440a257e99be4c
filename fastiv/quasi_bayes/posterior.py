"""The posterior of b when target ~ N(operator @ b, I), under a mixture of normal priors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._types import Floats
from . import specification as spec
from .mixture import Mixture
from .prior import Part, Prior


class Posterior(NamedTuple):
    mean: Floats
    covariance: Floats  # including the variance between the mixture's members
    influence: Floats  # mean = influence @ target, when the members' weights are held fixed


def posterior(operator: Floats, target: Floats, prior: Prior) -> Posterior:
    """Return the posterior of b. The operator must identify the prior's flat directions.

    It is exact for a prior with one part. With several parts the mixture has too many members.
    Each part is then mixed in turn, while one normal prior stands in for the mixture of each other
    part. What each part's mixing changes is added to the posterior under all the stand-ins.
    """
    stand_ins = [_StandIn.first(prior, part) for part in prior.parts]
    sweeps, mixed = spec.SWEEPS if len(prior.parts) > 1 else 1, []
    for sweep in range(sweeps):
        for k, part in enumerate(prior.parts):
            others = stand_ins[:k] + stand_ins[k + 1 :]
            given = _Conditional.of(operator, target, prior, part, others)
            weights = given.mixture.weights()
            if sweep == sweeps - 1:
                mixed.append(given.posterior(weights, target))
            if len(prior.parts) > 1:
                stand_ins[k] = _StandIn.typical(prior, part, weights)
    if len(mixed) == 1:
        covariance, influence = mixed[0].covariance, mixed[0].influence
    else:
        base = _Normal.of(operator, prior, stand_ins)
        influence = base.influence + sum(m.influence - base.influence for m in mixed)
        widening = sum(positive_part(m.covariance - base.covariance) for m in mixed)
        covariance = base.covariance + widening
    return Posterior(influence @ target, covariance, influence)


def positive_part(matrix: Floats) -> Floats:
    """Return a symmetric matrix with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T


class _StandIn(NamedTuple):
    """One normal prior for a part, among all of g's coefficients: line @ β + root @ z."""

    line: Floats
    root: Floats

    @classmethod
    def first(cls, prior: Prior, part: Part) -> "_StandIn":
        root = spec.STARTING_AMPLITUDE * part.roots[0]
        return cls(prior.embedded(part, part.lines[0]), prior.embedded(part, root))

    @classmethod
    def typical(cls, prior: Prior, part: Part, weights: Floats) -> "_StandIn":
        """Take the candidates' mean line and covariance, at the geometric mean amplitude."""
        shares = weights.sum(axis=1)
        amplitude = np.exp(weights.sum(axis=0) @ np.log(prior.amplitudes))
        stacked = np.hstack(list(part.roots * np.sqrt(shares)[:, None, None]))
        root = amplitude * np.linalg.qr(stacked.T, "r").T  # type: ignore[attr-defined]
        line = np.tensordot(shares, part.lines, 1)
        return cls(prior.embedded(part, line), prior.embedded(part, root))


class _Normal(NamedTuple):
    """The posterior under one normal prior, with unit noise."""

    influence: Floats
    covariance: Floats
    whitener: Floats  # whitener @ target is standard normal under this prior

    @classmethod
    def of(cls, operator: Floats, prior: Prior, stand_ins: list[_StandIn]) -> "_Normal":
        """Solve for the posterior. With b = F β + R z, it is least squares in (β, z) on

        [A F  A R]   [target]
        [ 0    I ] ≈ [  0   ].
        """
        free = np.hstack([prior.free, *(stand_in.line for stand_in in stand_ins)])
        directions = np.hstack([free, *(stand_in.root for stand_in in stand_ins)])
        moments, count = len(operator), directions.shape[1]
        if not count:
            size = len(free)
            return cls(np.zeros((size, moments)), np.zeros((size, size)), np.eye(moments))
        stacked = np.vstack([operator @ directions, np.eye(count)[free.shape[1] :]])
        q, r = np.linalg.qr(stacked, "complete")
        root = solve_triangular(r[:count], directions.T, trans="T").T
        return cls(root @ q[:moments, :count].T, root @ root.T, q[:moments, count:].T)


class _Conditional(NamedTuple):
    """The mixture for one part's coefficients θ, with the other parts integrated out. Given θ,

    b ~ N(θ + rest.influence @ (target − A θ), rest.covariance).
    """

    rest: _Normal
    summary: Floats  # the combinations of the moments that say anything about θ
    carried: Floats  # how b moves with θ
    mixture: Mixture

    @classmethod
    def of(
        cls, operator: Floats, target: Floats, prior: Prior, part: Part, others: list[_StandIn]
    ) -> "_Conditional":
        rest, own = _Normal.of(operator, prior, others), operator[:, part.columns]
        reduced, summary = rest.whitener @ own, rest.whitener
        if len(reduced) > own.shape[1]:  # a sufficient statistic has as many entries as θ
            rotation, reduced = np.linalg.qr(reduced)
            summary = rotation.T @ summary
        carried = prior.embedded(part, np.eye(own.shape[1])) - rest.influence @ own
        return cls(rest, summary, carried, Mixture.of(reduced, summary @ target, part, prior))

    def posterior(self, weights: Floats, target: Floats) -> Posterior:
        own_influence, own_covariance = self.mixture.posterior(weights)
        influence = self.rest.influence + self.carried @ own_influence @ self.summary
        covariance = self.rest.covariance + self.carried @ own_covariance @ self.carried.T
        return Posterior(influence @ target, covariance, influence)


def mean_by_noise(operator: Floats, target: Floats, prior: Prior) -> Callable[[float], Floats]:
    """Return the posterior mean as a function of the noise's standard deviation.

    The prior has at most one part, so one decomposition serves every value.
    """
    if not prior.parts:
        mean = _Normal.of(operator, prior, []).influence @ target
        return lambda noise: mean
    (part,) = prior.parts
    given = _Conditional.of(operator, target, prior, part, [])
    of_rest, mixture = given.rest.influence @ target, given.mixture
    return lambda noise: of_rest + given.carried @ mixture.mean(noise)
