"""A linear part and an unknown function, both of which may be endogenous."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ..._checks import choice, names, positive
from ..._config import entry_point
from ..._errors import FastIVError, unknown_name
from ..._types import Cluster, Data, Floats, PanelColumns, Seed
from ...bases.linear_terms import Linear, linear_terms
from ...diagnostics.checks import Diagnostics
from ...diagnostics.straight_lines import straight_lines
from ...formulas.reading import Model, read_curve, require_bracket
from ...formulas.syntax.parsing import parse
from ...inference.bootstrap.multiplier import Draws
from ...moments.controls import SMALLEST_CURVE, screened_controls
from ...moments.scores import covariance_label
from ...results.reporting import check_and_report
from ...results.sample_averages import SampleAverages
from ...results.sieve_fit import control_table
from ...rows.blocks import Block
from ...rows.column_statistics import standard_deviation
from ...rows.sample import Sample
from ...smoothing.bandwidths import (
    Bandwidth,
    cross_validated,
    given_bandwidths,
    product_kernel,
    wants_cv,
)
from ...smoothing.kernel_functions import Kernel, kernel_named
from ...smoothing.kernel_sums import check_exact, sums_for
from ...smoothing.product_kernel import Product
from ...smoothing.ranges import local_mean_range
from ...smoothing.rules_of_thumb import rule_of_thumb
from ...smoothing.smoother import Smoother
from ._kernel_result import (
    BIAS_NOTE,
    KernelResult,
    describe_bandwidths,
    kernel_domain,
    kernel_expansion,
)
from ._partially_linear_fit import Alphas, estimate
from ._partially_linear_system import Measure, Variables
from ._regularisation import undersmoothing_alpha


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartiallyLinearResult(KernelResult):
    """A partially linear fit, with β in `params` and the curve φ regularised by `curve_alpha`."""

    curve_alpha: float | None


@entry_point
def partially_linear_iv(
    model: Model,
    data: Data | None = None,
    *,
    linear: str | Sequence[str],
    method: Literal["general", "separate"] = "general",
    measure: Measure = "density",
    alpha: float | None = None,
    curve_alpha: float | None = None,
    bandwidth: Bandwidth = None,
    kernel: str = "gaussian",
    exact: bool = False,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> PartiallyLinearResult:
    """Estimate y = x′β + φ(z) + c′γ + u, E[u | w] = 0, with β at the parametric rate.

    Parameters
    ----------
    model, data, weights, cluster, panel, draws, rng
        As for `sieve_iv`, with the data in memory.
    linear : str or sequence of str
        x: those of the bracket's regressors that enter linearly. The rest are z.
    method : "general" or "separate"
        "separate" is valid only if E[x | w] is uncorrelated with every E[φ(z) | w].
    measure : "density", "normal", "uniform" or "efficient"
        τ, which weights the instruments' values. "efficient" takes two steps, and accounts for
        heteroscedasticity.
    alpha : float, optional
        The Tikhonov regularisation parameter in the estimates of β and γ; by default 0.1 / n.
    curve_alpha : float, optional
        The same for φ, in (6.1). By default `alpha` if that is given, and otherwise chosen as in
        `kernel_iv`, since the value that suits β leaves φ very rough.
    bandwidth : float, dict or "cv", optional
        By default 2 sd n^(−1/(q + 4)) for q instruments, and Silverman's rule for z.
    kernel, exact
        As for `kernel_iv`.

    Returns
    -------
    PartiallyLinearResult
        β and γ in `params`, and as the curve φ with the linear terms at their means.

    References
    ----------
    Florens, Johannes and Van Bellegem (2008), equations (3.3), (4.10) and (6.1).

    Examples
    --------
    >>> design = fi.simulate.partially_linear(1000, rng=0)  # β = 1
    >>> fi.partially_linear_iv(design.formula, design.data, linear="x").params.round(1).tolist()
    [1.0]
    """
    separate = choice("method", method, "general", "separate") == "separate"
    choice("measure", measure, "density", "normal", "uniform", "efficient")
    shape, plan = kernel_named(kernel), Draws.of(draws, rng)
    linear = names("linear", linear)
    whole = _linear_products(model, linear)
    sample = read_curve(
        model, data, weights, cluster, panel, whole=whole, in_memory="partially_linear_iv"
    )
    require_bracket(sample)
    check_exact(sample.nobs, exact)
    curved = _curved_regressors(sample.layout.regressors, linear)
    alphas = _read_alphas(sample, alpha, curve_alpha, separate)

    rows, x = sample.rows("partially_linear_iv"), linear_terms(sample, linear)
    controls = screened_controls(sample)
    w, z = _product_kernels(sample, rows, curved, kernel=shape, bandwidth=bandwidth)
    on_w, on_z = (Smoother.of(sums_for(product, rows.columns, exact), rows) for product in (w, z))
    variables = Variables(
        on_w=on_w,
        functions=local_mean_range(on_z, exact),
        z=np.column_stack([rows[name] - sample.mean(name) for name in curved]),
        x=_centred(x, rows),
        labels=x.labels,
        controls=_centred(controls, rows),
        outcome=rows[sample.layout.outcome] - sample.mean(sample.layout.outcome),
    )
    fit = estimate(sample, variables, alphas, separate=separate, measure=measure)

    expansion = kernel_expansion(variables.functions.features, fit.curve, plan)
    domain, widths, terms = kernel_domain(sample, z), {**z.bandwidths, **w.bandwidths}, x + controls
    tuning = f"{method}, {measure} measure, alpha {fit.curve_alpha:.3g} for φ"
    diagnostics = Diagnostics(
        terms.size + SMALLEST_CURVE,
        curve=expansion.across(domain),
        warnings=fit.warnings,
    )
    about = check_and_report(
        "Partially linear instrumental variables",
        sample,
        diagnostics,
        ("Method", tuning if separate else f"{tuning} and {alphas.linear:.3g} for β"),
        describe_bandwidths(shape, widths),
        notes=[BIAS_NOTE],
        covariance=covariance_label(sample),
    )
    domain = domain.with_sources(sample)
    return PartiallyLinearResult(
        nobs=sample.nobs,
        bandwidth=widths,
        alpha=None if separate else alphas.linear,
        curve_alpha=fit.curve_alpha,
        _about=about,
        _domain=domain,
        _averages=SampleAverages.of(sample, domain, expansion.features),
        _expansion=expansion,
        _coefficients=control_table(sample, terms, *fit.coefficients),
        _cross=terms.in_units(fit.cross.T).T,
        _controls=terms,
        _layout=sample.layout,
        _lines=straight_lines(sample).along(curved),
        _path=fit.path,
    )


def _linear_products(model: Model, linear: tuple[str, ...]) -> list[str]:
    """Return the bracket's products that are linear terms, or have one as a factor."""
    terms = parse(model).roles[1] if isinstance(model, str) else ()
    factors = ([factor.expr for factor in term.factors] for term in terms)
    return [":".join(own) for own in factors if {":".join(own), *own} & set(linear)]


def _read_alphas(
    sample: Sample, alpha: float | None, curve_alpha: float | None, separate: bool
) -> Alphas:
    if separate and alpha is not None and curve_alpha is not None:
        raise FastIVError("With method='separate' only φ is regularised: give curve_alpha alone.")
    given = None if alpha is None else positive("alpha", alpha)
    for_curve = given if curve_alpha is None else positive("curve_alpha", curve_alpha)
    return Alphas(given or undersmoothing_alpha(sample.nobs), for_curve)


def _centred(terms: Linear, rows: Block) -> Floats:
    if not terms.size:
        return np.empty((len(rows), 0))
    return terms.design.dot(rows, np.eye(terms.size)) - terms.means


def _curved_regressors(regressors: tuple[str, ...], linear: tuple[str, ...]) -> list[str]:
    for name in linear:
        if name not in regressors:
            raise unknown_name(name, regressors, "regressor in the bracket named")
    curved = [name for name in regressors if name not in linear]
    if not linear or not curved:
        raise FastIVError(
            "linear must name some of the bracket's regressors, and leave some for φ."
        )
    return curved


def _product_kernels(
    sample: Sample, rows: Block, curved: list[str], *, kernel: Kernel, bandwidth: Bandwidth
) -> tuple[Product, Product]:
    """Return the kernels for the instruments and for φ's arguments z.

    A variable that is among both gets φ's bandwidth.
    """
    layout, wide = sample.layout, partial(_wide_rule, sample)
    given = given_bandwidths(sample, bandwidth, [*curved, *layout.instruments])
    w = product_kernel(sample, kernel, layout.instruments, given, wide)
    z = product_kernel(sample, kernel, curved, given, partial(rule_of_thumb, sample))
    if wants_cv(bandwidth):
        outcome = rows[layout.outcome] - sample.mean(layout.outcome)
        w, z = cross_validated(w, rows, outcome), cross_validated(z, rows, outcome)
    widths = {**w.bandwidths, **z.bandwidths}
    return product_kernel(sample, kernel, layout.instruments, widths, wide), z


def _wide_rule(sample: Sample, name: str, dimensions: int) -> float:
    """Return the instruments' default bandwidth, which is about twice Silverman's.

    Silverman's rule undersmooths here: confidence intervals then cover about 70% of the time.
    """
    return 2 * standard_deviation(sample, name) * sample.nobs ** (-1 / (dimensions + 4))
