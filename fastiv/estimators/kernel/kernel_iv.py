"""The regularised solution of E[y | w] = E[g(x) | w], with kernel smoothers on w and on x."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from ..._checks import choice, integer
from ..._config import entry_point
from ..._errors import FastIVError, IdentificationError
from ..._types import Cluster, Data, PanelColumns, Seed
from ...diagnostics.checks import Diagnostics
from ...diagnostics.first_stage import FirstStage, measured_stage
from ...diagnostics.straight_lines import straight_lines
from ...formulas.reading import Model, read_curve, require_bracket
from ...inference.bootstrap.multiplier import Draws
from ...moments.controls import SMALLEST_CURVE, control_moments
from ...moments.scores import covariance_label
from ...results.bias_allowance import Allowance
from ...results.reporting import check_and_report
from ...results.sample_averages import SampleAverages
from ...results.sieve_fit import control_table
from ...rows.blocks import Block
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
from ...smoothing.reduced_operator import Smoothers
from ...smoothing.rules_of_thumb import bridging_rule
from ...smoothing.smoother import Smoother
from ._kernel_methods import Landweber, Tikhonov, read_method
from ._kernel_result import (
    KernelResult,
    bias_notes,
    describe_bandwidths,
    kernel_domain,
    kernel_expansion,
)
from ._partialling import Partialling

START_NOTE = "Weakly identified components of g stay at the ordinary regression."


@entry_point
def kernel_iv(
    model: Model,
    data: Data | None = None,
    *,
    method: Literal["landweber", "tikhonov"] = "landweber",
    alpha: float | None = None,
    iterations: int | None = None,
    penalty_order: int = 0,
    bandwidth: Bandwidth = None,
    kernel: str = "gaussian",
    degree: int | None = None,
    operator: Literal["smoother", "density"] = "smoother",
    exact: bool = False,
    include_bias: bool = True,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> KernelResult:
    """Estimate g in y = g(x) + c′γ + u by kernel smoothing and regularisation.

    It solves ``T*T g = T*r``. ``T`` is the kernel regression on w, ``T*`` is that on x, and
    ``r = T y`` for the centred outcome.

    Parameters
    ----------
    model, data, weights, cluster, panel, draws, rng
        As for `sieve_iv`, with one outcome, no absorbed fixed effects, and the data in memory.
    method : "landweber" or "tikhonov"
        The regularisation: Landweber's iteration ``g ← g + ½ T*(r − T g)``, stopped early, or
        Tikhonov's solution ``g = (α + T*T)⁻¹ T*r``.
    alpha : float, optional
        The Tikhonov regularisation parameter; by default the rule of Darolles, Fan, Florens and
        Renault (2011). With ``penalty_order=0`` that is kept within limits that the instruments'
        strength sets.
    iterations : int, optional
        The number of Landweber's steps from the ordinary regression. By default it is the k that
        minimises k‖r − T gₖ‖², among those that remove the regression's bias in g's linear trend.
        For Tikhonov, how often the solution is iterated; by default once.
    penalty_order : int
        For Tikhonov: 0 penalises the size of g, and 1 or 2 that of a derivative.
    bandwidth : float, dict or "cv", optional
        In the variables' units. By default Silverman's rule, widened to bridge gaps and thin tails,
        and exact matching for a variable with at most ten values. "cv" scales that rule by
        leave-one-out cross-validation.
    kernel : str
        "gaussian", "epanechnikov", "biweight", "triweight", or of fourth order "gaussian4" and
        "biweight4".
    degree : 0 or 1, optional
        Local constant or local linear smoothers. By default linear for Landweber with a kernel
        of second order, and otherwise constant.
    operator : "smoother" or "density"
        "smoother" averages a function's values at the rows, as in (3.14). "density" integrates it
        against a kernel estimate of the conditional density, as in (3.9) to (3.11). That is local
        constant, and adds bias near the ends.
    exact : bool
        Sum the kernel over all pairs of rows, with no interpolation. It allows up to 50,000 rows,
        and the result then keeps them.
    include_bias : bool
        Whether the curve's bands and functionals allow for the bias from smoothing and
        regularisation, which `smooth_iv`'s posterior measures. The estimate is the same.

    Returns
    -------
    KernelResult
        The curve g, with γ in `params` and the tuning that was used.

    References
    ----------
    Florens (2010), §3, equation (3.15).

    Examples
    --------
    >>> data = fi.simulate.benchmark(50_000, rng=0).data  # g(x) = sin 4x
    >>> fi.kernel_iv("y ~ [x ~ w]", data).curve([0.13, 0.39]).round(1)
    array([0.5, 1. ])
    """
    solver = read_method(method, alpha=alpha, iterations=iterations, penalty_order=penalty_order)
    shape, plan = kernel_named(kernel), Draws.of(draws, rng)
    by_density = choice("operator", operator, "smoother", "density") == "density"
    degree = _read_degree(degree, shape, solver, by_density=by_density)
    choice("include_bias", include_bias, True, False)
    sample = read_curve(model, data, weights, cluster, panel, in_memory="kernel_iv")
    require_bracket(sample)
    check_exact(sample.nobs, exact)

    controls, gram = control_moments(sample)
    stage = measured_stage(sample) if sample.layout.endogenous and sample.layout.excluded else None
    smoothers = _smoothers(sample, shape, stage, bandwidth=bandwidth, degree=degree, exact=exact)
    if by_density:
        smoothers = smoothers.with_densities()
    solution = solver.solve(sample, Partialling.of(sample, controls, gram), smoothers, exact)

    expansion = kernel_expansion(solution.fit.features, solution.fit.curve, plan)
    domain = kernel_domain(sample, smoothers.on_x.sums.product)
    allowance = Allowance.of(sample, controls) if include_bias else Allowance(sample)
    diagnostics = Diagnostics(
        controls.size + SMALLEST_CURVE,
        stage,
        curve=expansion.across(domain),
        warnings=(allowance.warning,),
    )
    about = check_and_report(
        "Kernel instrumental variables",
        sample,
        diagnostics,
        ("Method", solution.describe()),
        ("Penalty", f"on derivative {penalty_order}" if penalty_order else ""),
        ("Smoothers", "local linear" if degree else "local constant"),
        ("Operators", "from the estimated densities" if by_density else ""),
        describe_bandwidths(shape, smoothers.bandwidths),
        notes=[*bias_notes(allowance), *([START_NOTE] if method == "landweber" else [])],
        covariance=covariance_label(sample),
    )
    domain = domain.with_sources(sample)
    result = KernelResult(
        nobs=sample.nobs,
        bandwidth=smoothers.bandwidths,
        alpha=solution.alpha,
        iterations=solution.iterations,
        _about=about,
        _domain=domain,
        _averages=SampleAverages.of(sample, domain, expansion.features),
        _expansion=expansion,
        _coefficients=control_table(sample, controls, *solution.fit.gamma),
        _cross=controls.in_units(solution.fit.cross.T).T,
        _controls=controls,
        _layout=sample.layout,
        _lines=straight_lines(sample),
        _path=solution.path,
    )
    return allowance.applied_to(result, plan)


def _read_degree(
    degree: int | None, kernel: Kernel, solver: Landweber | Tikhonov, *, by_density: bool
) -> int:
    if by_density and (degree or kernel.order > 2):
        raise FastIVError("operator='density' is local constant, with a kernel of second order.")
    if degree is None:
        return 0 if by_density else solver.default_degree(kernel)
    if integer("degree", degree, 0, 1) and kernel.order > 2:
        raise FastIVError("A kernel of fourth order needs degree=0.")
    return int(degree)


def _smoothers(
    sample: Sample,
    kernel: Kernel,
    stage: FirstStage | None,
    *,
    bandwidth: Bandwidth,
    degree: int,
    exact: bool,
) -> Smoothers:
    """Choose the bandwidths, and build the smoothers on x and on w.

    An exogenous regressor has the same bandwidth in both.
    """
    layout, rows, rule = sample.layout, sample.rows("kernel_iv"), partial(bridging_rule, sample)
    given = given_bandwidths(sample, bandwidth, layout.regressors + layout.instruments)
    w = product_kernel(sample, kernel, layout.instruments, given, rule)
    if wants_cv(bandwidth):
        w = cross_validated(w, rows, rows[layout.outcome], degree)
    x_rule = partial(rule, rows=_effective_sample_size(sample, stage))
    x = product_kernel(sample, kernel, layout.regressors, {**w.bandwidths, **given}, x_rule)
    _check_enough_values(rows, x, w)
    on_w = Smoother.of(sums_for(w, rows.columns, exact), rows, degree)
    if wants_cv(bandwidth):
        reduced_form = on_w(rows[layout.outcome] - sample.mean(layout.outcome))
        found = cross_validated(x, rows, reduced_form, degree).bandwidths
        x = replace(x, bandwidths={name: w.bandwidths.get(name, found[name]) for name in found})
    on_x = Smoother.of(sums_for(x, rows.columns, exact), rows, degree)
    return Smoothers(on_x, on_w, rows)


def _effective_sample_size(sample: Sample, stage: FirstStage | None) -> float:
    """Return the effective sample size for choosing the regressors' bandwidths.

    Where the instruments explain less than a third of a regressor, it is twice the concentration
    parameter, and g is smoothed more.
    """
    if stage is None:
        return sample.nobs
    concentration = min(stage.classical.values()) * stage.instruments[-1].shape[1]
    return min(sample.nobs, max(2 * concentration, 30))


def _check_enough_values(rows: Block, x: Product, w: Product) -> None:
    if w.smooth or not x.smooth:
        return
    if np.prod([len(np.unique(rows[name])) for name in w.bandwidths]) < 3:
        raise IdentificationError(
            f"{', '.join(w.bandwidths)} takes two values, too few to determine a curve in "
            f"{', '.join(x.smooth)}. See linear_iv, discrete_iv and misspecification_bounds."
        )
