"""The post-fit diagnostics that every estimator, test and bound undergoes."""

from dataclasses import dataclass

from .._errors import warn
from ..inference.reference_laws import chi_square_tail, describe_pvalue
from ..moments.fixed_effects.absorbed import listed
from ..quasi_bayes.overidentification import ChiSquare
from ..rows.clusterings import nested_dummies, nested_factors
from ..rows.levels import absorbed_dummies, code_count
from ..rows.sample import Sample
from .disguised_instruments import function_of_regressor
from .first_stage import FirstStage, measured_stage
from .implausible_curves import Curve, share_out_of_range
from .rare_controls import varying_in_few_clusters
from .strength import Strength, start_strength

FEW_CLUSTERS = 50  # below which cluster-robust inference gets a note (Cameron and Miller 2015)
WEAK = 10.0  # the rule of thumb of Staiger and Stock (1997)
WARNING_LEVEL = 0.01  # of the tests of the overidentifying restrictions, and of a shape
MOST_ABSORBED = 0.2  # fixed effects per row, above which uncorrected errors get a warning


@dataclass(frozen=True)
class Diagnostics:
    """What a fit tells the checks about itself."""

    coefficients: int  # how many it estimates
    # From a fit whose moments hold the first stage, or that has measured its strength already.
    # Otherwise a pass finds it.
    first_stage: FirstStage | Strength | None = None
    unconverged: str | None = None  # if a solver stopped short: which, and what to try
    overidentification: ChiSquare | None = None
    has_small_basis: bool = False  # whether that test is of a given sieve, and not of any curve
    shape_pvalue: float | None = None  # of the distance between the fit and its shape restriction
    lags: int | None = None
    # Whether its uncertainty allows for the rows that absorbed effects use up, or it states none.
    corrected: bool = False
    curve: Curve | None = None  # from a fit that has one on the outcome's scale
    warnings: tuple[str | None, ...] = ()  # about what only this method assumes
    sandwiched_controls: bool = False  # whether the controls have sandwich errors, as in a curve
    weak_advice: str = ""  # what this method adds to a warning of weak instruments


# For a result that is worked out from a fit, which has had its checks.
DERIVED = Diagnostics(coefficients=0, first_stage=Strength(), corrected=True)


@dataclass(frozen=True)
class Findings:
    strength: Strength
    notes: tuple[str, ...]


def is_weak(strength: Strength) -> bool:
    return min(strength.effective.values(), default=WEAK) < WEAK


def check_fit(sample: Sample, diagnostics: Diagnostics) -> Findings:
    """Run the diagnostics. Every finding is a note, and a warning unless it is about a control."""
    strength = _strength(sample, diagnostics)
    has_curve = diagnostics.curve is not None
    faults = [
        function_of_regressor(sample, is_weak=is_weak(strength)) if has_curve else None,
        *strength.disguises,
        *(() if diagnostics is DERIVED else sample.layout.lint),
        _few_clusters(sample, diagnostics.coefficients),
        None if diagnostics.corrected else _lost_degrees_of_freedom(sample),
        diagnostics.unconverged,
        rejected_restrictions(sample, diagnostics.overidentification, diagnostics.has_small_basis),
        _contradicted_shape(diagnostics.shape_pvalue),
        _far_curve(sample, diagnostics.curve),
        *diagnostics.warnings,
    ]
    weakness = [
        f"{own} {diagnostics.weak_advice}".strip() for own in _weak_instruments(sample, strength)
    ]
    warnings = [
        *weakness,
        *_few_effective_clusters(sample, strength),
        *(fault for fault in faults if fault),
    ]
    for message in warnings:
        warn(message)
    is_about_controls = has_curve or diagnostics.sandwiched_controls
    notes = _rare_controls(sample) if is_about_controls else []
    return Findings(strength, (*warnings, *notes))


def _strength(sample: Sample, diagnostics: Diagnostics) -> Strength:
    stage, layout = diagnostics.first_stage, sample.layout
    if isinstance(stage, Strength):
        return stage
    if stage is None and not (layout.endogenous and layout.excluded):
        return Strength()
    return start_strength(sample, stage or measured_stage(sample), diagnostics.lags)()


def _few_clusters(sample: Sample, coefficients: int) -> str | None:
    """Warn if there are no more clusters than coefficients."""
    if not sample.clusters or sample.clusters > coefficients:
        return None
    # The dummies of levels within clusters are partialled out, and do the others no harm.
    nested = nested_factors(sample)
    dummies = sum(count - 1 for name, count in nested.items() if name in sample.layout.controls)
    coefficients = max(coefficients - dummies, 2)
    if sample.clusters > coefficients:
        return None
    return (
        f"There are {sample.describe_sampling_units()} for {coefficients} coefficients, so their "
        "covariance is singular and the result is not reliable."
    )


def _lost_degrees_of_freedom(sample: Sample) -> str | None:
    """Warn if fixed effects that are not nested in clusters use up many degrees of freedom."""
    if absorbed_dummies(sample) <= MOST_ABSORBED * sample.nobs:
        return None
    share = (absorbed_dummies(sample) - nested_dummies(sample)) / sample.nobs
    if share <= MOST_ABSORBED:
        return None
    return (
        f"The absorbed effects use up {share:.0%} of the rows, and the covariance has no "
        f"correction for that, so standard errors are about {1 - (1 - share) ** 0.5:.0%} too "
        "small. Cluster by the factor with the most levels."
    )


def rejected_restrictions(
    sample: Sample, test: ChiSquare | None, has_small_basis: bool = False
) -> str | None:
    """Return a warning if the overidentification test rejects."""
    if test is None or (pvalue := chi_square_tail(*test)) >= WARNING_LEVEL:
        return None
    if has_small_basis:
        return (
            f"The overidentifying restrictions are rejected ({describe_pvalue(pvalue)}): no curve "
            "in this basis meets all the moments, and the band may miss g. The basis may be too "
            "small, an exclusion restriction may fail, or a control may be missing. smooth_iv "
            "tells the first from the others."
        )
    if not sample.layout.excluded:
        return (
            f"No smooth curve fits the data ({describe_pvalue(pvalue)}). g may jump or have a "
            "sharp feature, and the band does not allow for that."
        )
    return (
        f"The overidentifying restrictions are rejected ({describe_pvalue(pvalue)}): no smooth "
        "curve meets all the moments. An exclusion restriction may fail, a control may be missing, "
        "or g may jump. The curve's bends can come from that, and its band may then miss g."
    )


def _contradicted_shape(pvalue: float | None) -> str | None:
    if pvalue is None or pvalue >= WARNING_LEVEL:
        return None
    return (
        f"The data contradict the shape that was given ({describe_pvalue(pvalue)}), so neither the "
        "curve nor its band can be trusted. Fit again without it."
    )


def alphabetical_order(sample: Sample, name: str) -> str | None:
    """Return a warning if a method needs a variable's order, and it has only the alphabet's."""
    category, labels = sample.layout.categories.get(name), sample.layout.levels.get(name)
    if category is None or labels is None or all(f.is_ordered for f in category.factors):
        return None
    if not all(isinstance(label, str) for label in labels):
        return None
    return (
        f"The levels of {name!r} are taken to rise as {' < '.join(labels[:12])}, which is only "
        "the alphabet's order. Store them as an ordered category, or as numbers."
    )


def _far_curve(sample: Sample, curve: Curve | None) -> str | None:
    if curve is None or not (share := share_out_of_range(sample, curve)):
        return None
    low, high = sample.range(sample.layout.outcome)
    return (
        f"At {share:.1%} of the rows the curve is far outside the range of "
        f"{sample.layout.outcome}, {low:.4g} to {high:.4g}. The instruments probably say too "
        "little there, or the basis is too large. Do not trust it at those values."
    )


def _rare_controls(sample: Sample) -> list[str]:
    if not (names := sample.once(varying_in_few_clusters)):
        return []
    return [
        f"One or two clusters hold nearly all the variation of {listed(names)}, so the standard "
        "error of such a control is far too small. linear_iv's cov='jackknife' allows for that."
    ]


def _few_effective_clusters(sample: Sample, strength: Strength) -> list[str]:
    """Warn if the first stage has a very small effective number of clusters.

    Two clusters in all, and weak instruments, have warnings of their own.
    """
    unit = "cluster" if sample.clusters else "row"
    return [
        f"About {count:.0f} {unit}(s) hold all that the instruments predict of {name}, so standard "
        "errors are far too small, and the effective F too large."
        f"{_robust_set_advice(sample)}"
        for name, count in strength.effective_clusters.items()
        if sample.sampling_units > 2 and strength.effective[name] >= WEAK
    ]


def _weak_instruments(sample: Sample, strength: Strength) -> list[str]:
    cause = ""
    if strength.crowded:
        units = sample.describe_sampling_units()
        cause = f" {units} are too few for {strength.functions:,} instrument(s)."
    elif len(strength.effective) > 1:
        cause = " That is conditional on what they predict of the other regressors."
    return [
        f"The instruments are weak for {name} (effective F = {value:.1f}, below {WEAK:.0f})."
        f"{cause} Estimates may be biased toward least squares, intervals may be too short, and "
        f"tests have little power.{_robust_set_advice(sample)}"
        for name, value in strength.effective.items()
        if value < WEAK
    ]


def _robust_set_advice(sample: Sample) -> str:
    """Point to the Anderson–Rubin set, if the linear model would have one."""
    layout = sample.layout
    has_products = any(set(own) & set(layout.endogenous) for own in layout.form.products)
    if has_products or layout.column_count(layout.endogenous) != 1:
        return ""
    judges = sum(code_count(sample, name) for name in layout.instrument_factors)
    degrees_of_freedom = sample.sampling_units - (0 if sample.clusters else 1)
    if layout.column_count(layout.excluded) + judges >= degrees_of_freedom:
        return ""
    return " For a straight line, linear_iv's anderson_rubin() holds all the same."
