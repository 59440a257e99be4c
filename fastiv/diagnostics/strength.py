"""How strong the instruments are, under the covariance that the fit itself uses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._matrices import block_diag
from .._types import Floats, Later
from ..inference.sandwich import as_factors
from ..moments.fixed_effects.effects import residualised
from ..moments.score_covariance import ScoreCovariance
from ..moments.scores import ONE, dense_design, dense_scores, start_score_covariance
from ..moments.variables import Variables, pruned, variables
from ..rows.blocks import Block
from ..rows.levels import within_df
from ..rows.passes import once
from ..rows.sample import Sample
from .conditional_stage import Conditional, conditionals, start_row_noises
from .disguised_instruments import start_own_mean_check
from .first_stage import FirstStage

FEW_INSTRUMENTS = 8  # up to this many, their values are cheaper than their sparse basis
FEWEST_EFFECTIVE_CLUSTERS = 2.5
# The effective number of clusters is measured when there are fewer clusters than this, or when the
# effective F is so many times the classical one, as when a first stage fits its own errors away.
MEASURED_BELOW, SUSPECT_RATIO = 100, 2
UNITS_PER_FUNCTION = 6  # rows or clusters, for a set of functions beyond the smallest
# Given orthonormal instruments and some residuals, both as variables (in columns): the covariance
# of the means of instruments × each residual in turn.
Covariance = Callable[[Floats, Floats], Later[ScoreCovariance]]


@dataclass(frozen=True)
class Strength:
    """The first stage's F statistics, by endogenous regressor."""

    effective: Mapping[str, float] = field(default_factory=dict)
    classical: Mapping[str, float] = field(default_factory=dict)
    functions: int = 0  # of the instruments, that the effective F rests on
    crowded: bool = False  # whether those are too many for the rows or clusters
    # By regressor, where it is very small: its first stage's effective number of clusters.
    effective_clusters: Mapping[str, float] = field(default_factory=dict)
    disguises: tuple[str, ...] = ()  # warnings that an instrument is the regressor itself


def robust_covariance(
    sample: Sample, stage: FirstStage, lags: int | None, joint: bool, z: Floats, errors: Floats
) -> Later[ScoreCovariance]:
    """Schedule the robust covariance of the means of z × errors.

    With all but its last two arguments given, this is a `Covariance`.
    """
    count, fits = z.shape[1], errors.shape[1]
    if count <= FEW_INSTRUMENTS:
        both = variables(sample, stage.design, np.concatenate((z, errors), axis=1))
        if count == fits == 1 and not (sample.clusters or lags or both.effects):
            squares = sample.reduce_later(both.squared_products)
            return lambda: ScoreCovariance((np.array([[squares() / sample.weight**2]]),))
        design = ONE if count == 1 else dense_design(count)
        factors = partial(_dense_factors, both, count)
        return start_score_covariance(sample, [design] * fits, factors, lags, joint=joint)
    factors = partial(as_factors, variables(sample, stage.design, errors))
    design, combinations = pruned(stage.design, z)
    scores = start_score_covariance(
        sample, [residualised(sample, design)] * fits, factors, lags, joint=joint
    )
    return lambda: scores().of(block_diag(*[combinations.T] * fits))


def classical_covariance(sample: Sample, stage: FirstStage) -> Covariance:
    """Return the `Covariance` for homoskedastic errors, which needs no pass."""

    def covariance(z: Floats, errors: Floats) -> Later[ScoreCovariance]:
        residual_df = max(within_df(sample) - stage.exogenous.shape[1] - z.shape[1], 1)
        variances = errors.T @ stage.gram @ errors / residual_df
        return lambda: ScoreCovariance((np.kron(variances, np.eye(z.shape[1])),))

    return covariance


def _dense_factors(both: Variables, count: int, block: Block) -> tuple[Block, list[Floats]]:
    """Split a block's variables into the first `count`, the instruments, and the errors.

    A single instrument is multiplied into the errors.
    """
    values = both(block)
    z, errors = values[:, :count], list(values[:, count:].T)
    if count > 1:
        return dense_scores(block, z), errors
    for error in errors:
        error *= z[:, 0]
    return block, errors


def is_crowded(sample: Sample, count: int, rows: int) -> bool:
    """Return whether there is an instrument function for every other row or cluster.

    The first stage's residuals are then fitted away, so the regressor stands in for them, as in a
    score test.
    """
    return 2 * count >= (sample.clusters or rows)


def _strongest_set(
    sample: Sample, stage: FirstStage, rows: int
) -> tuple[Floats, list[Conditional]]:
    """Return the orthonormal instruments with the largest classical F, and each target's fit.

    They are the linear ones, unless higher powers explain enough to raise the F. With several
    targets, the smallest F counts.
    """
    gram, targets = stage.gram, np.concatenate(list(stage.targets.values()), axis=1)
    exogenous = stage.orthonormal_exogenous
    targets = targets - exogenous @ (exogenous.T @ (gram @ targets))
    units = sample.clusters or rows
    best, z = -1.0, np.zeros((len(gram), 0))
    parts: list[Conditional] = []
    for found in map(stage.orthonormal_instruments, range(len(stage.instruments))):
        count = found.shape[1]
        if count < targets.shape[1] or (parts and count * UNITS_PER_FUNCTION > units):
            continue
        fits = conditionals(gram, found, targets)
        if (least := min(fit.classical_f(max(rows - count, 1)) for fit in fits)) > best:
            best, z, parts = least, found, fits
    return z, parts


def start_strength(
    sample: Sample,
    stage: FirstStage,
    lags: int | None = None,
    covariance: Covariance | None = None,
) -> Later[Strength]:
    """Schedule the effective F of Montiel Olea and Pflueger (2013).

    It is π′π / tr V, where π are the slopes on orthonormal instruments and V is their covariance.

    Start it before a fit's score pass, and it needs no pass of its own.
    """
    if not stage.targets:
        return Strength  # called later, it gives an empty one
    rows = within_df(sample) - stage.exogenous.shape[1]
    z, parts = _strongest_set(sample, stage, rows)
    if not parts:
        return partial(Strength, dict.fromkeys(stage.targets, 0.0), stage.classical)
    count = z.shape[1]
    crowded = is_crowded(sample, count, rows)
    errors = np.array([part.target if crowded else part.residual for part in parts]).T
    are_rows_independent = not (sample.clusters or lags)
    if covariance is None and count > FEW_INSTRUMENTS and len(parts) > 1 and are_rows_independent:
        noises = start_row_noises(sample, stage, z, parts, errors)
    else:
        covariance = covariance or partial(robust_covariance, sample, stage, lags, False)
        noises = _start_noises(covariance, z, parts, errors)

    disguises = start_own_mean_check(sample)
    start_counting = once(partial(_start_effective_clusters, sample, stage, z, parts))
    has_few_clusters = 0 < (sample.clusters or 0) < MEASURED_BELOW
    if has_few_clusters:
        start_counting()

    def strength() -> Strength:
        effective = _effective_f(sample, stage, parts, noises())
        is_suspect = any(
            effective[name] > SUSPECT_RATIO * part.classical_f(rows - count)
            for name, part in zip(_owners(stage), parts, strict=True)
        )
        few = start_counting()() if has_few_clusters or is_suspect else {}
        return Strength(effective, stage.classical, count, crowded, few, disguises())

    return strength


def _start_noises(
    covariance: Covariance, z: Floats, parts: list[Conditional], errors: Floats
) -> Later[list[float]]:
    """Schedule each target's tr V. With many instruments, their joint covariance is not formed."""
    count = z.shape[1]
    if count > FEW_INSTRUMENTS:
        each = [covariance(z, error[:, None]) for error in errors.T]
        return lambda: [part.noise(own()) for part, own in zip(parts, each, strict=True)]
    joint = covariance(z, errors)

    def noises() -> list[float]:
        whole = joint()
        blocks = (whole.among(slice(j * count, (j + 1) * count)) for j in range(len(parts)))
        return list(map(Conditional.noise, parts, blocks))

    return noises


def _owners(stage: FirstStage) -> list[str]:
    """Return the regressor that each target belongs to. A category has one for each dummy."""
    return [name for name, own in stage.targets.items() for _ in own.T]


def _start_effective_clusters(
    sample: Sample, stage: FirstStage, z: Floats, parts: list[Conditional]
) -> Later[dict[str, float]]:
    """Schedule each first stage's effective number of clusters, and keep the very small ones.

    It is 1 / Σ share², over the rows' or clusters' shares of the fitted values' sum of squares.
    """
    fitted = [z @ p.slopes / (np.linalg.norm(p.slopes) or 1) for p in parts]
    values = variables(sample, stage.design, np.column_stack(fitted))

    def squares(block: Block) -> tuple[Block, list[Floats]]:
        return block, list(values(block).T ** 2)

    scores = start_score_covariance(sample, [ONE] * len(parts), squares, None, joint=False)

    def few() -> dict[str, float]:
        unevenness = np.max([np.diag(part) for part in scores().parts], axis=0)
        pairs = zip(_owners(stage), unevenness.tolist(), strict=True)
        return {name: 1 / own for name, own in pairs if own * FEWEST_EFFECTIVE_CLUSTERS > 1}

    return few


def _effective_f(
    sample: Sample, stage: FirstStage, parts: list[Conditional], noises: list[float]
) -> dict[str, float]:
    """Return each regressor's effective F. A categorical one has that of its weakest dummy."""
    effective = dict.fromkeys(stage.targets, np.inf)
    for name, part, noise in zip(_owners(stage), parts, noises, strict=True):
        explained = float(part.slopes @ part.slopes)
        floor = 1e-12 * (explained + part.variance) * part.free_count / sample.nobs
        effective[name] = min(effective[name], explained / float(max(noise, floor)))
    return effective
