"""The posterior of b when target ~ N(operator @ b, I), under a mixture of normal priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from .._pool import map_over
from .._products import times
from .._types import Floats
from ..solvers.whitening import positive_part, semidefinite_roots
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
    columns: slice  # outside which the line and the root are zero

    @classmethod
    def candidate(cls, prior: Prior, part: Part, k: int, amplitude: float) -> "StandIn":
        line, root = prior.embedded(part, part.lines[k]), prior.embedded(part, part.roots[k])
        return cls(line, root, amplitude, part.columns)

    @classmethod
    def typical(cls, prior: Prior, part: Part, weights: Floats) -> "StandIn":
        """Take the candidates' mean line and covariance, at the geometric mean amplitude."""
        shares = weights.sum(axis=1)
        amplitude = np.exp(weights.sum(axis=0) @ np.log(prior.amplitudes))
        stacked = np.hstack(list(part.roots * np.sqrt(shares)[:, None, None]))
        (root,) = semidefinite_roots((stacked @ stacked.T)[None])
        root = root[:, root.any(axis=0)]
        line = np.tensordot(shares, part.lines, 1)
        return cls(prior.embedded(part, line), prior.embedded(part, root), amplitude, part.columns)

    def moment_root(self, operator: Floats) -> Floats:
        """Return a root of the covariance that the process gives to operator @ b."""
        return self.amplitude * (operator[:, self.columns] @ self.root[self.columns])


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
        roots = [stand_in.moment_root(self.operator) for stand_in in stand_ins]
        for _ in range(spec.SWEEPS):
            # The covariances that the earlier parts give to the moments, and the later ones.
            earlier = np.zeros((len(self.target),) * 2)
            later = list(accumulate((own @ own.T for own in roots[:0:-1]), initial=earlier))
            for k, part in enumerate(prior.parts):
                others = _without(stand_ins, k), _without(roots, k)
                given = _Conditional.of(self, part, *others, earlier + later.pop())
                weights = given.mixture.weights(ceiling=ceilings[k])
                stand_ins[k] = StandIn.typical(prior, part, weights)
                roots[k] = stand_ins[k].moment_root(self.operator)
                earlier = earlier + roots[k] @ roots[k].T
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
        return _Conditional.of(self, part, [], [], None)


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
        if len(self.mixtures) > spec.MOST_PARTS_IN_FULL:
            changes = np.hstack([change.influence() for change in self._changes])
            summaries = np.vstack([given.summary for given, _ in self.mixtures])
            return self._base.influence + times(changes, summaries)
        mixed = [given.influence(weights) for given, weights in self.mixtures]
        if len(mixed) == 1:
            return mixed[0]
        return self._base.influence + sum(own - self._base.influence for own in mixed)

    @cached_property
    def covariance(self) -> Floats:
        """The posterior covariance, which includes that between the mixture's members."""
        if len(self.mixtures) > spec.MOST_PARTS_IN_FULL:
            root = np.hstack(list(map_over(_Change.added_root, self._changes)))
            return self._base.covariance + root @ root.T
        mixed = (given.covariance(weights) for given, weights in self.mixtures)
        if len(self.mixtures) == 1:
            return next(mixed)
        base = self._base.covariance
        return base + sum(positive_part(own - base) for own in mixed)

    @cached_property
    def _changes(self) -> list["_Change"]:
        pairs = list(zip(self.mixtures, self._stand_ins, strict=True))
        return list(map_over(lambda pair: _Change.of(*pair[0], pair[1]), pairs))

    @property
    def squared_bias(self) -> Floats:
        """The regularisation bias' expected square: the covariance less the noise's share.

        With several parts the covariance is not exact, so negative eigenvalues are set to zero.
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
    moment_roots: list[Floats]  # of the covariances that the others give to the moments
    summary: Floats  # the combinations of the moments that bear on θ, which have unit noise
    mixture: Mixture

    @classmethod
    def of(
        cls,
        model: LinearModel,
        part: Part,
        others: list[StandIn],
        moment_roots: list[Floats],
        covariance: Floats | None,
    ) -> "_Conditional":
        """Condition on the part. `covariance` is the sum of those that the roots give."""
        free = model.operator @ _flat_directions(model.prior, others)
        summary = sufficient(free, covariance, model.operator[:, part.columns])
        reduced = summary @ model.operator[:, part.columns]
        mixture = Mixture.of(reduced, summary @ model.target, part, model.prior)
        return cls(model, part, others, moment_roots, summary, mixture)

    @cached_property
    def rest(self) -> Normal:
        return Normal.of(self.model.operator, *_directions(self.model.prior, self.others))

    @cached_property
    def carried(self) -> Floats:
        """The derivative of b's conditional mean in θ."""
        own = self.model.operator[:, self.part.columns]
        moved = self.model.prior.embedded(self.part, np.eye(own.shape[1]))
        return moved - self.rest.influence @ own

    def carried_by_moments(self) -> Floats:
        """Return `carried`, from a problem only as large as the number of moments.

        With S the `summary`, A the part's operator and B the others', a process of covariance Σ
        takes Σ B′ S′S A. The flat directions take the least-squares fit of what that leaves of A.
        """
        own = self.model.operator[:, self.part.columns]
        moved = self.model.prior.embedded(self.part, np.eye(own.shape[1]))
        weights = self.summary.T @ (self.summary @ own)
        unexplained = own - weights
        for other, root in zip(self.others, self.moment_roots, strict=True):
            along = root.T @ weights
            moved[other.columns] -= other.amplitude * other.root[other.columns] @ along
            unexplained -= root @ along
        free = _flat_directions(self.model.prior, self.others)
        return moved - Normal.of(self.model.operator, free, free[:, :0]).influence @ unexplained

    def influence(self, weights: Floats) -> Floats:
        return self.rest.influence + self.carried @ self.mixture.influence(weights) @ self.summary

    def covariance(self, weights: Floats) -> Floats:
        own = self.mixture.covariance(weights)
        return self.rest.covariance + self.carried @ own @ self.carried.T


class _Change(NamedTuple):
    """What a part's mixture changes in the posterior, against its stand-in.

    Both give b the same law given the part's own coefficients θ. So the change is that in θ's
    posterior, carried over to b, and its rank is at most θ's size.
    """

    given: _Conditional
    weights: Floats
    normal: Normal  # of θ under the stand-in
    carried: Floats

    @classmethod
    def of(cls, given: _Conditional, weights: Floats, stand_in: StandIn) -> "_Change":
        own = stand_in.columns
        reduced = given.summary @ given.model.operator[:, own]
        root = stand_in.amplitude * stand_in.root[own]
        normal = Normal.of(reduced, stand_in.line[own], root)
        return cls(given, weights, normal, given.carried_by_moments())

    def influence(self) -> Floats:
        """Return the change in the influence of the part's `summary` of the moments."""
        change = self.given.mixture.influence(self.weights) - self.normal.influence
        return self.carried @ change

    def added_root(self) -> Floats:
        """Return a root of the positive part of the change in the covariance."""
        change = self.given.mixture.covariance(self.weights) - self.normal.covariance
        q, r = np.linalg.qr(self.carried)
        values, vectors = np.linalg.eigh(r @ change @ r.T)
        return q @ (vectors[:, values > 0] * np.sqrt(values[values > 0]))
