"""The steps of `partially_linear_iv`: β, then φ and γ, and their covariances."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._types import Floats
from ....bases.design import Design
from ....moments.scores import dense_design, dense_scores, residual_covariance
from ....rows.blocks import Block
from ....rows.sample import Sample
from .._kernel_result import Estimate
from .._regularisation import Path, alpha_grid, choose_alpha, plausible_alpha
from ._checks import correlated_ranges, weak_identification
from ._equations import Equations, Linearised, LinearVariables, Variables
from ._measures import Measure, efficient_weights, is_estimated, moment_weights
from ._separate import Separate


class Tuning(NamedTuple):
    alpha: float  # for β and γ
    iterations: int | None  # of Landweber's, which take that α's place
    curve_alpha: float | None  # None if it is to be chosen

    def penalty(self, equations: Equations) -> Floats:
        """Return the penalty on φ in the estimates of β and γ."""
        if self.iterations is None:
            return equations.ridge(self.alpha)
        return equations.landweber(self.iterations)


class Curve(NamedTuple):
    estimate: Estimate  # on the basis' features
    cross: Floats  # its covariance with β and γ
    through_beta: Floats  # how all its coefficients move with β


class Fit(NamedTuple):
    coefficients: Estimate  # β and γ
    curve: Curve
    curve_alpha: float
    path: Path | None
    warnings: tuple[str, ...]


def estimate(
    sample: Sample, variables: Variables, tuning: Tuning, *, separate: bool, measure: Measure
) -> Fit:
    """Estimate β, and then γ and φ given β. The efficient measure needs a pilot fit first."""
    rows = sample.rows("partially_linear_iv")

    def beta_from(equations: Equations) -> Linearised:
        if not separate:
            return equations.general(tuning.penalty(equations))
        statistic = Separate(variables, rows, equations.moment_weights)
        return statistic.beside_curve(is_measure_estimated=is_estimated(measure))

    equations = Equations.of(variables, moment_weights(variables.on_w, rows, measure))
    if measure == "efficient":
        first = beta_from(equations).values
        ridge = equations.ridge(_curve_alpha(equations, first, tuning.curve_alpha)[0])
        residuals = equations.curve(ridge, first).residuals
        equations = Equations.of(variables, efficient_weights(variables.on_w, residuals))
    beta, penalty = beta_from(equations), tuning.penalty(equations)
    curve_alpha, path = _curve_alpha(equations, beta.values, tuning.curve_alpha)
    warnings = weak_identification(equations, rows, tuning.alpha)
    if separate and not warnings:
        warnings = correlated_ranges(sample, rows, beta, equations.general(penalty))
    # γ has β's penalty, because the one that suits φ would bias it.
    linear = _stacked(beta, equations.gamma(penalty, beta)) if variables.controls.size else beta
    return Fit(
        coefficients=Estimate(linear.values, linear.covariance(sample, rows)),
        curve=_curve(sample, rows, equations, linear, curve_alpha),
        curve_alpha=curve_alpha,
        path=path,
        warnings=tuple(warnings),
    )


def estimate_without_curve(
    sample: Sample, variables: LinearVariables, measure: Measure
) -> Estimate:
    """Estimate the centred outcome's mean, β and γ, in the model with φ ≡ 0 (Corollary 3.1)."""
    rows, on_w = sample.rows("partially_linear_iv"), variables.on_w
    statistic = Separate(variables, rows, moment_weights(on_w, rows, measure))
    if measure == "efficient":
        statistic = Separate(variables, rows, efficient_weights(on_w, statistic.residuals))
    beta, residuals = statistic.without_curve(), statistic.residuals[:, None]
    to_slopes = variables.ols.T * variables.shares
    gamma = Linearised(
        to_slopes @ (variables.outcome - variables.x @ beta.values),
        variables.ols * residuals - beta.influence @ (to_slopes @ variables.x).T,
    )
    linear = _stacked(Linearised(np.zeros(1), residuals), beta, gamma)
    return Estimate(linear.values, linear.covariance(sample, rows))


def _stacked(*parts: Linearised) -> Linearised:
    values = np.concatenate([part.values for part in parts])
    return Linearised(values, np.hstack([part.influence for part in parts]))


def _curve_alpha(
    equations: Equations, beta: Floats, given: float | None
) -> tuple[float, Path | None]:
    """Return φ's α, with its selection path if it was chosen from the data."""
    if given is not None:
        return given, None
    operator, target = equations.for_curve(beta)
    ridge, nobs = equations.ridge(1), len(equations.moment_weights)
    path = choose_alpha(operator, ridge, target, ridge, alpha_grid(nobs))
    alpha = plausible_alpha(path.chosen, equations.strength, equations.explained(beta), nobs)
    return alpha, replace(path, chosen=alpha)


def _curve(
    sample: Sample, rows: Block, equations: Equations, linear: Linearised, alpha: float
) -> Curve:
    """Estimate φ at this α, with a covariance that includes the error in β."""
    beta, controls = np.split(linear.values, [len(equations.variables.labels)])
    solution = equations.curve(equations.ridge(alpha), beta)
    instruments = equations.instruments[:, equations.curved]
    count, on_features = instruments.shape[1], equations.variables.functions.on_features
    columns = dense_design(count + len(linear.values)).terms
    middle = residual_covariance(
        sample,
        dense_scores(rows, instruments, linear.influence),
        (Design.of(*columns[:count]), solution.residuals),
        (Design.of(*columns[count:]), np.ones(len(rows))),
    )
    influence = on_features(np.hstack([solution.inverse, solution.through_beta]))
    influence = np.pad(influence, ((0, 1), (0, len(controls))))  # the constant counts as known
    values = np.append(on_features(solution.a), sample.mean(sample.layout.outcome))
    with_scores = influence @ middle
    return Curve(
        estimate=Estimate(values, with_scores @ influence.T),
        cross=with_scores[:, count:],
        through_beta=influence[:, count : count + len(beta)],
    )
