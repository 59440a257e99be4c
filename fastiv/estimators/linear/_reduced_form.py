"""A linear fit's evidence on its instruments: their strength, and the Anderson–Rubin terms."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_ENTRIES
from ..._types import Floats
from ...inference.first_stage import FirstStage
from ...inference.strength import Covariance, Strength, is_crowded, measure_strength
from ...moments.span import Span
from ...moments.spread import Spread
from ...rows.clusterings import nested_dummies
from ...rows.levels import free_rows
from ...rows.sample import Sample
from ...solvers.projection import orthonormal_beside, project
from ._anderson_rubin import ReducedForm


class Evidence(NamedTuple):
    strength: Strength
    reduced_form: ReducedForm | str  # or why there is none


def weigh_instruments(
    sample: Sample,
    span: Span,
    stage: FirstStage,
    coefficients: Floats,
    *,
    covariance: Covariance,
    kind: str,
) -> Evidence:
    """`covariance` is that of the fit, and `kind` the option that names it."""
    gram, exogenous = span.gram, span.exogenous
    z = orthonormal_beside(gram, span.instruments, exogenous)
    count, rows = z.shape[1], free_rows(sample) - exogenous.shape[1]
    obstacle = _obstacle(sample, span, count, rows)
    if obstacle:
        return Evidence(measure_strength(sample, stage, covariance=covariance), obstacle)

    own = int(np.flatnonzero(span.endogenous)[0])
    both = np.column_stack([span.outcome - span.regressors @ coefficients, span.regressors[:, own]])
    both -= project(gram, both, exogenous)
    lengths = np.sqrt(np.maximum(np.diag(span.products(both, both)), 0))
    if lengths[0] <= 1e-7 * np.sqrt(gram[-1, -1]):
        strength = measure_strength(sample, stage, covariance=covariance)
        return Evidence(strength, "The model fits the outcome exactly; there is nothing to test.")
    slopes = span.products(z, both)
    spread = covariance(z, both - z @ slopes)
    if not is_crowded(sample, count, rows):  # the pass has found what the effective F needs
        covariance = partial(_known, spread.among(slice(count, None)))

    units, scale = (sample.clusters or rows) - count, 1.0
    if kind == "jackknife":
        scale = ((sample.clusters or rows) - 1) / units
    elif kind == "robust":
        scale = (sample.clusters or rows) / units
        scale *= sample.nobs / min(rows + nested_dummies(sample), sample.nobs)
    to_units = span.linear.to_units()[own]
    reduced_form = ReducedForm(
        estimate=float(to_units @ coefficients),
        unit=float(to_units[own] * lengths[0] / lengths[1]),
        slopes=(slopes / lengths).T,
        covariance=spread.matrix() / np.outer(*[np.repeat(lengths, count)] * 2),
        scale=scale,
        freedom=units,
    )
    return Evidence(measure_strength(sample, stage, covariance=covariance), reduced_form)


def _known(spread: Spread, z: Floats, errors: Floats) -> Spread:
    return spread


def _obstacle(sample: Sample, span: Span, count: int, rows: int) -> str | None:
    if (endogenous := int(span.endogenous.sum())) != 1:
        return f"anderson_rubin needs exactly one endogenous regressor, not {endogenous}."
    if not 0 < count < (sample.clusters or rows):
        units = "clusters" if sample.clusters else "rows"
        return f"anderson_rubin needs more {units} than instruments, of which there are {count:,}."
    if (2 * span.design.full_size) ** 2 > MAX_ENTRIES and count > 8:
        return "The model has too many instruments and controls for anderson_rubin."
    return None
