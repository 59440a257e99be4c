"""From the partially linear model's estimates to its result."""

from dataclasses import dataclass

import numpy as np

from ...._types import Floats
from ....bases.evaluation import Features
from ....bases.linear_terms import INTERCEPT, Linear
from ....diagnostics.checks import Diagnostics
from ....diagnostics.straight_lines import straight_lines
from ....inference.bootstrap.multiplier import Draws
from ....moments.controls import SMALLEST_CURVE
from ....moments.scores import covariance_label
from ....results.bias_allowance import Allowance
from ....results.parameters import ParameterResult
from ....results.report import Facts
from ....results.reporting import check_and_report
from ....results.sample_averages import SampleAverages
from ....results.sieve_fit import coefficient_table, control_table
from ....rows.sample import Sample
from ....smoothing.product_kernel import Product
from ....solvers.whitening import square_root
from .._kernel_result import (
    KernelResult,
    bias_notes,
    describe_bandwidths,
    kernel_domain,
    kernel_expansion,
)
from ._equations import LinearVariables, Variables
from ._fit import Fit, Tuning, estimate_without_curve
from ._measures import CurveMeasure, Measure

TITLE = "Partially linear instrumental variables"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartiallyLinearResult(KernelResult):
    """A partially linear fit, with β and γ in `params` and φ as the curve.

    Attributes
    ----------
    curve_alpha : float
        The Tikhonov regularisation parameter for φ. `alpha` and `iterations` are those for β.
    """

    curve_alpha: float | None


def bias_allowance(
    sample: Sample, variables: Variables, fit: Fit, controls: Linear, curved: list[str]
) -> tuple[Allowance, Floats]:
    """Return the posterior of φ given β, and the root of the covariance that β's error adds."""
    rows, outcome, count = sample.rows(TITLE), sample.layout.outcome, len(variables.labels)
    beta, covariance = fit.coefficients.values[:count], fit.coefficients.covariance[:count, :count]
    remainder = sample.with_rows(rows.with_columns({outcome: rows[outcome] - variables.x @ beta}))
    allowance = Allowance.of(remainder, controls, regressors=tuple(curved))
    return allowance, square_root(covariance) @ fit.curve.through_beta.T


def _name(measure: Measure) -> str:
    return "given" if callable(measure) else measure


def describe_method(fit: Fit, tuning: Tuning, *, separate: bool, measure: Measure) -> str:
    for_curve = f"{_name(measure)} measure, alpha {fit.curve_alpha:.3g} for φ"
    if separate:
        return f"separate, {for_curve}"
    steps = tuning.iterations
    for_beta = f"{tuning.alpha:.3g}" if steps is None else f"{steps:,} of Landweber's iterations"
    return f"general, {for_curve} and {for_beta} for β"


def describe_penalty(measure: CurveMeasure, *, has_free_line: bool) -> str:
    parts = [] if measure == "density" else [f"under the {_name(measure)} measure"]
    return ", ".join(["not on φ's line", *parts] if has_free_line else parts)


def with_curve(
    sample: Sample,
    fit: Fit,
    allowance: Allowance,
    facts: Facts,
    *,
    terms: Linear,
    features: Features,
    kernels: tuple[Product, Product],
    draws: Draws,
) -> PartiallyLinearResult:
    """Run the post-fit diagnostics, and return the result with its sampling covariance."""
    (w, z), expansion = kernels, kernel_expansion(features, fit.curve.estimate, draws)
    domain, widths = kernel_domain(sample, z), {**z.bandwidths, **w.bandwidths}
    diagnostics = Diagnostics(
        terms.size + SMALLEST_CURVE,
        curve=expansion.across(domain),
        warnings=(*fit.warnings, allowance.warning),
    )
    about = check_and_report(
        TITLE,
        sample,
        diagnostics,
        *facts,
        describe_bandwidths(w.kernel, widths),
        notes=bias_notes(allowance),
        covariance=covariance_label(sample),
    )
    domain = domain.with_sources(sample)
    return PartiallyLinearResult(
        nobs=sample.nobs,
        bandwidth=widths,
        curve_alpha=fit.curve_alpha,
        _about=about,
        _domain=domain,
        _averages=SampleAverages.of(sample, domain, features),
        _expansion=expansion,
        _coefficients=control_table(sample, terms, *fit.coefficients),
        _cross=terms.in_units(fit.curve.cross.T).T,
        _controls=terms,
        _layout=sample.layout,
        _lines=straight_lines(sample).along(list(z.bandwidths)),
        _path=fit.path,
    )


def without_curve(
    sample: Sample, variables: LinearVariables, terms: Linear, measure: Measure
) -> ParameterResult:
    """Fit the model in which φ is a constant, and return its coefficients."""
    centred, linear = estimate_without_curve(sample, variables, measure), INTERCEPT + terms
    uncentring = np.eye(linear.size)
    uncentring[0, 1:] = -terms.means
    step = linear.to_units() @ uncentring
    estimates = step @ centred.values
    estimates[0] += sample.mean(sample.layout.outcome)
    product = variables.on_w.sums.product
    about = check_and_report(
        TITLE,
        sample,
        Diagnostics(linear.size, sandwiched_controls=True),
        ("Method", f"no φ, {_name(measure)} measure"),
        describe_bandwidths(product.kernel, dict(product.bandwidths)),
        covariance=covariance_label(sample),
    )
    table = coefficient_table(sample, linear.labels, estimates, step @ centred.covariance @ step.T)
    return ParameterResult(nobs=sample.nobs, _about=about, _coefficients=table)
