"""The posterior of b when target ~ N(operator @ b, noise² I), under a mixture of normal priors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._types import Floats
from .priors import Part, Prior

SWEEPS = 3


@dataclass(frozen=True, eq=False)
class Posterior:
    mean: Floats
    covariance: Floats  # with the spread between the mixture's members
    influence: Floats  # mean = influence @ target, when the members' weights are held fixed


def posterior(operator: Floats, target: Floats, noise: float, prior: Prior) -> Posterior:
    """Exact for a prior with one part. The operator must determine the prior's free lines.

    With several parts the mixture has too many members. Each part is then mixed in turn, with the
    others held at one normal prior each, which stands in for their own mixtures. What each part's
    mixing changes is added to the posterior under all the stand-ins.
    """
    operator, target = operator / noise, target / noise
    stand_ins = [_StandIn.first(prior, part) for part in prior.parts]
    for _ in range(SWEEPS if len(prior.parts) > 1 else 1):
        mixed = []
        for k, part in enumerate(prior.parts):
            rest = _Normal.of(operator, prior, stand_ins[:k] + stand_ins[k + 1 :])
            found, weights = _mix_part(operator, target, prior, part, rest)
            mixed.append(found)
            if len(prior.parts) > 1:
                stand_ins[k] = _StandIn.typical(prior, part, weights)
    if len(mixed) == 1:
        covariance, influence = mixed[0].covariance, mixed[0].influence
    else:
        base = _Normal.of(operator, prior, stand_ins)
        influence = base.influence + sum(m.influence - base.influence for m in mixed)
        widening = sum(positive_part(m.covariance - base.covariance) for m in mixed)
        covariance = base.covariance + widening
    return Posterior(influence @ target, covariance, influence / noise)


def positive_part(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T


class _StandIn(NamedTuple):
    """One normal prior for a part, among all of g's coefficients: line @ β + root @ z."""

    line: Floats
    root: Floats

    @classmethod
    def first(cls, prior: Prior, part: Part) -> "_StandIn":
        root = prior.amplitudes[-1] / 10 * part.roots[0]
        return cls(prior.embedded(part, part.lines[0]), prior.embedded(part, root))

    @classmethod
    def typical(cls, prior: Prior, part: Part, weights: Floats) -> "_StandIn":
        """The candidates' mean line and covariance, at the geometric mean of the amplitudes."""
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
        """With b = F β + R z, this is least squares in (β, z) on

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


def _mix_part(
    operator: Floats, target: Floats, prior: Prior, part: Part, rest: _Normal
) -> tuple[Posterior, Floats]:
    """Mix one part, with coefficients θ, and leave the others to `rest`. Given θ,

    b = θ + rest.influence @ (target − A θ) ± rest.covariance.
    """
    own = operator[:, part.columns]
    # Only as many combinations of the moments as θ has entries say anything about it.
    rotation, reduced = np.linalg.qr(rest.whitener @ own)
    summary = rotation.T @ rest.whitener
    found, weights = _mixture(reduced, summary @ target, part, prior)
    carried = prior.embedded(part, np.eye(own.shape[1])) - rest.influence @ own
    influence = rest.influence + carried @ found.influence @ summary
    covariance = rest.covariance + carried @ found.covariance @ carried.T
    return Posterior(influence @ target, covariance, influence), weights


def _mixture(
    operator: Floats, target: Floats, part: Part, prior: Prior
) -> tuple[Posterior, Floats]:
    """The posterior of one part alone, and its members' weights (candidate × amplitude).

    For a candidate with the line ℓ and the root R, the line takes up the moments' direction
    q = Aℓ / ‖Aℓ‖. What is left has one singular value decomposition, (I − qq′) A R = U S V′, for
    every τ. With z = U′ target, D = (I − ℓq′A / ‖Aℓ‖) R V and v = τ² / (1 + τ²s²):

        mean = ℓ q′ target / ‖Aℓ‖ + D (v s z),    covariance = ℓℓ′ / ‖Aℓ‖² + D diag(v) D′,
        −2 log evidence = ‖target off q and U‖² + Σ [z² / (1 + τ²s²) + log(1 + τ²s²)] + log ‖Aℓ‖².

    The arrays' first axis is the candidate, and `v`'s second is τ.
    """
    seen_lines = operator @ part.lines
    lengths = np.maximum(np.linalg.norm(seen_lines, axis=1, keepdims=True), 1e-150)
    q, line_errors = seen_lines / lengths, part.lines / lengths
    line_influence = line_errors @ q.swapaxes(1, 2)
    net_roots = part.roots - line_influence @ (operator @ part.roots)
    net_target = target - (q @ (target @ q)[:, :, None])[:, :, 0]

    u, s, vt = np.linalg.svd(operator @ net_roots, full_matrices=False)
    z = np.einsum("cki,ck->ci", u, net_target)
    seen = net_roots @ vt.swapaxes(1, 2)  # D
    unseen = net_roots - seen @ vt  # what the moments are too few to see keeps its prior
    squares = prior.amplitudes**2
    inflation = 1 + squares[:, None] * s[:, None] ** 2
    v = squares[:, None] / inflation

    misfit = np.sum((net_target - np.einsum("cki,ci->ck", u, z)) ** 2, axis=1)
    volume = 2 * np.log(lengths).sum(axis=(1, 2))
    deviance = np.sum(z[:, None] ** 2 / inflation + np.log(inflation), axis=2)
    deviance += (misfit + volume)[:, None]
    weights = prior.weights * np.exp((deviance.min() - deviance) / 2)
    weights /= weights.sum()

    shares, mean_v = weights.sum(axis=1), np.einsum("ct,cti->ci", weights, v)
    influence = np.tensordot(shares, line_influence, 1)
    influence += np.sum(seen * (mean_v * s)[:, None] @ u.swapaxes(1, 2), axis=0)
    mean = influence @ target
    means = (line_influence @ target)[:, None] + v * (s * z)[:, None] @ seen.swapaxes(1, 2)
    roots = [
        line_errors * np.sqrt(shares)[:, None, None],
        seen * np.sqrt(mean_v)[:, None],
        unseen * np.sqrt(weights @ squares)[:, None, None],
        (means - mean).swapaxes(1, 2) * np.sqrt(weights)[:, None],  # between the members
    ]
    root = np.hstack(list(np.concatenate(roots, axis=2)))
    return Posterior(mean, root @ root.T, influence), weights
