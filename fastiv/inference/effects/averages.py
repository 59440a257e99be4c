"""Each group's mean of the rows' effects: one pass for the means, and one for their errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats
from ...bases.design import Design
from ...bases.evaluation import Groups
from ...bases.placing import indicator_axis
from ...moments.fixed_effects.effects import residualised_for_scores
from ...moments.score_covariance import ScoreCovariance
from ...moments.scores import ONE, score_covariance
from ...moments.variables import Variables, residuals
from ...rows.blocks import Block
from ...rows.sample import Sample
from ...sources.groupings import GROUP
from ..moves.differences import Evaluation
from .estimates import Estimates, FittedCoefficients
from .influence import Influence
from .predictors import Predictor
from .sketch import loadings, sketch

CENTRED = "the effect less its group's mean"
MOST_IDENTIFYING = 3  # columns that a sketch tells rows apart by
Loadings = dict[tuple[Any, ...], Floats]


def groups_of(block: Block, count: int) -> Groups:
    """Return the rows' groups. If there are several, the block has their codes."""
    return Groups(block[GROUP].astype(np.intp), count) if count > 1 else Groups.single(len(block))


def group_dummies(count: int) -> Design:
    return ONE if count == 1 else Design.of((indicator_axis(GROUP, np.arange(float(count))),))


@dataclass(frozen=True, eq=False)
class RowEffect:
    """What is averaged: a sum of the prediction's values or derivatives, each times a number."""

    predictor: Predictor
    evaluations: Callable[[Block], list[Evaluation]]
    group_count: int = 1  # if over one, a block has the groups' codes

    def groups(self, block: Block) -> Groups:
        return groups_of(block, self.group_count)

    def values(self, block: Block) -> Floats:
        total = np.zeros(len(block))
        for state, factor, wrt in self.evaluations(block):
            total += factor * self.predictor.values(state, wrt)
        return total

    def sums(self, block: Block) -> tuple[Floats, Floats, Floats | None]:
        """Return each group's rows, its weight, and its weighted sum of the effect's gradient."""
        groups, weights, gradients = self.groups(block), block.row_weights(), None
        for state, factor, wrt in self.evaluations(block):
            own = self.predictor.gradients(state, weights * factor, groups, wrt)
            gradients = own if gradients is None else gradients + own
        counts = np.bincount(groups.codes, minlength=groups.size)
        if block.weights is None:
            return counts, counts, gradients
        return counts, np.bincount(groups.codes, weights, groups.size), gradients


class GroupMeans(NamedTuple):
    estimates: Estimates
    counts: Floats  # of each group's rows


def group_means(
    sample: Sample,
    effect: RowEffect,
    fit: FittedCoefficients,
    *,
    influence: Influence | None,
    lags: int | None,
    is_sampled: bool,
) -> GroupMeans:
    """Estimate each group's mean effect.

    If the rows count as `is_sampled`, the covariance adds their variation to that of θ. On the
    fit's own rows the two are correlated, and that is measured too.
    """
    counts, weights, gradients = sample.reduce(effect.sums)
    weights = np.where(counts > 0, weights, 1)
    if gradients is None:
        gradients = np.zeros((effect.group_count, len(fit.estimates)))
    directions = gradients / weights[:, None]
    fixed = Estimates.at_fixed_rows(fit, directions @ effect.predictor.coefficients, directions)
    if not is_sampled:
        return GroupMeans(fixed, counts)

    centred = sample.mapped(partial(_with_centred, effect, fixed.values))
    row_loadings = start_row_loadings(centred, effect.group_count)
    own = influence if influence and influence.is_of(sample) else None
    scores = _score_covariance(sample, centred, effect.group_count, own, lags)

    count, scale = effect.group_count, sample.weight / weights
    of_means = scores.among(slice(count)).matrix() * np.outer(scale, scale)
    sampled = replace(fixed, loadings=row_loadings(of_means))
    if own is None:
        return GroupMeans(sampled, counts)
    to_fit = own.matrix
    if own.means.any():
        to_fit = np.column_stack([to_fit, -to_fit @ own.means])
    with_fit = scale[:, None] * scores.signed()[:count, count:] @ to_fit.T
    if own.sandwich is not None:
        # θ's sandwich is replaced by that of these very scores. Half of the difference goes here,
        # since the covariance counts this term twice.
        measured = scores.among(slice(count, None)).of(to_fit).signed()
        with_fit += directions @ (measured - own.sandwich) / 2
    return GroupMeans(replace(sampled, with_fit=with_fit), counts)


def start_row_loadings(sample: Sample, count: int) -> Callable[[Floats], Loadings]:
    """Schedule a sketch of the rows' `CENTRED` effects in `count` groups.

    The result turns the covariance of the groups' means into the loadings of their `Estimates`.
    """
    identifying = [name for name in _identifying(sample) if name in sample.profile.extents]
    identifying = identifying[:MOST_IDENTIFYING]
    sketches = sample.reduce_later(partial(_sketch, count, identifying))
    rows = (sample.nobs, sample.weight, *map(sample.range, identifying))
    return lambda covariance: {rows: loadings(sketches(), covariance)}


def _identifying(sample: Sample) -> tuple[str, ...]:
    layout = sample.layout
    return layout.outcome, *layout.regressors, *layout.controls


def _with_centred(effect: RowEffect, means: Floats, block: Block) -> Block:
    own_mean = means[0] if effect.group_count == 1 else means[effect.groups(block).codes]
    return block.with_columns({CENTRED: effect.values(block) - own_mean})


def _sketch(count: int, identifying: list[str], block: Block) -> Floats:
    return sketch(block, block.weigh(block[CENTRED]), groups_of(block, count), identifying)


def _score_covariance(
    sample: Sample, centred: Sample, count: int, influence: Influence | None, lags: int | None
) -> ScoreCovariance:
    """Return the covariance of the means of each group's dummy × the centred effect.

    With an `influence`, those of instruments × residual follow, and then that of 1 if it is needed.
    """
    dummies = group_dummies(count)
    if influence is None:
        return score_covariance(centred, [dummies], lambda block: (block, [block[CENTRED]]), lags)
    sieve, at, is_centred = influence.sieve, influence.scored_at, bool(influence.means.any())
    instruments = residualised_for_scores(sample, sieve, sieve.all_instruments, at)
    factors = partial(_factors, residuals(sample, sieve, at), is_centred)
    designs = [dummies, instruments, ONE] if is_centred else [dummies, instruments]
    return score_covariance(centred, designs, factors, lags)


def _factors(errors: Variables, is_centred: bool, block: Block) -> tuple[Block, list[Floats]]:
    factors = [block[CENTRED], errors(block)[:, 0]]
    return block, [*factors, np.ones(len(block))] if is_centred else factors
