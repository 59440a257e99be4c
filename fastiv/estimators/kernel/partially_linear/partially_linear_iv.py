"""A linear part and an unknown function, both of which may be endogenous."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ...._checks import choice, integer, names, positive
from ...._config import entry_point
from ...._errors import FastIVError, unknown_name
from ...._types import Cluster, Data, Floats, PanelColumns, Seed
from ....bases.linear_terms import Linear, linear_terms
from ....formulas.reading import Model, read_curve, require_bracket
from ....formulas.syntax.parsing import parse
from ....inference.bootstrap.multiplier import Draws
from ....moments.controls import screened_controls
from ....results.bias_allowance import Allowance
from ....rows.blocks import Block
from ....rows.sample import Sample
from ....smoothing.bandwidths import Bandwidth
from ....smoothing.kernel_functions import kernel_named
from ....smoothing.kernel_sums import check_exact, sums_for
from ....smoothing.ranges import local_mean_range
from ....smoothing.smoother import Smoother
from .._regularisation import undersmoothing_alpha
from ._bandwidths import product_kernels
from ._curve_basis import CurveBasis
from ._equations import LinearVariables, Variables
from ._fit import Tuning, estimate
from ._measures import CurveMeasure, Measure, read_measures, ridge_weights
from ._report import bias_allowance, describe_method, describe_penalty, with_curve, without_curve


@entry_point
def partially_linear_iv(
    model: Model,
    data: Data | None = None,
    *,
    linear: str | Sequence[str],
    method: Literal["general", "separate"] = "general",
    measure: Measure = "density",
    curve_measure: CurveMeasure = "density",
    alpha: float | None = None,
    iterations: int | None = None,
    curve_alpha: float | None = None,
    penalise_line: bool = True,
    bandwidth: Bandwidth = None,
    kernel: str = "gaussian",
    exact: bool = False,
    include_bias: bool = True,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> Any:
    """Estimate y = x′β + φ(z) + c′γ + u, E[u | w] = 0, with β at the parametric rate.

    Parameters
    ----------
    model, data, weights, cluster, panel, draws, rng
        As for `sieve_iv`, with one outcome, no absorbed fixed effects, and the data in memory.
    linear : str or sequence of str
        x: those of the bracket's regressors that enter linearly. The rest are z. If there are
        none, φ is a constant, and both methods are (3.3) with the variance of Corollary 3.1.
    method : "general" or "separate"
        "general" estimates β jointly with a regularised φ, by (4.10). "separate" is the U-statistic
        (3.3), which needs no φ. It is valid only if E[x | w] is uncorrelated with every
        E[φ(z) | w].
    measure : "density", "normal", "multivariate-normal", "uniform", "efficient" or callable
        τ, which weights the instruments' values. Only "multivariate-normal" has their correlations.
        "efficient" takes two steps, and accounts for heteroscedasticity. A function is a density,
        up to a factor, with one array argument for each instrument.
    curve_measure : "density", "normal", "uniform" or callable
        π, under which φ's size is penalised. A function has an argument for each z.
    alpha : float, optional
        The Tikhonov regularisation parameter in the estimates of β and γ; by default 0.1 / n.
    iterations : int, optional
        In place of `alpha`, a number of Landweber's steps. About 2 / α regularise as much.
    curve_alpha : float, optional
        The Tikhonov regularisation parameter for φ, in (6.1). By default it is `alpha` if that is
        given. Otherwise it is chosen as in `kernel_iv`, since the value that suits β leaves φ very
        rough.
    penalise_line : bool
        If False, φ's linear part in each z is free, and only its nonlinear part is shrunk.
    bandwidth : float, dict or "cv", optional
        In the variables' units. By default each of q instruments has 2 n^(−1/(q + 4)) standard
        deviations, and z has Silverman's rule. "cv" scales those by cross-validation.
    kernel, exact, include_bias
        As for `kernel_iv`.

    Returns
    -------
    PartiallyLinearResult
        β and γ are in `params`, and the curve is φ with the linear terms at their means. With no z
        the result is a `ParameterResult`, which has the intercept too.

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
    read_measures(measure, curve_measure)
    choice("penalise_line", penalise_line, True, False)
    choice("include_bias", include_bias, True, False)
    shape, plan = kernel_named(kernel), Draws.of(draws, rng)
    linear = names("linear", linear)
    whole = _linear_products(model, linear)
    sample = read_curve(
        model, data, weights, cluster, panel, whole=whole, in_memory="partially_linear_iv"
    )
    require_bracket(sample)
    check_exact(sample.nobs, exact)
    curved = _curved_regressors(sample.layout.regressors, linear)
    tuning = _read_tuning(sample, alpha, iterations, curve_alpha, separate=separate)

    rows, x = sample.rows("partially_linear_iv"), linear_terms(sample, linear)
    controls = screened_controls(sample)
    w, z = product_kernels(sample, rows, curved, kernel=shape, bandwidth=bandwidth)
    given = LinearVariables(
        on_w=Smoother.of(sums_for(w, rows.columns, exact), rows),
        x=_centred(x, rows),
        labels=x.labels,
        controls=_centred(controls, rows),
        outcome=rows[sample.layout.outcome] - sample.mean(sample.layout.outcome),
    )
    if not curved:
        is_tuned = any(own is not None for own in (alpha, iterations, curve_alpha))
        if is_tuned or curve_measure != "density" or not penalise_line:
            raise FastIVError(
                "With every regressor linear there is no φ to regularise. Leave out alpha, "
                "iterations, curve_alpha, curve_measure and penalise_line."
            )
        return without_curve(sample, given, x + controls, measure)

    on_z = Smoother.of(sums_for(z, rows.columns, exact), rows)
    has_line = [name for name in curved if name not in sample.layout.levels and not penalise_line]
    basis = CurveBasis.of(
        on_z,
        rows,
        local_mean_range(on_z, exact),
        ridge_weights=ridge_weights(on_z, rows, curve_measure),
        free_lines={name: sample.mean(name) for name in has_line},
    )
    trends = np.column_stack([rows[name] - sample.mean(name) for name in curved])
    variables = Variables(**vars(given), functions=basis, z=trends)
    fit = estimate(sample, variables, tuning, separate=separate, measure=measure)

    allowance, beta_error = Allowance(sample), None
    if include_bias:
        allowance, beta_error = bias_allowance(sample, variables, fit, controls, curved)
    facts = (
        ("Method", describe_method(fit, tuning, separate=separate, measure=measure)),
        ("Penalty", describe_penalty(curve_measure, has_free_line=bool(has_line))),
    )
    result = with_curve(
        sample,
        fit,
        allowance,
        facts,
        terms=x + controls,
        features=basis.features,
        kernels=(w, z),
        draws=plan,
    )
    for_beta = None if separate or iterations else tuning.alpha
    result = replace(result, alpha=for_beta, iterations=iterations)
    return allowance.applied_to(result, plan, beta_error)


def _linear_products(model: Model, linear: tuple[str, ...]) -> list[str]:
    """Return the bracket's products that are linear terms, or have one as a factor."""
    terms = parse(model).roles[1] if isinstance(model, str) else ()
    factors = ([factor.expr for factor in term.factors] for term in terms)
    return [":".join(own) for own in factors if {":".join(own), *own} & set(linear)]


def _read_tuning(
    sample: Sample,
    alpha: float | None,
    iterations: int | None,
    curve_alpha: float | None,
    *,
    separate: bool,
) -> Tuning:
    if separate and (iterations is not None or (alpha is not None and curve_alpha is not None)):
        raise FastIVError("With method='separate' only φ is regularised: give curve_alpha alone.")
    if iterations is not None and alpha is not None:
        raise FastIVError("Give either alpha, for Tikhonov's method, or Landweber's iterations.")
    steps = None if iterations is None else integer("iterations", iterations, 1, 10**9)
    given = None if alpha is None else positive("alpha", alpha)
    for_curve = given if curve_alpha is None else positive("curve_alpha", curve_alpha)
    return Tuning(given or undersmoothing_alpha(sample.nobs), steps, for_curve)


def _centred(terms: Linear, rows: Block) -> Floats:
    if not terms.size:
        return np.empty((len(rows), 0))
    return terms.design.dot(rows, np.eye(terms.size)) - terms.means


def _curved_regressors(regressors: tuple[str, ...], linear: tuple[str, ...]) -> list[str]:
    for name in linear:
        if name not in regressors:
            raise unknown_name(name, regressors, "regressor in the bracket named")
    if not linear:
        raise FastIVError("linear must name some of the bracket's regressors.")
    return [name for name in regressors if name not in linear]
