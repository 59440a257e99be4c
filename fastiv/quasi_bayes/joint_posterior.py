"""The posterior of g given both the regression's moments and the instruments'.

The unknowns are g and the confounding h. Both have flat priors on the terms' lines and levels, and
h also on the exogenous regressors' functions and at any heaps. Only the instruments tell those
apart, so the regression is informative only on the *bends* in the endogenous regressors.

With one term that bends, its rough process on each of two scales of x gives the bends' directions.
With several, the regression's own typical processes do, and they are pooled into one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._matrices import block_diag
from .._products import times
from .._types import Floats, Later
from ..solvers.whitening import whiten
from . import specification as spec
from .bends import Bends
from .confounding import Members, Slopes
from .joint_moments import JointMoments
from .normal import Normal, with_evidence
from .posterior import LinearModel, StandIn

LEAST_DEVIATION = 1e-5  # over the noise's: the floor for a direction that the regression misses
LEAST_DISTINCT_SHARE = 1e-6  # of a direction's mean square, beyond the other flat directions


class JointPosterior(NamedTuple):
    mean: Floats  # of g
    covariance: Floats
    influence: Floats  # of `JointMoments.target`

    @property
    def squared_bias(self) -> Floats:
        """The regularisation bias' expected square: the covariance less the noise's share."""
        return self.covariance - self.influence @ self.influence.T


def bend_scales(moments: JointMoments) -> list[list[StandIn]]:
    """Return the processes that give the bends' directions. They come from the regression alone."""
    prior = moments.regression.prior
    if len(prior.parts) > 1:
        return [_beside_selection(moments).posterior().stand_ins()]
    (part,) = prior.parts
    return [[StandIn.candidate(prior, part, k, 1.0)] for k in part.rough_candidates]


def joint_posterior(
    moments: JointMoments, scales: list[list[StandIn]], size: int
) -> tuple[list[float], Later[JointPosterior]]:
    """Return the bends' amplitude in each part, and what completes the posterior of g.

    An exogenous part's amplitude is infinite. g has the first `size` of h's basis functions.
    """
    views = [_View.of(moments, own, size, spec.SHAPE_COUNT // len(scales)) for own in scales]

    weighted = list(zip(views, _normalised([v.members.log_weights for v in views]), strict=True))
    amplitude = np.sqrt(sum(weights @ view.members.mean_squares for view, weights in weighted))
    least = spec.NEGLIGIBLE_WEIGHT * max(weights.max() for _, weights in weighted)

    def posterior() -> JointPosterior:
        updated = [(view, view.bends(own > least)) for view, own in weighted if own.max() > least]
        return _mixed(updated, moments.target)

    return [float(amplitude) * own for own in views[0].shares], posterior


class _View(NamedTuple):
    """The moments as `bends.py`'s two observations z and y, with all else integrated out."""

    rest: Normal  # of (g, h) apart from the bends
    to_z: Floats  # from the moments
    to_y: Floats
    z: Floats
    y: Floats
    operator: Floats  # from the state to y's mean
    carried: Floats  # from the state to g's mean
    selection: Floats
    members: Members
    omitted_square: float  # of the instruments' moments that y omits
    shares: list[float]  # of the bends' amplitude, by part

    @classmethod
    def of(cls, moments: JointMoments, stand_ins: list[StandIn], size: int, shapes: int) -> "_View":
        """Reduce the moments to z and y, for the processes on one scale and so many `shapes`."""
        operator, target = moments.operator, moments.target
        root, shares = _pooled(moments, stand_ins)
        rest, evidence = with_evidence(operator, *_other_directions(moments, stand_ins, size))
        of_regression, of_instruments = _separated(
            evidence.whitener, len(moments.regression.target)
        )

        # The observation z: the regression, in directions in which the bends are independent.
        seen = times(of_regression, operator[:, : len(root)])
        rotation, deviations, bends = _directions(seen, root)
        to_z, selection = rotation @ of_regression, rotation @ (seen @ moments.selection)
        z = to_z @ target
        explained = moments.explained_shares(bends) * (deviations > LEAST_DEVIATION)
        members = Members.of(shapes, z, deviations, selection, explained)
        deviance = np.sum((of_regression @ target) ** 2) - z @ z + evidence.volume
        members = members._replace(log_weights=members.log_weights - deviance / 2)
        for stand_in, share in zip(stand_ins, shares, strict=True):
            if np.isfinite(share) and stand_in.line.size:
                members = members.given(_slopes(moments, rest, stand_in.line))

        # The observation y: the combinations of the other moments that say most about h's bends.
        to_unknowns = block_diag(bends, bends)
        to_unknowns[: len(bends), len(z) :] = -bends  # g = m − h
        moved = times(operator, to_unknowns)
        signal = of_instruments @ moved[:, len(z) :] * deviations
        by_information = np.linalg.eigh(signal @ signal.T)[1].T[::-1] @ of_instruments
        used = max(spec.SPARE_MOMENTS_USED, len(z) // spec.BENDS_PER_SPARE_MOMENT)
        to_y, omitted = by_information[:used], by_information[used:]
        return cls(
            rest=rest,
            to_z=to_z,
            to_y=to_y,
            z=z,
            y=to_y @ target,
            operator=to_y @ moved,
            carried=to_unknowns[:size] - times(rest.influence[:size], moved),
            selection=selection,
            members=members,
            omitted_square=float(np.sum((omitted @ target) ** 2)),
            shares=shares,
        )

    def bends(self, kept: np.ndarray) -> Bends:
        """Update the `kept` members by both observations."""
        bends = Bends.of(self.members.among(kept), self.z, self.selection, self.operator, self.y)
        return bends._replace(log_weights=bends.log_weights - self.omitted_square / 2)


def _beside_selection(moments: JointMoments) -> LinearModel:
    """Return the regression with a flat prior on the first stage's likeliest confounding.

    That is large just where the instruments are weak. If it counted toward the parts' amplitudes, g
    would be given a share of it there.
    """
    model = moments.regression
    flat = np.column_stack([model.prior.lines(), moments.selection])
    seen = model.operator @ flat
    if whiten(seen.T @ seen, LEAST_DISTINCT_SHARE).shape[1] < flat.shape[1]:
        return model
    free = np.column_stack([model.prior.free, moments.selection])
    return replace(model, prior=replace(model.prior, free=free))


def _pooled(moments: JointMoments, stand_ins: list[StandIn]) -> tuple[Floats, list[float]]:
    """Return the root of the endogenous parts' sum, at amplitude one, and each part's share."""
    pairs = list(zip(stand_ins, moments.regression.prior.parts, strict=True))
    endogenous = [stand_in for stand_in, part in pairs if part.is_endogenous]
    total = np.sqrt(sum(stand_in.amplitude**2 for stand_in in endogenous))
    root = np.hstack([stand_in.amplitude / total * stand_in.root for stand_in in endogenous])
    shares = [own.amplitude / total if part.is_endogenous else np.inf for own, part in pairs]
    return root[:, root.any(axis=0)], shares


def _other_directions(
    moments: JointMoments, stand_ins: list[StandIn], size: int
) -> tuple[Floats, Floats]:
    """Return the flat directions and the root of (g, h)'s prior without the endogenous bends."""
    prior = moments.regression.prior
    flat = np.hstack([prior.free, *(stand_in.line for stand_in in stand_ins)])
    of_g = flat[:, ~flat[size:].any(axis=0)]
    spanning = np.hstack([flat / np.sqrt(np.sum(flat**2, axis=0)), moments.exogenous])
    seen = moments.regression.operator @ spanning
    of_h = spanning @ whiten(seen.T @ seen)

    pairs = zip(stand_ins, prior.parts, strict=True)
    roots = [own.amplitude * own.root for own, part in pairs if not part.is_endogenous]
    root = block_diag(np.hstack([flat[:, :0], *roots]), flat[:, :0])
    return block_diag(of_g, of_h), root


def _slopes(moments: JointMoments, rest: Normal, line: Floats) -> Slopes:
    """Return g's and h's slopes along an endogenous regressor's line, were there no bends."""
    unit = moments.outcome_deviation / np.linalg.norm(moments.coordinates @ line)
    reading = block_diag(line.T, line.T) / np.sum(line**2) / unit
    return Slopes(
        estimates=reading @ (rest.influence @ moments.target),
        covariance=reading @ rest.covariance @ reading.T,
        explained=moments.explained_shares(line)[0],
    )


def _separated(whitener: Floats, regression_count: int) -> tuple[Floats, Floats]:
    """Rotate a whitener's rows into those that read only the regression, and the others."""
    u, values, _ = np.linalg.svd(whitener[:, regression_count:])
    rotated, count = times(u.T, whitener), np.count_nonzero(values > 1e-9)
    return rotated[count:], rotated[:count]


def _directions(seen: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
    """Diagonalise a process in the regression's metric: seen @ root = U S V′.

    Return U′, S and the directions root V S⁻¹, each of which moves the regression by one. Those
    that it does not see, as across a gap in x, are kept with a tiny S, and so keep their prior.
    """
    moments, count = len(seen), root.shape[1]
    tall = block_diag(times(seen, root), np.empty((max(count - moments, 0), 0)))
    u, values, vt = np.linalg.svd(tall, full_matrices=False)
    is_seen = values > LEAST_DEVIATION
    deviations = np.where(is_seen, values, LEAST_DEVIATION)
    return (u[:moments] * is_seen).T, deviations, times(root, vt.T) / deviations


def _normalised(log_weights: list[Floats]) -> list[Floats]:
    """Turn several arrays of log weights into weights that together sum to one."""
    peak = max(logs.max() for logs in log_weights)
    weights = [np.exp(logs - peak) for logs in log_weights]
    total = sum(own.sum() for own in weights)
    return [own / total for own in weights]


def _mixed(updated: list[tuple[_View, Bends]], target: Floats) -> JointPosterior:
    """Return g's posterior over all the members.

    With unit noise, a normal posterior's mean is its covariance times operator′ observations.
    """
    weights = _normalised([bends.log_weights for _, bends in updated])
    influences, covariances, means = [], [], []
    for (view, bends), own in zip(updated, weights, strict=True):
        size, share = len(view.carried), own.sum()
        of_rest = view.rest.influence[:size]
        with_state = view.carried @ bends.mean_covariance(own)
        scores = view.operator.T @ view.to_y
        scores[: len(view.z)] += view.to_z
        influences.append(share * of_rest + with_state @ scores)
        covariances.append(share * view.rest.covariance[:size, :size] + with_state @ view.carried.T)
        means.append(of_rest @ target + bends.means @ view.carried.T)
    all_means, all_weights = np.vstack(means), np.concatenate(weights)
    mean = all_weights @ all_means
    between = (all_means - mean).T * all_weights @ (all_means - mean)
    covariance = np.sum(covariances, axis=0) + between
    return JointPosterior(mean, covariance, np.sum(influences, axis=0))
