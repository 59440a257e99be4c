"""The score pass: the joint covariance of the outcome's moments and the propensity's coefficients.

With W the outcome's design and e its error, Z the propensity's design and r its generalised
residual, the scores are W e and Z r. An error ε in the propensity's coefficients moves each fitted
outcome by its slope in p times F′ Z′ε, and so moves the mean of W e by −E[W slope F′ Z′] ε.
"""

from functools import partial

import numpy as np

from ...._types import Floats
from ....bases.design import Design
from ....bases.linear_terms import Linear
from ....inference.moment_covariance import from_scores, with_leverage
from ....moments.fixed_effects.effects import effects_of, residualised
from ....moments.gram import start_products
from ....moments.scores import ONE, start_score_covariance
from ....moments.variables import Variables, variables
from ....quasi_bayes.moment_covariance import MomentCovariance
from ....rows.blocks import Block
from ....rows.sample import Sample
from ._outcome_model import OutcomeModel
from ._propensity import DENSITY, Propensity


def joint_covariance(
    sample: Sample,
    model: OutcomeModel,
    propensity: Propensity,
    controls: Linear,
    pilot: Floats,
    variance: float,
) -> MomentCovariance:
    """Measure the covariance of the mean of W e at the estimated propensity, followed by ε.

    `sample` has the model's rows. The residuals are those of the `pilot` θ, and have this
    `variance`. Any fixed effects are partialled out of W, Z and e.
    """
    own = model.sample
    if own.layout.absorbed:
        effects_of(own, model.whole + propensity.design)  # one pass for all that follow
    errors = variables(own, model.whole, np.append(-model.operator @ pilot, 1)[:, None])
    w, z = residualised(own, model.design), residualised(own, propensity.design)
    movement = start_products(sample.reweighed(partial(_by_index, *model.slopes(pilot))), w, z)

    is_clustered = bool(sample.clusters)
    factors = partial(_factors, errors, propensity, variance, is_clustered)
    designs = [w, z, ONE, *[ONE] * is_clustered]
    # Given the treatment and the instruments, e has mean zero and r is known. So the two scores are
    # uncorrelated, unless a row's propensity or error is tied to other rows' treatments.
    are_tied = is_clustered or bool(own.layout.absorbed or own.layout.replaced_instruments)
    scores = start_score_covariance(sample, designs, factors, None, joint=are_tied)
    size, in_both_states = w.size + z.size, controls + controls
    measured = from_scores(own, in_both_states, scores(), size, variance, None)

    to_errors = np.eye(size)
    to_errors[: w.size, w.size :] = -movement() @ propensity.influence
    to_errors[w.size :, w.size :] = propensity.influence
    joint = measured.of(to_errors.T)
    return with_leverage(joint, joint.among(slice(w.size)).design_effect(model.propensity_line()))


def _by_index(derivatives: Design, coefficients: Floats, block: Block) -> Floats:
    return derivatives.dot(block, coefficients) * block[DENSITY]


def _factors(
    errors: Variables, propensity: Propensity, variance: float, is_clustered: bool, block: Block
) -> tuple[Block, list[Floats]]:
    e = errors(block)[:, 0]
    ones = [np.ones(len(block))] * is_clustered
    return block, [e, propensity.score(block), e * e / variance, *ones]
