"""The regularised solution of E[y | w] = E[g(x) | w], with kernel smoothers for both sides."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from ..._checks import choice, integer, positive
from ..._config import entry_point
from ..._errors import FastIVError, IdentificationError
from ..._types import Data, Seed
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bands import Draws, Multiplier
from ...moments.scores import covariance_label, warn_of_few_clusters
from ...results.function import Expansion
from ...results.report import About
from ...results.sieve_fit import control_table
from ...rows.blocks import Block
from ...rows.sample import Sample
from ...smoothing.bandwidths import Bandwidth, cross_validated, given_bandwidths, wants_cv
from ...smoothing.kernel_functions import Kernel, kernel_named
from ...smoothing.rules_of_thumb import rule_of_thumb
from ...smoothing.smoother import Smoother, check_exact, sums_for
from ...solvers.regularisation import (
    MOST_ITERATIONS,
    alpha_grid,
    choose_alpha,
    choose_stop,
    fewest_iterations,
    landweber,
    tikhonov,
)
from ...solvers.whitening import whiten
from ._kernel_result import (
    BIAS_NOTE,
    KernelResult,
    describe_bandwidths,
    kernel_domain,
    product_kernel,
    screened_controls,
)
from ._kernel_system import System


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
    exact: bool = False,
    weights: str | None = None,
    cluster: str | None = None,
    draws: int = 999,
    rng: Seed = None,
) -> KernelResult:
    """Estimate g in y = g(x) + c′γ + u by solving T*T g = T*r with regularisation.

    T smooths on w, T* smooths on x, and r = T y for the centred outcome.

    Parameters
    ----------
    model, data, weights, cluster, draws, rng
        As for `sieve_iv`, with the data in memory.
    method : "landweber" or "tikhonov"
    alpha : float, optional
        Tikhonov's weight; by default the rule of Darolles, Fan, Florens and Renault (2011).
    iterations : int, optional
        Landweber's steps from the ordinary regression, by default the k that minimises
        k‖r − Tg_k‖² once the regression's bias in the trend is gone. For Tikhonov, how often it
        is iterated; by default once.
    penalty_order : int
        For Tikhonov: 0 penalises the size of g, and 1 or 2 that of a derivative.
    bandwidth : float, dict or "cv", optional
        In the variables' units. By default Silverman's rule, and exact matching for a variable
        with at most ten values.
    kernel : str
        "gaussian", "epanechnikov", "biweight", "triweight", or of fourth order "gaussian4" and
        "biweight4".
    degree : 0 or 1, optional
        Local constant or local linear smoothers. By default linear for Landweber with a kernel
        of second order, and otherwise constant.
    exact : bool
        Sum over all pairs of rows, of which there may be 50,000. The result then keeps them.

    Returns
    -------
    KernelResult

    References
    ----------
    Florens (2010), §3, equation (3.15).

    Examples
    --------
    >>> data = fi.simulate.benchmark(50_000, rng=0).data  # g(x) = sin 4x
    >>> fi.kernel_iv("y ~ [x ~ w]", data).curve([0.13, 0.39]).round(1)
    array([0.5, 1. ])
    """
    stepping = choice("method", method, "landweber", "tikhonov") == "landweber"
    integer("penalty_order", penalty_order, 0, 2)
    if stepping and (alpha is not None or penalty_order):
        raise FastIVError("alpha and penalty_order belong to method='tikhonov'.")
    if iterations is not None:
        integer("iterations", iterations, 1, MOST_ITERATIONS if stepping else 100)
    shape, plan = kernel_named(kernel), Draws.of(draws, rng)
    degree = (
        int(stepping and shape.order == 2) if degree is None else integer("degree", degree, 0, 1)
    )
    if degree and shape.order > 2:
        raise FastIVError("A kernel of fourth order needs degree=0.")
    sample = read_sample(model, data, weights, cluster, in_memory="kernel_iv")
    require_bracket(sample)
    check_exact(sample.nobs, exact)
    rows, (controls, gram) = sample.rows("kernel_iv"), screened_controls(sample)
    on_x, on_w = _smoothers(sample, rows, shape, bandwidth, degree, exact)
    system = System.of(sample, rows, on_x, on_w, controls, gram, penalty_order, exact, stepping)
    reduced, constant, penalty = system.reduced, system.constant, system.penalty
    (operator, target), path = system.net(reduced.operator), None

    if stepping:
        start = reduced.regression @ system.net_outcome
        if iterations is None:
            fewest = fewest_iterations(system.strength(on_x.weights), sample.nobs)
            path = choose_stop(operator, target, start, *system.net(reduced.on_w), fewest)
        iterations = int(path.chosen) if path else iterations
        inverse = landweber(operator, iterations or 1)
    else:
        if alpha is None:
            root = reduced.on_x
            if penalty_order:  # the equations are then moments, which take the dual norm
                root = whiten(root.T @ root + penalty).T
            path = choose_alpha(
                operator, penalty, target, root, alpha_grid(sample.nobs, penalty_order)
            )
        alpha, iterations = positive("alpha", path.chosen if path else alpha), iterations or 1
        start, inverse = (
            0 * target,
            tikhonov(operator, penalty, alpha, iterations, np.eye(len(target))),
        )
    if not np.isfinite(inverse).all() or np.abs(inverse).max() > 1e30:
        raise FastIVError(
            "The solution diverges. Use fewer iterations, a larger alpha, or degree=0."
        )
    curve = start + inverse @ (target - operator @ start)
    gamma, middle, of_curve, of_gamma = system.influences(
        curve, inverse, start if stepping else None
    )
    level = sample.mean(sample.layout.outcome)
    of_level = np.eye(len(middle))[reduced.instruments.size]
    if constant is None:
        curve, of_curve = np.append(curve, level), np.vstack([of_curve, of_level])
    else:
        curve, of_curve = curve + level * constant, of_curve + np.outer(constant, of_level)
    covariance = of_curve @ middle @ of_curve.T
    warn_of_few_clusters(sample, controls.size + 4)

    widths = {**on_x.sums.product.bandwidths, **on_w.sums.product.bandwidths}
    tuning = (
        f"Landweber, {iterations:,} iterations"
        if stepping
        else f"Tikhonov, alpha {alpha:.3g}, {iterations} iteration(s)"
    )
    about = About.fit(
        "Kernel instrumental variables",
        sample,
        ("Method", tuning + ", chosen from the data" * bool(path)),
        ("Penalty", f"on derivative {penalty_order}" if penalty_order else ""),
        ("Smoothers", f"local {'linear' if degree else 'constant'}"),
        describe_bandwidths(shape, widths),
        ("Covariance", covariance_label(sample)),
        notes=[BIAS_NOTE],
    )
    return KernelResult(
        nobs=sample.nobs,
        bandwidth=widths,
        alpha=alpha,
        iterations=iterations,
        _about=about,
        _domain=kernel_domain(sample, on_x.sums.product),
        _expansion=Expansion(
            reduced.features,
            curve,
            covariance,
            Multiplier.single(plan, reduced.features, covariance, common_units=True),
        ),
        _coefficients=control_table(sample, controls, gamma, of_gamma @ middle @ of_gamma.T),
        _controls=controls,
        _layout=sample.layout,
        _path=path,
    )


def _smoothers(
    sample: Sample, rows: Block, kernel: Kernel, bandwidth: Bandwidth, degree: int, exact: bool
) -> tuple[Smoother, Smoother]:
    layout, rule = sample.layout, partial(rule_of_thumb, sample)
    given = given_bandwidths(sample, bandwidth, layout.regressors + layout.instruments)
    w = product_kernel(sample, kernel, layout.instruments, given, rule)
    if wants_cv(bandwidth):
        w = cross_validated(w, rows, rows[layout.outcome], degree)
    # An exogenous regressor has one bandwidth, on both sides.
    x = product_kernel(sample, kernel, layout.regressors, {**w.bandwidths, **given}, rule)
    if (
        x.smooth
        and not w.smooth
        and np.prod([len(np.unique(rows[name])) for name in w.bandwidths]) < 3
    ):
        raise IdentificationError(
            f"{', '.join(layout.instruments)} takes two values, too few to determine a curve in "
            f"{', '.join(x.smooth)}. See linear_iv, discrete_iv and misspecification_bounds."
        )
    on_w = Smoother.of(sums_for(w, rows.columns, exact), rows, degree)
    if wants_cv(bandwidth):
        found = cross_validated(
            x, rows, on_w(rows[layout.outcome] - sample.mean(layout.outcome)), degree
        )
        x = replace(x, bandwidths={n: w.bandwidths.get(n, h) for n, h in found.bandwidths.items()})
    return Smoother.of(sums_for(x, rows.columns, exact), rows, degree), on_w
