"""A linear part and an unknown function, both of which may be endogenous."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from .._checks import choice, names, positive
from .._config import entry_point
from .._errors import FastIVError, IdentificationError, unknown_name
from .._types import Data, Floats, Seed
from ..bases.linear import linear_terms
from ..data.blocks import Block
from ..data.reading import Model, read_sample, require_bracket
from ..data.sample import Sample
from ..data.statistics import standard_deviation
from ..inference.bands import Draws, Multiplier
from ..moments.scores import covariance_label, dense_design, dense_scores, warn_of_few_clusters
from ..results.assembly import control_table
from ..results.function import Expansion
from ..results.report import About
from ..smoothing.bandwidths import Bandwidth, cross_validated, given_bandwidths, wants_cv
from ..smoothing.features import Smoothed
from ..smoothing.reduced import smoother_range
from ..smoothing.rules import rule_of_thumb
from ..smoothing.shapes import kernel_named
from ..smoothing.smoother import Smoother, check_exact, over_others, sums_for
from ..solvers.regularisation import Path, alpha_grid, choose_alpha
from ..solvers.whitening import whiten
from .kernel_parts import (
    BIAS_NOTE,
    KernelResult,
    describe_bandwidths,
    kernel_domain,
    product_kernel,
    residual_covariance,
    screened_controls,
)

Measure = Literal["density", "normal", "uniform", "efficient"]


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
    cluster: str | None = None,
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
    for name in linear:
        if name not in layout.regressors:
            raise unknown_name(name, layout.regressors, "regressor in the bracket named")
    curved = [name for name in layout.regressors if name not in linear]
    if not linear or not curved:
        raise FastIVError(
            "linear must name some of the bracket's regressors, and leave some for φ."
        )
    if separate and alpha is not None and curve_alpha is not None:
        raise FastIVError("With method='separate' only φ is regularised: give curve_alpha alone.")
    curve_alpha = alpha if curve_alpha is None else positive("curve_alpha", curve_alpha)
    alpha = positive("alpha", 0.1 / sample.nobs if alpha is None else alpha)
    rows, x, controls = (
        sample.rows("partially_linear_iv"),
        linear_terms(sample, linear),
        screened_controls(sample)[0],
    )

    given = given_bandwidths(sample, bandwidth, [*curved, *layout.instruments])
    w = product_kernel(sample, shape, layout.instruments, given, partial(_wide_rule, sample))
    z = product_kernel(sample, shape, curved, given, partial(rule_of_thumb, sample))
    outcome = rows[layout.outcome] - sample.mean(layout.outcome)
    if wants_cv(bandwidth):
        w, z = cross_validated(w, rows, outcome), cross_validated(z, rows, outcome)
    w = product_kernel(
        sample,
        shape,
        layout.instruments,
        {**w.bandwidths, **z.bandwidths},
        partial(_wide_rule, sample),
    )
    on_w, on_z = (Smoother.of(sums_for(product, rows.columns, exact), rows) for product in (w, z))
    (functions, sources), terms = smoother_range(on_z, exact), x + controls
    centred = terms.design.dot(rows, np.eye(terms.size)) - terms.means
    system = _System.of(
        on_w, on_z.adjoint(functions), centred[:, : x.size], centred[:, x.size :], outcome
    )

    emphasis = _emphasis(on_w, rows, measure)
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
    warn_of_few_clusters(sample, terms.size + 4)

    size, features = functions.shape[1], Smoothed.of(on_z, sources)
    curve, spread = (
        np.append(coefficients[:size], sample.mean(layout.outcome)),
        np.pad(covariance[:size, :size], (0, 1)),
    )
    widths = {**z.bandwidths, **w.bandwidths}
    about = About.fit(
        "Partially linear instrumental variables",
        sample,
        (
            "Method",
            f"{method}, {measure} measure, alpha {curve_alpha:.3g} for φ"
            + f" and {alpha:.3g} for β" * (not separate),
        ),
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
        _domain=kernel_domain(sample, z),
        _expansion=Expansion(
            features, curve, spread, Multiplier.single(plan, features, spread, common_units=True)
        ),
        _coefficients=control_table(sample, terms, coefficients, covariance),
        _controls=terms,
        _layout=layout,
    )


def _wide_rule(sample: Sample, name: str, dimensions: int) -> float:
    """Silverman's rule undersmooths here, and intervals then cover about 70% of the time."""
    return 2 * standard_deviation(sample, name) * sample.nobs ** (-1 / (dimensions + 4))


def _emphasis(on_w: Smoother, rows: Block, measure: Measure) -> Floats:
    """The instruments' density over τ at each row, with a mean of one."""
    if measure in ("density", "efficient"):
        return np.ones(len(rows))
    logarithm = np.log(np.maximum(on_w.mass, 1e-300))
    for name in on_w.sums.product.smooth if measure == "normal" else ():
        squares = (rows[name] - np.average(rows[name], weights=on_w.weights)) ** 2
        logarithm += squares / (2 * 1.2 * np.average(squares, weights=on_w.weights))
    # A lone row far out in a normal τ's tail would otherwise outweigh all the rest.
    ratio = np.exp(np.minimum(logarithm - np.median(logarithm), np.log(100)))
    return ratio / np.average(ratio, weights=on_w.weights)


@dataclass(frozen=True, eq=False)
class _System:
    """The columns [functions of z, x, outcome], net of the controls, and their smooths on w."""

    on_w: Smoother
    size: int  # the number of functions
    columns: Floats
    smoothed: Floats
    controls: Floats
    ols: Floats  # rows × controls: each row's influence on a regression on the controls
    slopes: Floats  # of the columns on the controls

    @classmethod
    def of(
        cls, on_w: Smoother, functions: Floats, x: Floats, controls: Floats, outcome: Floats
    ) -> "_System":
        weights, columns = on_w.weights / len(outcome), np.column_stack([functions, x, outcome])
        ols = controls @ np.linalg.inv(controls.T * weights @ controls)
        slopes = ols.T * weights @ columns
        columns -= controls @ slopes
        return cls(on_w, functions.shape[1], columns, on_w(columns), controls, ols, slopes)

    def net(self, values: Floats) -> Floats:
        return values - self.controls @ (self.ols.T * self.on_w.weights @ values / len(values))

    def _equations(self, emphasis: Floats, count: int) -> tuple[Floats, Floats]:
        """T*T for the first `count` columns against all, and the instruments that this implies."""
        left = self.smoothed[:, :count] * emphasis[:, None]
        return left.T * self.on_w.weights @ self.smoothed / len(left), left

    def general(self, alpha: float, emphasis: Floats) -> tuple[Floats, Floats]:
        """β by (4.10), which is a ridge on φ alone, and each row's influence on it."""
        size, free = self.size, self.columns.shape[1] - 1
        products, left = self._equations(emphasis, free)
        hessian = products[:, :free] + np.diag(alpha * (np.arange(free) < size))
        if whiten(hessian[size:, size:]).shape[1] < free - size:
            raise IdentificationError("The instruments do not determine the linear coefficients.")
        inverse = np.linalg.inv(hessian)
        coefficients = inverse @ products[:, -1]
        residuals = self.columns @ np.append(-coefficients, 1)
        return coefficients[size:], self.net(
            self.on_w.adjoint(left @ inverse[size:].T)
        ) * residuals[:, None]

    def complete(
        self, alpha: float | None, emphasis: Floats, beta: Floats, of_beta: Floats
    ) -> tuple[Floats, Floats, Floats, Path | None]:
        """Given β: all coefficients, the residuals, each row's influence, and how α was chosen."""
        products, left = self._equations(emphasis, self.size)
        operator, given = np.split(products, [self.size], axis=1)
        target, unit, path = given @ np.append(-beta, 1), np.eye(self.size), None
        if alpha is None:
            path = choose_alpha(operator, unit, target, unit, alpha_grid(len(left)))
            alpha = path.chosen
        inverse = np.linalg.inv(operator + alpha * unit)
        signed = np.concatenate([-inverse @ target, -beta, [1]])
        residuals = self.columns @ signed
        direct = self.net(self.on_w.adjoint(left)) * residuals[:, None]
        scores = np.hstack([(direct - of_beta @ given[:, :-1].T) @ inverse, of_beta])
        of_gamma = self.ols * residuals[:, None] - scores @ self.slopes[:, :-1].T
        return (
            np.append(-signed[:-1], self.slopes @ signed),
            residuals,
            np.hstack([scores, of_gamma]),
            path,
        )

    def separate(self, rows: Block, measure: Measure, emphasis: Floats) -> tuple[Floats, Floats]:
        """β by (3.3), a U-statistic, and each row's influence on it by Theorem 3.2."""
        on_w, x, outcome = self.on_w, self.columns[:, self.size : -1], self.columns[:, -1]
        weights, tilt = on_w.weights / len(x), emphasis * on_w.factors[0]  # tilt is 1 / τ

        def others(values: Floats) -> Floats:
            return over_others(
                on_w.sums, values * on_w.weights[:, None], on_w.fit.powers, rows.clusters
            )[0]

        instruments = others(x) * tilt[:, None]
        matrix = instruments.T * weights @ x
        if np.linalg.cond(matrix) > 1e10:
            raise IdentificationError("The instruments do not determine the linear coefficients.")
        beta = np.linalg.solve(matrix, instruments.T * weights @ outcome)
        error = (outcome - x @ beta)[:, None]
        mirrored = others(error * tilt[:, None])
        scores = self.net(instruments - weights @ instruments) * error + x * self.net(
            mirrored - weights @ mirrored
        )
        if measure in ("density", "efficient"):  # τ is itself estimated
            scores -= others(instruments * error * on_w.factors[0][:, None])
        return beta, np.linalg.solve(matrix, (scores - weights @ scores).T).T
