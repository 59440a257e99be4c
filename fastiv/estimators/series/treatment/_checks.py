"""Warnings about the assumptions that are particular to the marginal treatment effect."""

import numpy as np

from ...._types import Floats
from ....diagnostics.checks import alphabetical_order
from ....rows.levels import absorbed_dummies, absorbed_levels
from ._fitting import EFFECTS, ResponseFit
from ._indices import LinearProbability
from ._treatment import TreatmentSample

MOST_BLUR = 0.1  # the standard deviation of a row's propensity about its estimate
MOST_NOISE = 0.1  # the share of the propensity's variance that may be its dummies' noise
MANY_DUMMIES = 20
MOST_IN_ONE_STATE = 0.02  # of the rows
MOST_CLIPPED = 0.1  # the share of the rows whose linear propensity may lie outside [0, 1]
MOST_LINE_ERROR = 1.0  # the standard error of the curve's slope that equals its prior's width


def design_warnings(
    read: TreatmentSample,
    linear: LinearProbability,
    fit: ResponseFit,
    effects: Floats,
    *,
    is_linear: bool,
) -> tuple[str | None, ...]:
    p, shares = fit.distribution.points
    # The variance that each estimated coefficient adds to the fitted propensity.
    per_coefficient = shares @ (p * (1 - p)) / read.sample.effective_rows
    propensity_variance = shares @ (p - shares @ p) ** 2
    return (
        alphabetical_order(read.sample, read.treatment.name),
        _blurred(read, linear, per_coefficient),
        _noisy_dummies(read, linear, per_coefficient / (propensity_variance or np.inf)),
        _one_state(fit.one_state_share),
        _clipped(fit.distribution.clipped) if is_linear else None,
        _no_slope(fit.line_error),
        _impossible(read, effects),
    )


def _blurred(read: TreatmentSample, linear: LinearProbability, per_judge: float) -> str | None:
    """Warn if the judges or the absorbed levels have too few rows to fix their propensities."""
    sample, judges = read.sample, read.leave_out.count if read.leave_out else 0
    of_judges = judges * per_judge
    of_levels = linear.shrinkage.error_variance if linear.shrinkage else 0.0
    if (blur := np.sqrt(of_judges + of_levels)) <= MOST_BLUR:
        return None
    if of_judges > of_levels:
        cause = f"The caseloads are too small, at about {sample.nobs / judges:.0f} rows for a judge"
        advice = "Keep the judges with larger caseloads"
    else:
        each = sample.nobs / absorbed_dummies(sample)
        cause = f"The absorbed levels are too small, at about {each:.0f} rows each"
        advice = "Absorb coarser factors"
    return (
        f"{cause}: a row's propensity is known only to within {blur:.2f}. That blurs the curve, "
        f"and its band may miss it, though the LATE still holds. {advice}."
    )


def _noisy_dummies(
    read: TreatmentSample, linear: LinearProbability, share_each: float
) -> str | None:
    """Warn if much of the propensity's variance is noise in coefficients that are not shrunk."""
    sample = read.sample
    count = linear.controls.size + absorbed_dummies(sample)
    if linear.shrinkage:
        count -= absorbed_levels(sample).counts[linear.shrinkage.factor] - 1
    if count < MANY_DUMMIES or count * share_each <= MOST_NOISE:
        return None
    return (
        f"About {min(count * share_each, 1):.0%} of the propensity's variance is the noise in "
        f"{count:,} controls and fixed effects. That flattens the curve, and its band may miss it. "
        "Use fewer of them, or absorb the largest factor and leave degree out, which shrinks it."
    )


def _no_slope(line_error: float) -> str | None:
    if line_error <= MOST_LINE_ERROR:
        return None
    return (
        "The instruments hardly move the propensity among the treated, or among the untreated, as "
        "under one-sided noncompliance. So the data say next to nothing of the curve's slope, even "
        "within the support. The LATE holds, but an effect with a wide interval is an assumption."
    )


def _one_state(share: float) -> str | None:
    if share <= MOST_IN_ONE_STATE:
        return None
    return (
        f"{share:.0%} of the rows lie in absorbed levels where everyone is treated, or nobody is. "
        "The instruments do nothing there, but a linear propensity takes them to, which distorts "
        "the curve. Leave those levels out."
    )


def _clipped(share: float) -> str | None:
    if share <= MOST_CLIPPED:
        return None
    return (
        f"The linear propensity lies outside [0, 1] in {share:.0%} of the rows, where it is set to "
        "0 or 1. It then fits poorly, and the curve's ends are not to be trusted. Use the default "
        "propensity, with any fixed effects as controls."
    )


def _impossible(read: TreatmentSample, effects: Floats) -> str | None:
    outcome = read.sample.layout.outcome
    low, high = read.sample.range(outcome)
    beyond = [
        name
        for name, own in zip(EFFECTS, effects, strict=True)
        if abs(own) > 1.001 * (high - low) > 0
    ]
    if not beyond:
        return None
    return (
        f"The {', the '.join(beyond)} would be larger than the whole range of {outcome}. The "
        "instruments move the propensity too little to say what lies outside its support."
    )
