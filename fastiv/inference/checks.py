"""The checks that every estimator, test and bound undergoes."""

from collections.abc import Mapping
from dataclasses import dataclass

from .._errors import warn
from ..rows.sample import Sample
from .reference_laws import describe_pvalue
from .strength import measure_first_stage

WEAK = 10.0  # the rule of thumb of Staiger and Stock (1997)
DISAGREEMENT = 0.01  # the p-value below which the moments, or a shape, count as unmet


@dataclass(frozen=True)
class Diagnostics:
    """What a fit tells the checks about itself."""

    coefficients: int  # how many it estimates
    # F by endogenous regressor, from a fit whose moments hold it. Otherwise a pass measures it.
    first_stage: Mapping[str, float] | None = None
    unconverged: str | None = None  # if a solver stopped short: which, and what to try
    misfit_pvalue: float | None = None  # of the moments that the fit had to spare
    shape_pvalue: float | None = None  # of the move that a shape restriction forced on the fit
    joint_first_stage: float | None = None  # of several regressors' worst predicted combination


# For a result that is worked out from a fit, which has had its checks.
DERIVED = Diagnostics(coefficients=0, first_stage={})


@dataclass(frozen=True)
class Findings:
    first_stage: Mapping[str, float]
    notes: tuple[str, ...]


def check_fit(sample: Sample, diagnostics: Diagnostics) -> Findings:
    """Every finding becomes a note. All but weak instruments are warnings as well."""
    first_stage = diagnostics.first_stage
    if first_stage is None:
        first_stage = measure_first_stage(sample)
    faults = [
        *(() if diagnostics is DERIVED else sample.layout.doubts),
        _few_clusters(sample, diagnostics.coefficients),
        diagnostics.unconverged,
        _disagreement(sample, diagnostics.misfit_pvalue),
        _contradicted_shape(diagnostics.shape_pvalue),
    ]
    warnings = [fault for fault in faults if fault]
    for message in warnings:
        warn(message)
    weakness = _weak_instruments(first_stage) or _jointly_weak(diagnostics.joint_first_stage)
    return Findings(first_stage, (*weakness, *warnings))


def _few_clusters(sample: Sample, coefficients: int) -> str | None:
    if not sample.clusters or sample.clusters > coefficients:
        return None
    return (
        f"There are {sample.clusters} clusters for {coefficients} coefficients, so their "
        "covariance is singular and the result is not reliable."
    )


def _disagreement(sample: Sample, pvalue: float | None) -> str | None:
    if pvalue is None or pvalue >= DISAGREEMENT:
        return None
    if not sample.layout.excluded:
        return (
            f"No smooth curve fits the data ({describe_pvalue(pvalue)}). g may jump or have a "
            "sharp feature, and the band does not allow for that."
        )
    return (
        "The instruments disagree: no smooth curve meets their moments "
        f"({describe_pvalue(pvalue)}). One of them may be invalid, a control may be missing, or g "
        "may jump. The curve's bends can come from that, and its band does not allow for it."
    )


def _contradicted_shape(pvalue: float | None) -> str | None:
    if pvalue is None or pvalue >= DISAGREEMENT:
        return None
    return (
        f"The data contradict the shape that was given ({describe_pvalue(pvalue)}), so neither the "
        "curve nor its band can be trusted. Fit again without it."
    )


def _jointly_weak(joint: float | None) -> list[str]:
    if joint is None or joint >= WEAK:
        return []
    return [
        f"Warning: the instruments are weak at telling the regressors apart (Cragg–Donald F = "
        f"{joint:.1f}, below {WEAK:g}). Estimates lean toward least squares."
    ]


def _weak_instruments(first_stage: Mapping[str, float]) -> list[str]:
    return [
        f"Warning: the instruments are weak for {name} (first-stage F = {value:.1f}, below "
        f"{WEAK:.0f}). Estimates lean toward least squares, intervals may be too short, and tests "
        "have little power."
        for name, value in first_stage.items()
        if value < WEAK
    ]
