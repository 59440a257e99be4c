"""The regularised solution of E[y | w] = E[g(x) | w], with kernel smoothers for both sides."""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ..._checks import choice, integer, positive
from ..._config import entry_point
from ..._errors import FastIVError, IdentificationError
from ..._types import Cluster, Data, Floats, Seed
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bands import Draws, Multiplier
from ...inference.checks import Diagnostics
from ...moments.controls import SMALLEST_CURVE, control_moments
from ...moments.scores import covariance_label
from ...results.door import check_and_report
from ...results.function import Expansion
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
from ...smoothing.rules_of_thumb import rule_of_thumb
from ...smoothing.smoother import Smoother, check_exact, sums_for
from ...solvers.regularisation import (
    MOST_ITERATIONS,
    Path,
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
)
from ._kernel_system import Netting, System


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
    cluster: Cluster = None,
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
    rows = sample.rows("kernel_iv")
    controls, gram = control_moments(sample)
    on_x, on_w = _smoothers(sample, rows, shape, bandwidth, degree, exact)
    netting = Netting.of(sample, controls, gram)
    system = System.of(
        sample,
        rows,
        netting,
        on_x=on_x,
        on_w=on_w,
        order=penalty_order,
        exact=exact,
        stepping=stepping,
    )

    if stepping:
        solver = _landweber(system, iterations, on_x.weights)
    else:
        solver = _tikhonov(system, alpha, iterations or 1, penalty_order)
    if not np.isfinite(solver.inverse).all() or np.abs(solver.inverse).max() > 1e30:
        raise FastIVError(
            "The solution diverges. Use fewer iterations, a larger alpha, or degree=0."
        )
    fit = system.solve(solver.inverse, from_regression=stepping)

    features = system.reduced.features
    widths = {**on_x.sums.product.bandwidths, **on_w.sums.product.bandwidths}
    bootstrap = Multiplier.single(plan, features, fit.curve_covariance, common_units=True)
    expansion = Expansion(features, fit.curve, fit.curve_covariance, bootstrap)
    domain = kernel_domain(sample, on_x.sums.product)
    about = check_and_report(
        "Kernel instrumental variables",
        sample,
        Diagnostics(controls.size + SMALLEST_CURVE, curve=expansion.across(domain)),
        ("Method", solver.describe()),
        ("Penalty", f"on derivative {penalty_order}" if penalty_order else ""),
        ("Smoothers", f"local {'linear' if degree else 'constant'}"),
        describe_bandwidths(shape, widths),
        ("Covariance", covariance_label(sample)),
        notes=[BIAS_NOTE],
    )
    return KernelResult(
        nobs=sample.nobs,
        bandwidth=widths,
        alpha=solver.alpha,
        iterations=solver.iterations,
        _about=about,
        _domain=domain,
        _expansion=expansion,
        _coefficients=control_table(sample, controls, fit.gamma, fit.gamma_covariance),
        _controls=controls,
        _layout=sample.layout,
        _path=solver.path,
    )


class _Solver(NamedTuple):
    inverse: Floats  # a regularised inverse of T*T
    iterations: int
    alpha: float | None  # None for Landweber
    path: Path | None  # how the tuning was chosen, unless it was given

    def describe(self) -> str:
        if self.alpha is None:
            text = f"Landweber, {self.iterations:,} iterations"
        else:
            text = f"Tikhonov, alpha {self.alpha:.3g}, {self.iterations} iteration(s)"
        return f"{text}, chosen from the data" if self.path else text


def _landweber(system: System, iterations: int | None, weights: Floats) -> _Solver:
    operator, target = system.equations
    path = None
    if iterations is None:
        fewest = fewest_iterations(system.strength(weights), system.sample.nobs)
        fitted, observed = system.net(system.reduced.on_w)
        path = choose_stop(operator, target, system.regression, fitted, observed, fewest)
        iterations = int(path.chosen)
    return _Solver(landweber(operator, iterations), iterations, None, path)


def _tikhonov(system: System, alpha: float | None, iterations: int, order: int) -> _Solver:
    operator, target = system.equations
    path = None
    if alpha is None:
        root = system.reduced.on_x
        if order:  # the equations are then moments, which take the dual norm
            root = whiten(root.T @ root + system.penalty).T
        candidates = alpha_grid(system.sample.nobs, order)
        path = choose_alpha(operator, system.penalty, target, root, candidates)
        alpha = path.chosen
    alpha = positive("alpha", alpha)
    inverse = tikhonov(operator, system.penalty, alpha, iterations, np.eye(len(target)))
    return _Solver(inverse, iterations, alpha, path)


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
