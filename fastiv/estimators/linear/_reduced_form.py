"""A linear fit's evidence on its instruments: their strength, and the Anderson–Rubin terms."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_ENTRIES
from ..._types import Floats, Later
from ...diagnostics.checks import WEAK
from ...diagnostics.first_stage import FirstStage
from ...diagnostics.strength import (
    FEW_INSTRUMENTS,
    Covariance,
    Strength,
    is_crowded,
    start_strength,
)
from ...moments.score_covariance import ScoreCovariance
from ...moments.span import Span
from ...rows.clusterings import nested_dummies
from ...rows.levels import free_rows
from ...rows.sample import Sample
from ...solvers.projection import orthonormal, orthonormal_beside, project
from ._anderson_rubin import Law, ReducedForm


class Evidence(NamedTuple):
    strength: Strength
    reduced_form: ReducedForm | str  # or why there is none

    def describe_if_weak(self) -> str:
        """The Anderson–Rubin set at 95%, where the usual interval is in doubt."""
        strength, form = self
        is_weak = (
            strength.effective_clusters or min(strength.effective.values(), default=WEAK) < WEAK
        )
        if not is_weak or isinstance(form, str) or form.is_singular:
            return ""
        pieces = (f"{low:.4g} to {high:.4g}" for low, high in form.accepted(0.95).to_numpy())
        return ", and ".join(pieces) or "empty"


def weigh_instruments(
    sample: Sample,
    span: Span,
    stage: FirstStage,
    coefficients: Floats,
    *,
    covariance: Covariance,
    kind: str,
) -> Later[Evidence]:
    """`covariance` is that of the fit, and `kind` the option that names it. Any `coefficients` near
    the estimate will do: they only anchor the Anderson–Rubin test."""
    gram, exogenous = span.gram, span.exogenous
    z = orthonormal_beside(gram, span.instruments, orthonormal(gram, exogenous))
    count, rows = z.shape[1], free_rows(sample) - exogenous.shape[1]

    def without_set(reason: str) -> Later[Evidence]:
        strength = start_strength(sample, stage, covariance=covariance)
        return lambda: Evidence(strength(), reason)

    if obstacle := _obstacle(sample, span, count, rows):
        return without_set(obstacle)
    own = int(np.flatnonzero(span.endogenous)[0])
    both = np.column_stack([span.outcome - span.regressors @ coefficients, span.regressors[:, own]])
    both -= project(gram, both, exogenous)
    lengths = np.sqrt(np.maximum(np.diag(span.products(both, both)), 0))
    if lengths[0] <= 1e-7 * np.sqrt(gram[-1, -1]):
        return without_set("The model fits the outcome exactly; there is nothing to test.")
    slopes = span.products(z, both)
    # A robust covariance takes the error that the tested slope leaves. Net of the instruments, it
    # would be too small wherever a few rows or clusters hold most of their variation.
    under_null = kind == "robust"
    spread = cache(covariance(z, both if under_null else both - z @ slopes))
    is_known = not (under_null or is_crowded(sample, count, rows))
    strength = start_strength(
        sample, stage, covariance=partial(_second_half, spread) if is_known else covariance
    )
    to_units = span.linear.to_units()[own]

    def evidence() -> Evidence:
        reduced_form = ReducedForm(
            estimate=float(to_units @ coefficients),
            unit=float(to_units[own] * lengths[0] / lengths[1]),
            slopes=(slopes / lengths).T,
            covariance=spread().matrix() / np.outer(*[np.repeat(lengths, count)] * 2),
            law=_reference_law(sample, span, kind, count, rows),
        )
        return Evidence(strength(), reduced_form)

    return evidence


def _second_half(
    spread: Later[ScoreCovariance], z: Floats, errors: Floats
) -> Later[ScoreCovariance]:
    """A `Covariance` for the first stage, which the reduced form's holds already."""
    return lambda: spread().among(slice(z.shape[1], None))


def _reference_law(sample: Sample, span: Span, kind: str, count: int, rows: int) -> Law:
    units = sample.clusters or rows
    freedom = units - count
    if kind == "jackknife":
        return Law((units - 1) / freedom, freedom)
    if kind == "classical":
        return Law(1.0, freedom)
    spent = sample.nobs / min(rows + nested_dummies(sample, span.linear.owners), sample.nobs)
    return Law(units / freedom * spent, freedom, units)


def _obstacle(sample: Sample, span: Span, count: int, rows: int) -> str | None:
    if (endogenous := int(span.endogenous.sum())) != 1:
        return f"anderson_rubin needs exactly one endogenous regressor, not {endogenous}."
    if not 0 < count < (sample.clusters or rows):
        units = "clusters" if sample.clusters else "rows"
        return f"anderson_rubin needs more {units} than instruments, of which there are {count:,}."
    if (2 * span.design.full_size) ** 2 > MAX_ENTRIES and count > FEW_INSTRUMENTS:
        return "The model has too many instruments and controls for anderson_rubin."
    return None
