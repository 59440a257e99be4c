"""The score pass that measures the moments' robust covariance and its degrees of freedom."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Floats, Later
from ..bases.design import Design
from ..bases.linear_terms import Linear
from ..bases.sieve import Sieve
from ..moments import outcomes, paired_scores, powers
from ..moments.fixed_effects.effects import residualised_for_scores
from ..moments.gram import Moments
from ..moments.score_covariance import ScoreCovariance
from ..moments.scores import (
    ONE,
    dense_design,
    dense_scores,
    residual_covariance,
    start_score_covariance,
)
from ..moments.variables import Variables, residuals
from ..quasi_bayes import specification as spec
from ..quasi_bayes.moment_covariance import MomentCovariance
from ..rows.blocks import Block
from ..rows.clusterings import nested_dummies, nested_factors
from ..rows.levels import absorbed_dummies
from ..rows.sample import Sample
from .reference_laws import normal_quantile

NORMAL_KURTOSIS = 3
FEWEST_CLUSTERS = 12  # below which the expansion in `with_leverage` no longer holds
BARTLETT_DF = 1.5  # Bartlett's estimate has this × rows / (lags + 1) degrees of freedom


class PilotFit(NamedTuple):
    """What gives one outcome's residuals."""

    moments: Moments
    coefficients: Floats  # a column for the model's residual u, and any for a regression's ε
    variance: float  # u's mean square


def pilot_covariances(
    sample: Sample, pilots: Sequence[PilotFit], lags: int | None
) -> list[MomentCovariance]:
    """Measure the covariance of the means of instruments × u and any regressors × ε, in one pass.

    Each of the sample's outcomes has a pilot. Both sets of functions end with the controls.
    """
    first, samples = pilots[0], sample.by_outcome()
    sieve, is_joint = first.moments.sieve, first.coefficients.shape[1] == 2
    if len(pilots) > 1 and outcomes.suits_scores(sample, sieve, lags):
        sums = outcomes.score_sums(sample, sieve, [pilot.coefficients for pilot in pilots])
    elif len(pilots) == 1 and is_joint and paired_scores.suits(sample, sieve, lags):
        sums = [paired_scores.score_sums(sample, sieve, first.coefficients)]
    elif len(pilots) == 1 and not is_joint and powers.suits_scores(sample, sieve, lags):
        sums = [powers.score_sums(sample, sieve, first.coefficients)]
    else:
        start = _start_joint if is_joint else _start_single
        starts = [partial(start, *own, lags) for own in zip(samples, pilots, strict=True)]
        return outcomes.in_batches(sample, sieve.whole.full_size, starts)
    parts = zip(samples, sums, pilots, strict=True)
    return [_from_power_sums(own, sieve, found, pilot.variance) for own, found, pilot in parts]


def residual_moment_covariance(
    sample: Sample, moments: Moments, coefficients: Floats, variance: float, lags: int | None
) -> MomentCovariance:
    """Measure the covariance of the means of instruments × one fit's residuals, in one pass."""
    return pilot_covariances(sample, [PilotFit(moments, coefficients[:, None], variance)], lags)[0]


def dense_moment_covariance(sample: Sample, rows: Block, scores: Floats) -> MomentCovariance:
    """Measure the covariance of the means of these scores, an array (row, moment)."""
    centred = scores - np.average(scores, axis=0, weights=rows.weights)
    design, units = dense_design(scores.shape[1]), sample.sampling_units
    matrix = residual_covariance(sample, dense_scores(rows, centred), (design, np.ones(len(rows))))
    return MomentCovariance(matrix, units / (units - 1), min(units - 1, sample.effective_rows))


def _start_single(sample: Sample, pilot: PilotFit, lags: int | None) -> Later[MomentCovariance]:
    sieve = pilot.moments.sieve
    errors = partial(_only_column, residuals(sample, sieve, pilot.coefficients))
    design = residualised_for_scores(sample, sieve, sieve.all_instruments, pilot.coefficients)
    return start_moment_covariance(sample, sieve, design, errors, pilot.variance, lags)


def _start_joint(sample: Sample, pilot: PilotFit, lags: int | None) -> Later[MomentCovariance]:
    sieve, coefficients, variance = pilot.moments.sieve, pilot.coefficients, pilot.variance
    errors = residuals(sample, sieve, coefficients)

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        u, epsilon = errors(block).T
        return block, [u, epsilon, *_df_scores(sample, u, variance)]

    sides = [
        residualised_for_scores(sample, sieve, side, coefficients)
        for side in (sieve.all_instruments, sieve.all_regressors)
    ]
    designs = [*sides, *_df_designs(sample)]
    apart = 0 if sample.clusters else 1  # `_centred` needs the constant's covariances
    scores = start_score_covariance(sample, designs, factors, lags, joint=True, apart=apart)
    size = sum(side.size for side in sides)

    def covariance() -> MomentCovariance:
        measured = _centred(scores(), pilot) if sample.clusters else scores()
        return from_scores(sample, sieve.controls, measured, size, variance, lags)

    return covariance


def _centred(measured: ScoreCovariance, pilot: PilotFit) -> ScoreCovariance:
    """Subtract the smoothed fits' mean scores, which large clusters would magnify.

    The last score is the constant.
    """
    moments, signed = pilot.moments, np.vstack([-pilot.coefficients, np.ones(2)])
    products = moments.gram[:, moments.regressor_columns.start :] @ signed
    means = np.r_[products[moments.instrument_columns, 0], products[moments.regressor_columns, 1]]
    centring = np.eye(len(means) + 2)
    centring[: len(means), -1] = -means
    return measured.of(centring)


def start_moment_covariance(
    sample: Sample,
    sieve: Sieve,
    instruments: Design,
    errors: Callable[[Block], Floats],
    variance: float,
    lags: int | None = None,
) -> Later[MomentCovariance]:
    """Schedule the covariance of the means of instruments × any errors for the next pass.

    `instruments` are all the sieve's, with any fixed effects partialled out. `variance` is the
    errors' mean square.
    """

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        values = errors(block)
        return block, [values, *_df_scores(sample, values, variance)]

    designs, size = [instruments, *_df_designs(sample)], instruments.size
    scores = start_score_covariance(sample, designs, factors, lags, joint=False)
    return lambda: from_scores(sample, sieve.controls, scores(), size, variance, lags)


def _df_scores(sample: Sample, errors: Floats, variance: float) -> list[Floats]:
    """Return the scores that give the degrees of freedom: error² / variance, and 1 if clustered."""
    squares = errors * errors / variance
    return [squares, np.ones(len(errors))] if sample.clusters else [squares]


def _df_designs(sample: Sample) -> list[Design]:
    return [ONE, ONE] if sample.clusters else [ONE]


def student_factor(effective_clusters: float) -> float:
    """Return the multiple of a variance that turns a normal interval into Student's."""
    from scipy.special import stdtrit

    level = spec.STUDENT_LEVEL
    student_quantile = stdtrit(max(effective_clusters - 1, 1), 0.5 + level / 2)
    return float(student_quantile / normal_quantile(level)) ** 2


def with_leverage(covariance: MomentCovariance, design_effect: float) -> MomentCovariance:
    """Raise the small-sample factor for the share of the moments that lies between clusters.

    An instrument that varies between G clusters rests on its few extreme ones. For a normal one,
    they shrink the sandwich twice as much as equal clusters would, and leave it G / 3 degrees of
    freedom (Bell and McCaffrey 2002).
    """
    if design_effect == 1:
        return covariance
    between, count = (1 - 1 / design_effect) ** 2, max(covariance.effective_df, FEWEST_CLUSTERS)
    for_shrinking = (count - 2) / (count - 2 - 2 * between)
    for_df = student_factor(count / (1 + 2 * between) + 1) / student_factor(count + 1)
    return replace(covariance, correction=covariance.correction * for_shrinking * for_df)


def from_scores(
    sample: Sample,
    controls: Linear,
    measured: ScoreCovariance,
    size: int,
    variance: float,
    lags: int | None,
) -> MomentCovariance:
    """Return the moments' covariance, with its small-sample factor and degrees of freedom.

    `measured` is that of `size` moments' scores, then of error² / variance, and of 1 if clustered.
    """
    effective_clusters, is_dependent = sample.effective_rows, bool(sample.clusters or lags)
    if sample.clusters:
        # The variance of the score 1 is Σ (a cluster's share of the weight)².
        effective_clusters = 1 / measured.signed()[-1, -1]
    elif lags:
        effective_clusters *= BARTLETT_DF / (lags + 1)
    return MomentCovariance(
        uncorrected=measured.among(slice(size)).matrix(),
        correction=_small_sample_factor(sample, controls, effective_clusters),
        effective_df=_effective_df(effective_clusters, measured.signed()[size, size]),
        independent_variance=variance / sample.effective_rows if is_dependent else None,
    )


def _from_power_sums(
    sample: Sample, sieve: Sieve, sums: powers.ScoreSums, variance: float
) -> MomentCovariance:
    concentration = sums.fourth_powers[0] / variance / variance / sample.weight**2
    return MomentCovariance(
        uncorrected=sums.grams[0] / sample.weight**2,
        correction=_small_sample_factor(sample, sieve.controls, sample.effective_rows),
        effective_df=_effective_df(sample.effective_rows, concentration),
    )


def _only_column(values: Variables, block: Block) -> Floats:
    return values(block)[:, 0]


def _effective_df(effective_clusters: float, concentration: float) -> float:
    """Return the effective number of clusters or rows, (Σ weight)² / Σ weight², or fewer.

    Heavy tails, as of a rare outcome, make them worth less. The `concentration` is Σ share², over
    their shares of the squared errors. For n normal errors it is about 3 / n.
    """
    return 1 / max(1 / effective_clusters, concentration / NORMAL_KURTOSIS)


def _small_sample_factor(sample: Sample, controls: Linear, effective_clusters: float) -> float:
    """Return the multiple of the sandwich that corrects it in a small sample:

        G / (G − 2) × n / (n − k) × (Student's critical value / the normal one)².

    G is the effective number of clusters, and 2 counts a line's parameters. k counts the controls
    and the fixed effects that are not nested in the clusters.
    """
    nested = nested_dummies(sample, controls.owners)
    spent = max(controls.size + absorbed_dummies(sample) - nested, 0)
    for_line = max(effective_clusters, 3) / max(effective_clusters - 2, 1)
    for_controls = sample.nobs / (sample.nobs - spent)
    return float(for_line * for_controls * student_factor(effective_clusters))


def level_variance(sample: Sample, controls: Linear, error_variance: float) -> float:
    """Return the variance that the errors' mean adds to a curve's level.

    A sandwich misses it when fixed effects make each cluster's residuals sum to zero.
    """
    if not nested_factors(sample):
        return 0.0
    share_left = max(1 - nested_dummies(sample, controls.owners) / sample.nobs, 0.5)
    return error_variance / share_left / sample.effective_rows
