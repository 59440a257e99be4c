"""From the propensity to the response curves and the four effects: a moment and a score pass."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...._errors import IdentificationError
from ...._matrices import block_diag
from ...._types import Floats
from ....inference.moment_covariance import level_variance, with_leverage
from ....quasi_bayes import specification as spec
from ....quasi_bayes.indirect_regression import IndirectRegression, Solution
from ....quasi_bayes.moment_covariance import MomentCovariance
from ....quasi_bayes.overidentification import ChiSquare
from ....rows.blocks import Block
from ....rows.passes import once
from ....rows.sample import Sample
from ....rows.storing import with_stored
from ._flatness import local_iv_test, polynomial_test
from ._indices import LinearProbability
from ._outcome_model import OutcomeModel
from ._propensity import PROPENSITY, Propensity
from ._resistance import polynomial_basis, response_prior, rich_basis
from ._support import Distribution
from ._two_step import start_joint_covariance
from ._weighted_means import (
    Errors,
    Gains,
    WeightedMeans,
    Weights,
    four_effects,
)

EFFECTS = ("ATE", "ATT", "ATU", "LATE")
UNSEEN = 1e-7  # the root mean square in the data of a curve whose own is one
ROW_PARTS = tuple(f" the row's part in the {name}" for name in EFFECTS)


class ResponseFit(NamedTuple):
    model: OutcomeModel
    gains: Gains
    distribution: Distribution
    solution: Solution
    covariance: Floats  # of θ, followed by the propensity's coefficients
    weights: Weights  # of the four effects
    errors: Errors
    flatness: ChiSquare | None
    outcome_deviation: float
    has_binary_outcome: bool
    line_error: float  # the standard error of the worse of two lines, in the outcome's deviations


def fit_responses(
    sample: Sample,
    linear: LinearProbability,
    propensity: Propensity,
    degree: int | None,
) -> ResponseFit:
    """Fit the curves under the prior, or as polynomials. The rows have the linear indices."""
    sample = with_stored(sample, propensity, propensity.columns).extended(linear.control_bends)
    basis = rich_basis() if degree is None else polynomial_basis(degree)
    axis = basis.for_regression(*((0, 1) if degree is None else _range(sample)))
    controls = linear.controls.design + linear.control_bends.design

    gains = Gains(basis, controls, propensity.design)
    means = WeightedMeans(gains, four_effects(linear.share_treated))
    weights = means.start_weights(sample)
    distribution = once(Distribution.start(sample))
    outcome = sample.layout.outcome
    other_values = sample.reduce_later(partial(_between_ends, outcome, *sample.range(outcome)))
    model = OutcomeModel.measure(sample, basis, axis, controls)
    regression = model.regression(linear.controls)
    solver = _Polynomials(model, regression) if degree else _UnderPrior(model, regression)

    pilot = solver.pilot()
    variance = regression.residual_variance(pilot)
    own_weights = weights()
    scored = means.with_row_parts(model.sample, own_weights, pilot, ROW_PARTS)
    errors = means.start_errors(scored, own_weights, ROW_PARTS, distribution().support)
    joint = start_joint_covariance(scored, model, propensity, linear.controls, pilot, variance)()

    size = model.design.size
    joint = with_leverage(joint, joint.among(slice(size)).design_effect(model.propensity_line()))
    solution = solver.solve(joint.among(slice(size)), variance)
    influence = block_diag(solution.influence, np.eye(propensity.design.size))
    covariance = joint.of(influence.T).matrix
    own, level = slice(len(solution.coefficients)), model.places.average
    covariance[own, own] += solution.bias_covariance
    covariance[level, level] += level_variance(sample, linear.controls, variance)

    deviation, curve = regression.outcome_deviation, model.places.effect
    if degree:
        flatness = polynomial_test(
            solution.coefficients[curve], covariance[curve, curve], deviation
        )
    else:
        moments = joint.among(slice(size)).matrix
        flatness = local_iv_test(model, regression, distribution(), solution.coefficients, moments)
    lines = np.kron(np.eye(2), basis.polynomials()[:, :1])
    return ResponseFit(
        model,
        gains,
        distribution(),
        solution,
        covariance,
        own_weights,
        errors(),
        flatness,
        deviation,
        not other_values(),
        1 / max(regression.least_seen(lines) * np.sqrt(sample.effective_rows), 1e-300),
    )


def _between_ends(name: str, low: float, high: float, block: Block) -> int:
    return int(np.count_nonzero((block[name] > low) & (block[name] < high)))


def _range(sample: Sample) -> tuple[float, float]:
    ends = sample.reduce(_ends)
    return min(ends), max(ends)


def _ends(block: Block) -> list[float]:
    return [float(block[PROPENSITY].min()), float(block[PROPENSITY].max())]


class _Polynomials:
    """Least squares, as in Brinch, Mogstad and Wiswall (2017)."""

    def __init__(self, model: OutcomeModel, regression: IndirectRegression) -> None:
        directions, degree = np.kron(np.eye(2), model.basis.polynomials()), model.basis.degree
        if regression.least_seen(directions) < UNSEEN:
            raise IdentificationError(
                f"Polynomials of degree {degree} need at least {degree + 1} well-separated "
                "propensities among both the treated and the untreated, and these data lack them. "
                "Leave degree out."
            )
        self.solution = regression.least_squares(directions)

    def pilot(self) -> Floats:
        return self.solution.coefficients

    def solve(self, covariance: MomentCovariance, variance: float) -> Solution:
        return self.solution


class _UnderPrior:
    def __init__(self, model: OutcomeModel, regression: IndirectRegression) -> None:
        basis, deviation = model.basis, regression.outcome_deviation
        self.regression, self.rows = regression, model.sample.effective_rows
        self.terms, self.prior = response_prior(basis, deviation)
        # The effect's line needs two propensities in each state, which one-sided compliance lacks.
        slope = basis.slope / (spec.EFFECT_SLOPE * deviation)
        self.restraints = np.pad(slope, (0, basis.size))[None]
        if regression.least_seen(self.prior.lines()[:, 1:]) < UNSEEN:
            raise IdentificationError(
                "The propensity does not vary apart from the controls and the treatment itself, so "
                "nothing identifies the curve. Use a stronger instrument, or fewer controls."
            )

    def pilot(self) -> Floats:
        return self.regression.pilot(self.prior, self.restraints, self.rows)

    def solve(self, covariance: MomentCovariance, variance: float) -> Solution:
        floor = self.regression.homoscedastic(spec.LEAST_VARIANCE_SHARE * variance, self.rows)
        return self.regression.posterior(self.terms, self.prior, self.restraints, covariance, floor)
