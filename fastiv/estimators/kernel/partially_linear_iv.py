"""A linear part and an unknown function, both of which may be endogenous."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ..._checks import choice, names, positive
from ..._config import entry_point
from ..._errors import FastIVError, unknown_name
from ..._types import Cluster, Data, Seed
from ...bases.linear_terms import linear_terms
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bands import Draws, Multiplier
from ...inference.checks import Diagnostics
from ...moments.controls import SMALLEST_CURVE, screened_controls
from ...moments.scores import (
    covariance_label,
    dense_design,
    dense_scores,
    residual_covariance,
)
from ...results.door import check_and_report
from ...results.function import Expansion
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
from ...smoothing.product_kernel import Product
from ...smoothing.reduced_operator import smoother_range
from ...smoothing.rules_of_thumb import rule_of_thumb
from ...smoothing.smoothed_functions import Smoothed
from ...smoothing.smoother import Smoother, check_exact, sums_for
from ._kernel_result import (
    BIAS_NOTE,
    KernelResult,
    describe_bandwidths,
    kernel_domain,
)
from ._partially_linear_system import Measure, System, emphasis_under


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartiallyLinearResult(KernelResult):
    """β in `params` and φ as the curve, whose Tikhonov weight is `curve_alpha`."""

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
    draws: int = 999,
    rng: Seed = None,
) -> PartiallyLinearResult:
    """Estimate y = x′β + φ(z) + c′γ + u, E[u | w] = 0, with β at the parametric rate.

    Parameters
    ----------
    model, data, weights, cluster, draws, rng
        As for `sieve_iv`, with the data in memory.
    linear : str or sequence of str
        x: those of the bracket's regressors that enter linearly. The rest are z.
    method : "general" or "separate"
        "separate" is valid only if E[x | w] is uncorrelated with every E[φ(z) | w].
    measure : "density", "normal", "uniform" or "efficient"
        τ, which weights the instruments' values. "efficient" takes two steps, and accounts for
        heteroscedasticity.
    alpha : float, optional
        Tikhonov's weight in the estimate of β; by default 0.1 / n.
    curve_alpha : float, optional
        The weight in (6.1), for φ. By default `alpha` if that is given, and otherwise chosen as in
        `kernel_iv`, since the weight that suits β leaves φ very rough.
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
    sample = read_sample(model, data, weights, cluster, in_memory="partially_linear_iv")
    require_bracket(sample)
    check_exact(sample.nobs, exact)
    layout, linear = sample.layout, names("linear", linear)
    curved = _curved_regressors(layout.regressors, linear)
    if separate and alpha is not None and curve_alpha is not None:
        raise FastIVError("With method='separate' only φ is regularised: give curve_alpha alone.")
    curve_alpha = alpha if curve_alpha is None else positive("curve_alpha", curve_alpha)
    alpha = positive("alpha", 0.1 / sample.nobs if alpha is None else alpha)
    rows = sample.rows("partially_linear_iv")
    outcome = rows[layout.outcome] - sample.mean(layout.outcome)
    x = linear_terms(sample, linear)
    terms = x + screened_controls(sample)
    centred = terms.design.dot(rows, np.eye(terms.size)) - terms.means

    w, z = _product_kernels(sample, rows, curved, kernel=shape, bandwidth=bandwidth)
    on_w, on_z = (Smoother.of(sums_for(product, rows.columns, exact), rows) for product in (w, z))
    functions, sources = smoother_range(on_z, exact)
    system = System.of(
        on_w, on_z.adjoint(functions), centred[:, : x.size], centred[:, x.size :], outcome
    )

    emphasis = emphasis_under(on_w, rows, measure)
    solve = partial(system.separate, rows, measure) if separate else partial(system.general, alpha)
    beta, of_beta = solve(emphasis)
    if measure == "efficient":
        variance = on_w(system.complete(curve_alpha, emphasis, beta, of_beta)[1] ** 2)
        emphasis = 1 / np.maximum(variance / (variance.mean() or 1), 0.1)
        beta, of_beta = solve(emphasis)
    coefficients, _, scores, path = system.complete(curve_alpha, emphasis, beta, of_beta)
    curve_alpha = path.chosen if path else curve_alpha
    scored = dense_scores(rows, scores)
    covariance = residual_covariance(
        sample, scored, (dense_design(scores.shape[1]), np.ones(len(rows)))
    )

    size, features = functions.shape[1], Smoothed.of(on_z, sources)
    curve = np.append(coefficients[:size], sample.mean(layout.outcome))
    spread = np.pad(covariance[:size, :size], (0, 1))
    bootstrap = Multiplier.single(plan, features, spread, common_units=True)
    expansion, domain = Expansion(features, curve, spread, bootstrap), kernel_domain(sample, z)
    widths = {**z.bandwidths, **w.bandwidths}
    tuning = f"{method}, {measure} measure, alpha {curve_alpha:.3g} for φ"
    if not separate:
        tuning += f" and {alpha:.3g} for β"
    about = check_and_report(
        "Partially linear instrumental variables",
        sample,
        Diagnostics(terms.size + SMALLEST_CURVE, curve=expansion.across(domain)),
        ("Method", tuning),
        describe_bandwidths(shape, widths),
        ("Covariance", covariance_label(sample)),
        notes=[BIAS_NOTE],
    )
    return PartiallyLinearResult(
        curve_alpha=curve_alpha,
        _path=path,
        nobs=sample.nobs,
        bandwidth=widths,
        alpha=None if separate else alpha,
        _about=about,
        _domain=domain,
        _expansion=expansion,
        _coefficients=control_table(sample, terms, coefficients, covariance),
        _controls=terms,
        _layout=layout,
    )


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
    """For the instruments and for φ's arguments. A variable among both has φ's bandwidth."""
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
    """Silverman's rule undersmooths here, and intervals then cover about 70% of the time."""
    return 2 * standard_deviation(sample, name) * sample.nobs ** (-1 / (dimensions + 4))
