"""The posterior of b when target ~ N(operator @ b, I), under a mixture of normal priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .._types import Floats
from ..solvers.whitening import semidefinite_roots
from . import specification as spec
from .mixture import Mixture
from .normal import Normal, sufficient
from .prior import Part, Prior

Item = TypeVar("Item")


class StandIn(NamedTuple):
    """One normal prior for a part, among all of g's coefficients: line @ β + τ × root @ z."""

    line: Floats
    root: Floats
    amplitude: float  # τ

    @classmethod
    def candidate(cls, prior: Prior, part: Part, k: int, amplitude: float) -> "StandIn":
        line, root = prior.embedded(part, part.lines[k]), prior.embedded(part, part.roots[k])
        return cls(line, root, amplitude)

    @classmethod
    def typical(cls, prior: Prior, part: Part, weights: Floats) -> "StandIn":
        """Take the candidates' mean line and covariance, at the geometric mean amplitude."""
        shares = weights.sum(axis=1)
        amplitude = np.exp(weights.sum(axis=0) @ np.log(prior.amplitudes))
        stacked = np.hstack(list(part.roots * np.sqrt(shares)[:, None, None]))
        (root,) = semidefinite_roots((stacked @ stacked.T)[None])
        root = root[:, root.any(axis=0)]
        line = np.tensordot(shares, part.lines, 1)
        return cls(prior.embedded(part, line), prior.embedded(part, root), amplitude)

    def moment_covariance(self, operator: Floats) -> Floats:
        """Return the covariance that the process gives to operator @ b."""
        root = self.amplitude * (operator @ self.root)
        return root @ root.T


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Moments with unit noise, and a prior whose flat directions the operator identifies."""

    operator: Floats
    target: Floats
    prior: Prior

    def posterior(self, ceilings: Sequence[float] | None = None) -> "Posterior":
        """Return the posterior of b. Each part's amplitude may have a soft ceiling."""
        ceilings = [np.inf] * len(self.prior.parts) if ceilings is None else ceilings
        if len(ceilings) == 1:
            weights = self._only_part.mixture.weights(ceiling=ceilings[0])
            return Posterior(self, [(self._only_part, weights)], [])
        prior, last_sweep = self.prior, {}
        stand_ins = [StandIn.candidate(prior, p, 0, spec.STARTING_AMPLITUDE) for p in prior.parts]
        covariances = [stand_in.moment_covariance(self.operator) for stand_in in stand_ins]
        for _ in range(spec.SWEEPS):
            for k, part in enumerate(prior.parts):
                given = _Conditional(self, part, _without(stand_ins, k), _without(covariances, k))
                weights = given.mixture.weights(ceiling=ceilings[k])
                stand_ins[k] = StandIn.typical(prior, part, weights)
                covariances[k] = stand_ins[k].moment_covariance(self.operator)
                last_sweep[k] = given, weights
        return Posterior(self, list(last_sweep.values()), stand_ins)

    def mean_by_noise(self) -> Callable[[float], Floats]:
        """Return the posterior mean as a function of the noise's standard deviation.

        The prior has at most one part, so one decomposition serves every value.
        """
        if not self.prior.parts:
            mean = self.posterior().mean
            return lambda noise: mean
        given = self._only_part
        of_rest = given.rest.influence @ self.target
        return lambda noise: of_rest + given.carried @ given.mixture.mean(noise)

    @cached_property
    def _only_part(self) -> "_Conditional":
        (part,) = self.prior.parts
        return _Conditional(self, part, [], [])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of b. Each quantity is computed when first asked for.

    It is exact for a prior with one part. With several parts the mixture has too many members. Each
    part is then mixed in turn, while one normal prior stands in for the mixture of each other part.
    What each part's mixing changes is added to the posterior under all the stand-ins.
    """

    model: LinearModel
    mixtures: list[tuple["_Conditional", Floats]]  # each part's, with its members' weights
    _stand_ins: list[StandIn]

    @cached_property
    def mean(self) -> Floats:
        return self.influence @ self.model.target

    @cached_property
    def influence(self) -> Floats:
        """The map from the target to the mean, when the members' weights are held fixed."""
        mixed = [given.influence(weights) for given, weights in self.mixtures]
        if len(mixed) == 1:
            return mixed[0]
        return self._base.influence + sum(own - self._base.influence for own in mixed)

    @cached_property
    def covariance(self) -> Floats:
        """It includes the variance between the mixture's members."""
        mixed = (given.covariance(weights) for given, weights in self.mixtures)
        if len(self.mixtures) == 1:
            return next(mixed)
        base = self._base.covariance
        return base + sum(positive_part(own - base) for own in mixed)

    @property
    def squared_bias(self) -> Floats:
        """The regularisation bias' expected square: the covariance less the noise's share.

        With several parts the covariance is not exact, so the difference may have to be mended.
        """
        difference = self.covariance - self.influence @ self.influence.T
        return positive_part(difference) if len(self.mixtures) > 1 else difference

    def stand_ins(self) -> list[StandIn]:
        """Return a normal prior for each of several parts, at its root mean square amplitude."""
        squares = self.model.prior.amplitudes**2
        return [
            stand_in._replace(amplitude=np.sqrt(weights.sum(axis=0) @ squares))
            for stand_in, (_, weights) in zip(self._stand_ins, self.mixtures, strict=True)
        ]

    @cached_property
    def _base(self) -> Normal:
        return Normal.of(self.model.operator, *_directions(self.model.prior, self._stand_ins))


def positive_part(matrix: Floats) -> Floats:
    """Return a symmetric matrix with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T


def _without(items: list[Item], k: int) -> list[Item]:
    return items[:k] + items[k + 1 :]


def _flat_directions(prior: Prior, stand_ins: list[StandIn]) -> Floats:
    return np.hstack([prior.free, *(stand_in.line for stand_in in stand_ins)])


def _directions(prior: Prior, stand_ins: list[StandIn]) -> tuple[Floats, Floats]:
    """Return the flat directions and the root of the normal prior that the stand-ins make."""
    free = _flat_directions(prior, stand_ins)
    roots = (stand_in.amplitude * stand_in.root for stand_in in stand_ins)
    return free, np.hstack([free[:, :0], *roots])


@dataclass(frozen=True, eq=False)
class _Conditional:
    """The mixture for one part's coefficients θ, with the other parts integrated out. Given θ,

    b ~ N(θ + rest.influence @ (target − A θ), rest.covariance).
    """

    model: LinearModel
    part: Part
    others: list[StandIn]
    covariances: list[Floats]  # that the others give to the moments

    @cached_property
    def summary(self) -> Floats:
        """The combinations of the moments that say anything about θ. They have unit noise."""
        operator = self.model.operator
        free = _flat_directions(self.model.prior, self.others)
        return sufficient(operator @ free, self.covariances, operator[:, self.part.columns])

    @cached_property
    def mixture(self) -> Mixture:
        reduced = self.summary @ self.model.operator[:, self.part.columns]
        return Mixture.of(reduced, self.summary @ self.model.target, self.part, self.model.prior)

    @cached_property
    def rest(self) -> Normal:
        return Normal.of(self.model.operator, *_directions(self.model.prior, self.others))

    @cached_property
    def carried(self) -> Floats:
        """How b moves with θ."""
        own = self.model.operator[:, self.part.columns]
        moved = self.model.prior.embedded(self.part, np.eye(own.shape[1]))
        return moved - self.rest.influence @ own

    def influence(self, weights: Floats) -> Floats:
        return self.rest.influence + self.carried @ self.mixture.influence(weights) @ self.summary

    def covariance(self, weights: Floats) -> Floats:
        own = self.mixture.covariance(weights)
        return self.rest.covariance + self.carried @ own @ self.carried.T
