"""The steps of `partially_linear_iv`: β, then φ and γ, and their covariances."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ...bases.design import Design
from ...moments.scores import dense_design, dense_scores, residual_covariance
from ...rows.blocks import Block
from ...rows.sample import Sample
from ._kernel_result import Estimate
from ._partially_linear_check import correlated_ranges, weak_identification
from ._partially_linear_system import (
    Equations,
    Linearised,
    Measure,
    Variables,
    efficient_weights,
    measure_weights,
)
from ._regularisation import Path, alpha_grid, choose_alpha, plausible_alpha


class Alphas(NamedTuple):
    linear: float  # for β and γ
    curve: float | None  # None if it is to be chosen


class Fit(NamedTuple):
    coefficients: Estimate  # β and γ
    curve: Estimate  # on the functions, and then the constant
    cross: Floats  # the covariance of those with β and γ
    curve_alpha: float
    path: Path | None
    warnings: tuple[str, ...]


def estimate(
    sample: Sample, variables: Variables, alphas: Alphas, *, separate: bool, measure: Measure
) -> Fit:
    rows = sample.rows("partially_linear_iv")

    def beta_from(equations: Equations) -> Linearised:
        return equations.separate(rows, measure) if separate else equations.general(alphas.linear)

    def first_residuals() -> Floats:
        equations = Equations.of(variables, np.ones(len(rows)))
        beta = beta_from(equations).values
        return equations.curve(_curve_alpha(equations, beta, alphas.curve)[0], beta).residuals

    if measure == "efficient":
        moment_weights = efficient_weights(variables.on_w, first_residuals())
    else:
        moment_weights = measure_weights(variables.on_w, rows, measure)
    equations = Equations.of(variables, moment_weights)
    beta = beta_from(equations)
    curve_alpha, path = _curve_alpha(equations, beta.values, alphas.curve)
    warnings = weak_identification(equations, rows, alphas.linear)
    if separate and not warnings:
        warnings = correlated_ranges(sample, rows, beta, equations.general(alphas.linear))
    linear = _linear_part(equations, beta, alphas.linear)
    curve, cross = _curve(sample, rows, equations, linear, curve_alpha)
    return Fit(
        coefficients=Estimate(linear.values, linear.covariance(sample, rows)),
        curve=curve,
        cross=cross,
        curve_alpha=curve_alpha,
        path=path,
        warnings=tuple(warnings),
    )


def _curve_alpha(
    equations: Equations, beta: Floats, given: float | None
) -> tuple[float, Path | None]:
    if given is not None:
        return given, None
    operator, target = equations.for_curve(beta)
    unit, nobs = np.eye(len(target)), len(equations.moment_weights)
    path = choose_alpha(operator, unit, target, unit, alpha_grid(nobs))
    alpha = plausible_alpha(path.chosen, equations.strength, equations.explained(beta), nobs)
    return alpha, replace(path, chosen=alpha)


def _linear_part(equations: Equations, beta: Linearised, alpha: float) -> Linearised:
    """Return β and γ. γ uses β's α, because the one that suits φ would bias it."""
    parts = [beta, equations.gamma(alpha, beta)] if equations.variables.controls.size else [beta]
    values = np.concatenate([part.values for part in parts])
    return Linearised(values, np.hstack([part.influence for part in parts]))


def _curve(
    sample: Sample, rows: Block, equations: Equations, linear: Linearised, alpha: float
) -> tuple[Estimate, Floats]:
    """Return φ's coefficients, and their covariance with β and γ."""
    beta, controls = np.split(linear.values, [len(equations.variables.labels)])
    solution = equations.curve(alpha, beta)
    instruments = equations.instruments[:, equations.curved]
    count = instruments.shape[1]
    columns = dense_design(count + len(linear.values)).terms
    middle = residual_covariance(
        sample,
        dense_scores(rows, instruments, linear.influence),
        (Design.of(*columns[:count]), solution.residuals),
        (Design.of(*columns[count:]), np.ones(len(rows))),
    )
    influence = np.hstack([solution.inverse, solution.through_beta])
    influence = np.pad(influence, ((0, 1), (0, len(controls))))  # the constant counts as known
    level, with_scores = sample.mean(sample.layout.outcome), influence @ middle
    return Estimate(np.append(solution.a, level), with_scores @ influence.T), with_scores[:, count:]
