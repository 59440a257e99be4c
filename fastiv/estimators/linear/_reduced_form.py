"""Weak-instrument diagnostics for a linear fit: effective F and the Anderson–Rubin terms."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_ENTRIES
from ..._types import Floats, Later
from ...diagnostics.first_stage import FirstStage
from ...diagnostics.strength import (
    FEW_INSTRUMENTS,
    Covariance,
    Strength,
    is_crowded,
    robust_covariance,
    start_strength,
)
from ...moments.score_covariance import ScoreCovariance
from ...moments.span import Span
from ...results.hypothesis import TestResult
from ...rows.clusterings import nested_dummies
from ...rows.levels import within_df
from ...rows.passes import once
from ...rows.sample import Sample
from ._anderson_rubin import NullDistribution, ReducedForm, VarianceRatio

EXACT_FIT = "The model fits the outcome exactly; there is nothing to test."


class InstrumentDiagnostics(NamedTuple):
    strength: Strength
    reduced_form: ReducedForm | VarianceRatio | str  # or why there is none
    overidentification: TestResult | None = None  # where the fit's own moments give no test


def start_instrument_diagnostics(
    sample: Sample,
    span: Span,
    stage: FirstStage,
    coefficients: Floats,
    *,
    covariance: Covariance | None,
    lags: int | None,
    kind: str,
    shared: Later[InstrumentDiagnostics] | None = None,
) -> Later[InstrumentDiagnostics]:
    """Start computing the instruments' strength and the reduced form for Anderson–Rubin.

    `covariance` is the fit's own estimator, unless that is the plain robust one with these `lags`,
    and `kind` is the option that names it. Any `coefficients` near the estimate will do: they only
    centre the Anderson–Rubin test. The strength is that of the `shared` diagnostics, if another
    outcome has some.
    """
    gram, exogenous, z = span.gram, stage.orthonormal_exogenous, stage.orthonormal_instruments(0)
    count, rows = z.shape[1], within_df(sample) - span.exogenous.shape[1]

    def start(of_slopes: Covariance | None) -> Later[Strength]:
        if shared:
            return lambda: shared().strength
        return start_strength(sample, stage, lags, of_slopes)

    def without_set(reason: str) -> Later[InstrumentDiagnostics]:
        strength = start(covariance)
        return lambda: InstrumentDiagnostics(strength(), reason)

    if obstacle := no_set(sample, span, count, rows) or _too_many(span, count):
        return without_set(obstacle)
    own = int(span.endogenous.argmax())
    both = np.array([span.outcome - span.regressors @ coefficients, span.regressors[:, own]]).T
    both = both - exogenous @ span.products(exogenous, both)
    lengths = np.sqrt(np.maximum(span.products(both, both).diagonal(), 0))
    if lengths[0] <= 1e-7 * np.sqrt(gram[-1, -1]):
        return without_set(EXACT_FIT)
    slopes = span.products(z, both)
    # A robust covariance uses the residuals under the null. With the instruments partialled out
    # too, it would be too small wherever a few rows or clusters hold most of their variation.
    under_null = kind == "robust"
    of_both = covariance or partial(robust_covariance, sample, stage, lags, True)
    joint = once(of_both(z, both if under_null else both - z @ slopes))
    joint_has_first_stage = not (under_null or is_crowded(sample, count, rows))
    strength = start(partial(_first_stage_block, joint) if joint_has_first_stage else covariance)
    to_units = span.linear.to_units()[own]

    def collect() -> InstrumentDiagnostics:
        scales = lengths.repeat(count)
        reduced_form = ReducedForm(
            estimate=float(to_units @ coefficients),
            unit=float(to_units[own] * lengths[0] / lengths[1]),
            slopes=(slopes / lengths).T,
            covariance=joint().matrix() / (scales[:, None] * scales),
            distribution=_null_distribution(sample, span, kind, count, rows),
        )
        return InstrumentDiagnostics(strength(), reduced_form)

    return collect


def _first_stage_block(
    joint: Later[ScoreCovariance], z: Floats, errors: Floats
) -> Later[ScoreCovariance]:
    """Extract the first stage's block from the reduced form's covariance.

    Once `joint` is bound, this is a `strength.Covariance`.
    """
    return lambda: joint().among(slice(z.shape[1], None))


def _null_distribution(
    sample: Sample, span: Span, kind: str, count: int, rows: int
) -> NullDistribution:
    sampling_units = sample.clusters or rows
    df = sampling_units - count
    if kind == "jackknife":
        return NullDistribution((sampling_units - 1) / df, df)
    if kind == "classical":
        return NullDistribution(1.0, df)
    residual_df = min(rows + nested_dummies(sample, span.linear.owners), sample.nobs)
    df_correction = sample.nobs / residual_df
    return NullDistribution(sampling_units / df * df_correction, df, sampling_units)


def no_set(sample: Sample, span: Span, count: int, rows: int) -> str | None:
    """Return the reason why there can be no Anderson–Rubin set, or None."""
    if (endogenous := int(span.endogenous.sum())) != 1:
        return f"anderson_rubin needs exactly one endogenous regressor, not {endogenous}."
    if not 0 < count < (sample.clusters or rows):
        noun = "clusters" if sample.clusters else "rows"
        return f"anderson_rubin needs more {noun} than instruments, of which there are {count:,}."
    return None


def _too_many(span: Span, count: int) -> str | None:
    if (2 * span.design.full_size) ** 2 > MAX_ENTRIES and count > FEW_INSTRUMENTS:
        return "The model has too many instruments and controls for anderson_rubin."
    return None
