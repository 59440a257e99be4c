"""The regularised solution of E[y | w] = E[g(x) | w], with kernel smoothers for both sides."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from .._checks import choice, fits_in_memory, integer, positive
from .._config import entry_point
from .._errors import FastIVError, IdentificationError
from .._types import Data, Floats, Seed
from ..bases.design import Design
from ..bases.families import BSpline, Indicator
from ..bases.sieve import centred_outcome, place_side
from ..data.blocks import Block
from ..data.reading import Model, read_sample, require_bracket
from ..data.sample import Sample
from ..inference.bands import Draws, Multiplier
from ..moments.scores import ONE, covariance_label, warn_of_few_clusters
from ..results.assembly import control_table
from ..results.function import Expansion
from ..results.report import About
from ..smoothing.bandwidths import Bandwidth, cross_validated, given_bandwidths
from ..smoothing.features import Smoothed
from ..smoothing.reduced import Range, Reduced, assemble, can_assemble, restrict
from ..smoothing.rules import rule_of_thumb
from ..smoothing.shapes import Kernel, kernel_named
from ..smoothing.smoother import Smoother, check_exact, sums_for
from ..solvers.regularisation import MOST_ITERATIONS, choose_alpha, choose_stop, landweber, tikhonov
from .kernel_parts import (
    BIAS_NOTE,
    KernelResult,
    describe_bandwidths,
    kernel_domain,
    product_kernel,
    residual_covariance,
    screened_controls,
)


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
        Landweber's steps, by default those that minimise k‖r − Tg_k‖². For Tikhonov, how often it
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
    if stepping and (alpha is not None or penalty_order):
        raise FastIVError("alpha and penalty_order belong to method='tikhonov'.")
    integer("penalty_order", penalty_order, 0, 2)
    if iterations is not None:
        integer("iterations", iterations, 1, MOST_ITERATIONS if stepping else 100)
    shape, plan = kernel_named(kernel), Draws.of(draws, rng)
    degree = int(stepping and shape.order == 2) if degree is None else integer("degree", degree, 0, 1)
    if degree and shape.order > 2:
        raise FastIVError("A kernel of fourth order needs degree=0.")
    sample = read_sample(model, data, weights, cluster, in_memory="kernel_iv")
    require_bracket(sample)
    check_exact(sample.nobs, exact)
    rows, (controls, gram) = sample.rows("kernel_iv"), screened_controls(sample)
    on_x, on_w = _smoothers(sample, rows, shape, bandwidth, degree, exact)
    given = ONE + controls.design + Design.of(centred_outcome(sample))
    # γ is least squares on y − g, so T sees everything net of the controls.
    ols = np.linalg.inv(gram[:-1, :-1])[1:]
    centring = np.vstack([-controls.means, np.eye(controls.size), np.zeros(controls.size)])
    reduced, penalty, constant = _reduce(sample, rows, on_x, on_w, given, centring @ ols, penalty_order, exact)
    size = len(penalty)
    slopes = ols @ np.column_stack([reduced.products[:-1], gram[:-1, -1]])
    operator, smoothed = (
        np.column_stack([m[:, :size], m[:, -1]]) - m[:, size:] @ centring @ slopes
        for m in (reduced.operator, reduced.on_w)
    )
    operator, target, path = operator[:, :-1], operator[:, -1], None

    if stepping:
        if iterations is None:
            path = choose_stop(operator, target, smoothed[:, :-1], smoothed[:, -1])
        iterations = int(path.chosen) if path else iterations
        inverse = landweber(operator, iterations or 1)
    else:
        if alpha is None:
            norm, alphas = _criterion(reduced, penalty, penalty_order, sample.nobs)
            path = choose_alpha(operator, penalty, target, norm, alphas)
        alpha, iterations = positive("alpha", path.chosen if path else alpha), iterations or 1
        inverse = tikhonov(operator, penalty, alpha, iterations, np.eye(size))
    curve = inverse @ target
    if not np.isfinite(inverse).all() or np.abs(inverse).max() > 1e30:
        raise FastIVError("The solution diverges. Use fewer iterations, a larger alpha, or degree=0.")
    gamma = slopes @ np.append(-curve, 1)

    residuals = given.dot(rows, np.eye(given.size)[-1] - centring @ gamma) - reduced.fitted(curve)
    scores = reduced.instruments + ONE + controls.design
    middle = residual_covariance(sample, reduced.rows, scores, residuals)
    of_curve = inverse @ np.hstack([reduced.influence, -reduced.operator[:, size:] @ centring @ ols])
    of_gamma = np.pad(ols, ((0, 0), (reduced.instruments.size, 0))) - slopes[:, :-1] @ of_curve
    level = sample.mean(sample.layout.outcome)
    if constant is None:
        curve, of_curve = np.append(curve, level), np.pad(of_curve, ((0, 1), (0, 0)))
    else:
        curve = curve + level * constant
    covariance = of_curve @ middle @ of_curve.T
    warn_of_few_clusters(sample, controls.size + 4)

    widths = {**on_x.sums.product.bandwidths, **on_w.sums.product.bandwidths}
    tuning = f"Landweber, {iterations:,} iterations" if stepping else f"Tikhonov, alpha {alpha:.3g}, {iterations} iteration(s)"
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
        _expansion=Expansion(reduced.features, curve, covariance, Multiplier.single(plan, reduced.features, covariance)),
        _coefficients=control_table(sample, controls, gamma, of_gamma @ middle @ of_gamma.T),
        _controls=controls,
        _layout=sample.layout,
        _path=path,
    )


def _smoothers(sample: Sample, rows: Block, kernel: Kernel, bandwidth: Bandwidth, degree: int, exact: bool) -> tuple[Smoother, Smoother]:
    layout, rule = sample.layout, partial(rule_of_thumb, sample)
    given = given_bandwidths(sample, bandwidth, layout.regressors + layout.instruments)
    w = product_kernel(sample, kernel, layout.instruments, given, rule)
    if bandwidth == "cv":
        w = cross_validated(w, rows, rows[layout.outcome], degree)
    # An exogenous regressor has one bandwidth, on both sides.
    x = product_kernel(sample, kernel, layout.regressors, {**w.bandwidths, **given}, rule)
    if x.smooth and not w.smooth and np.prod([len(np.unique(rows[name])) for name in w.bandwidths]) < 3:
        raise IdentificationError(
            f"{', '.join(layout.instruments)} takes two values, too few to determine a curve in "
            f"{', '.join(x.smooth)}. See linear_iv, discrete_iv and misspecification_bounds."
        )
    on_w = Smoother.of(sums_for(w, rows.columns, exact), rows, degree)
    if bandwidth == "cv":
        found = cross_validated(x, rows, on_w(rows[layout.outcome] - sample.mean(layout.outcome)), degree)
        x = replace(x, bandwidths={n: w.bandwidths.get(n, h) for n, h in found.bandwidths.items()})
    return Smoother.of(sums_for(x, rows.columns, exact), rows, degree), on_w


def _reduce(
    sample: Sample, rows: Block, on_x: Smoother, on_w: Smoother, given: Design, fit_controls: Floats, order: int, exact: bool
) -> tuple[Reduced, Floats, Floats | None]:
    """The operator, the penalty's matrix, and the constant's coordinates if the functions hold it."""
    if not order and can_assemble(on_x, on_w):
        reduced = assemble(on_x, on_w, rows, given)
        return reduced, np.eye(len(reduced.operator)), None
    fits_in_memory(len(rows) * given.size, "With these variables, the controls", "Use sieve_iv.", 1 << 27)
    extra = given.dot(rows, np.eye(given.size))
    if order:
        widths = on_x.sums.product.bandwidths
        families = {name: BSpline() if width else Indicator() for name, width in widths.items()}
        design = place_side(sample, families, [20 if len(widths) == 1 else 5])[0]
        fits_in_memory(len(rows) * design.size, "The derivative penalty", "Use sieve_iv with a penalty.", 1 << 26)
        values = design.dot(rows, np.eye(design.size))
        return restrict(on_x, on_w, rows, extra, values, design), design.roughness(order), design.constant

    def net(values: Floats) -> Floats:
        means = extra[:, :-1].T * on_x.weights @ values / len(rows)
        return on_w(values - extra @ (fit_controls @ means))

    found = Range.of(on_x, on_w, exact).with_krylov(net, extra[:, -1])
    reduced = restrict(on_x, on_w, rows, extra, found.values, Smoothed.of(on_x, found.sources))
    return reduced, np.eye(found.values.shape[1]), None


def _criterion(reduced: Reduced, penalty: Floats, order: int, nobs: int) -> tuple[partial[float], Floats]:
    """The norm of an equation's misfit, and the candidates for α."""
    root = reduced.on_x
    if order:  # the equations are then moments of the functions, and take the dual norm
        root = np.linalg.inv(np.linalg.cholesky(root.T @ root + penalty))
    alphas = 10.0 ** np.arange(-np.log10(nobs) - 1 - 2 * order, 0.01, 0.125)
    return partial(_squared_length, root), alphas


def _squared_length(root: Floats, vector: Floats) -> float:
    return float(np.sum((root @ vector) ** 2))
