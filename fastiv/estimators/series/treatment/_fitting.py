"""From the propensity to the response curves and the four effects: a moment and a score pass."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...._errors import IdentificationError
from ...._matrices import block_diag
from ...._types import Floats
from ....inference.moment_covariance import level_variance
from ....quasi_bayes import specification as spec
from ....quasi_bayes.indirect_regression import IndirectRegression, Solution
from ....quasi_bayes.moment_covariance import MomentCovariance
from ....quasi_bayes.overidentification import ChiSquare
from ....rows.blocks import Block
from ....rows.sample import Sample
from ....rows.storing import with_stored
from ._flatness import local_iv_test, polynomial_test
from ._indices import LinearProbability
from ._outcome_model import OutcomeModel
from ._propensity import PROPENSITY, Propensity
from ._resistance import polynomial_basis, response_prior, rich_basis
from ._scenarios import four_effects
from ._support import Distribution, start_one_state_share
from ._two_step import joint_covariance
from ._weighted_means import Errors, Gains, WeightedMeans, Weights

EFFECTS = ("ATE", "ATT", "ATU", "LATE")
# A curve with a unit mean square is not identified if it moves the fitted outcome by less.
UNIDENTIFIED = 1e-7
ROW_PARTS = tuple(f" the row's part in the {name}" for name in EFFECTS)


@dataclass(frozen=True, eq=False)
class ResponseFit:
    """The fitted marginal treatment response curves, with the weights of the four effects."""

    model: OutcomeModel
    regression: IndirectRegression
    solution: Solution
    moment_covariance: MomentCovariance  # of the regression's moments, at the estimated propensity
    covariance: Floats  # of θ, followed by the propensity's coefficients
    distribution: Distribution
    gains: Gains
    weights: Weights  # of the four effects
    errors: Errors
    has_binary_outcome: bool
    one_state_share: float  # of the rows, in absorbed levels whose treatment is settled

    def flatness(self, *, are_polynomials: bool) -> ChiSquare | None:
        coefficients, curve = self.solution.coefficients, self.model.places.effect
        if are_polynomials:
            deviation = self.regression.outcome_deviation
            return polynomial_test(coefficients[curve], self.covariance[curve, curve], deviation)
        return local_iv_test(
            self.model, self.regression, self.distribution, coefficients, self.moment_covariance
        )

    @property
    def line_error(self) -> float:
        """The standard error of the curves' slopes if both are lines, in their worst combination.

        Its unit is the outcome's standard deviation, for each standard deviation of u.
        """
        lines = np.kron(np.eye(2), self.model.basis.polynomials()[:, :1])
        precision = self.regression.least_singular_value(lines) * np.sqrt(
            self.model.sample.effective_rows
        )
        return 1 / max(precision, 1e-300)


def fit_responses(
    sample: Sample, linear: LinearProbability, propensity: Propensity, degree: int | None
) -> ResponseFit:
    """Fit the curves under the prior, or as polynomials. The rows have the propensity's design."""
    sample = with_stored(sample, propensity, propensity.columns).extended(linear.control_bends)
    basis = rich_basis() if degree is None else polynomial_basis(degree)
    axis = basis.for_regression(*((0, 1) if degree is None else _range(sample)))
    gains = Gains(basis, linear.controls.design + linear.control_bends.design, propensity.design)
    means, outcome = WeightedMeans(gains, four_effects(linear.share_treated)), sample.layout.outcome

    # The moment pass.
    weights, distribution = means.start_weights(sample), Distribution.start(sample)
    inner_values = sample.reduce_later(partial(_between_ends, outcome, *sample.range(outcome)))
    one_state_share = start_one_state_share(sample, linear.share_treated)
    model = OutcomeModel.measure(sample, basis, axis, gains.controls)
    regression = model.regression(linear.controls)
    solver = _Polynomials(model, regression) if degree else _UnderPrior(model, regression)
    pilot = solver.pilot()
    variance = regression.residual_variance(pilot)

    # The score pass.
    scored = means.with_row_parts(sample, weights(), pilot, ROW_PARTS)
    errors = means.start_errors(scored, weights(), ROW_PARTS, distribution().support)
    joint = joint_covariance(scored, model, propensity, linear.controls, pilot, variance)
    joint = regression.with_ridge(joint, sample.effective_rows)
    of_moments = joint.among(slice(model.design.size))

    solution = solver.solve(of_moments, variance)
    influence = block_diag(solution.influence, np.eye(propensity.design.size))
    covariance = joint.of(influence.T).matrix
    own, level = slice(len(pilot)), model.places.average
    covariance[own, own] += solution.bias_covariance
    covariance[level, level] += level_variance(sample, linear.controls, variance)
    return ResponseFit(
        model=model,
        regression=regression,
        solution=solution,
        moment_covariance=of_moments,
        covariance=covariance,
        distribution=distribution(),
        gains=gains,
        weights=weights(),
        errors=errors(),
        has_binary_outcome=not inner_values(),
        one_state_share=one_state_share(),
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
        if regression.least_singular_value(directions) < UNIDENTIFIED:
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
    """The posterior of the two curves under the smoothness prior."""

    def __init__(self, model: OutcomeModel, regression: IndirectRegression) -> None:
        basis, deviation = model.basis, regression.outcome_deviation
        self.regression, self.rows = regression, model.sample.effective_rows
        self.terms, self.prior = response_prior(basis, deviation)
        # The effect's line needs two propensities in each state, which one-sided compliance lacks.
        slope = basis.slope / (spec.EFFECT_SLOPE * deviation)
        self.restraints = np.pad(slope, (0, basis.size))[None]
        if regression.least_singular_value(self.prior.lines()[:, 1:]) < UNIDENTIFIED:
            raise IdentificationError(
                "The propensity does not vary apart from the controls and the treatment itself, so "
                "nothing identifies the curve. Use a stronger instrument, or fewer controls."
            )

    def pilot(self) -> Floats:
        return self.regression.pilot(self.prior, self.restraints, self.rows)

    def solve(self, covariance: MomentCovariance, variance: float) -> Solution:
        floor = self.regression.homoscedastic(spec.LEAST_VARIANCE_SHARE * variance, self.rows)
        return self.regression.posterior(self.terms, self.prior, self.restraints, covariance, floor)
