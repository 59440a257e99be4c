"""`control_function`'s covariance: both stages' sampling error, and many-instrument bias."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._types import Floats, Later
from ....bases.design import Design
from ....bases.sieve import centred_outcome
from ....inference.moment_covariance import level_variance
from ....moments.fixed_effects.effects import effects_of, residualised
from ....moments.gram import start_products
from ....moments.scores import ONE, score_covariance_matrix
from ....rows.blocks import Block
from ....rows.clusterings import nested_dummies, nested_factors
from ....rows.levels import absorbed_dummies
from ._first_stage import Residuals
from ._regressions import Regression


class TwoStep(NamedTuple):
    coefficients: Floats  # of g and the controls
    covariance: Floats
    slopes: list[float]  # the mean of h′(v), for each residual


def two_step(residuals: Residuals, second: Regression) -> TwoStep:
    """Return the coefficients of g and the controls, with a covariance from both stages.

    With p the second stage's design, q the first's, and h the correction, the scores are

        p × (y − p′θ),    h(v) − its mean,    q × v for each first-stage residual v.

    An error δ in the first stage moves v by −q′δ, and so the second's moments by E[p h′(v) q′] δ.
    Any fixed effects are partialled out of p, q and the errors.
    """
    sample, names, first, controls, _ = residuals
    design, fitted = second.design, second.coefficients[:, 0]
    size, constant = second.basis.size, second.basis.constant
    middle = slice(size, design.size - controls.size)
    correction = design.subset(middle).without_unused()
    means = constant @ second.gram[:size, middle]
    whole = design + Design.of(centred_outcome(sample))
    if sample.layout.absorbed:
        effects_of(sample, whole + first.design)  # one pass for all three
    whole, p, q = (residualised(sample, own) for own in (whole, design, first.design))
    # Under the prior, `second.remainder` holds the second stage's small-sample correction.
    absorbed_df = 0
    if second.remainder is not None:
        absorbed_df = max(absorbed_dummies(sample) - nested_dummies(sample), 0)
    inflation = np.sqrt(sample.nobs / (sample.nobs - absorbed_df))

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        error = whole.dot(block, np.append(-fitted, 1))
        centred = correction.dot(block, fitted[middle]) - means @ fitted[middle]
        return block, [error, centred, *(inflation * block[name] for name in names)]

    def start_movement(name: str) -> Later[Floats]:
        """Schedule E[p h′(v) q′] for one residual v."""
        slope = partial(correction.values, coefficients=fitted[middle], deriv=1, wrt=name)
        return start_products(sample.reweighed(partial(_on_columns, slope)), p, q)

    movements = list(map(start_movement, names))
    scores = score_covariance_matrix(sample, [p, ONE, *[q] * len(names)], factors)

    # g takes over the correction's mean, so that E[u] = 0.
    select = np.delete(np.eye(design.size), middle, axis=0)
    select[:size, middle] = np.outer(constant, means)
    level = np.pad(constant, (0, controls.size))[:, None]
    influences = [select @ second.influence, level]
    slopes = []
    for moved in (movement() for movement in movements):
        slopes.append(float(constant @ moved[:size, : first.basis.size] @ first.basis.constant))
        shift = select @ second.influence @ moved - level * (constant @ moved[:size])
        influences.append(shift @ first.influence)
    influence = np.hstack(influences)
    covariance = influence @ scores @ influence.T
    if second.remainder is not None:
        covariance += select @ second.remainder @ select.T
    if nested_factors(sample):
        # The effects make v sum to zero in each cluster, so the scores miss the error in h's mean.
        variance = fitted[middle] @ second.gram[middle, middle] @ fitted[middle]
        variance -= (means @ fitted[middle]) ** 2
        covariance += level_variance(sample, controls, variance) * level @ level.T
    return TwoStep(select @ fitted, covariance, slopes)


def first_stage_bias(
    residuals: Residuals, curve: Design, slopes: list[float], first_stage_f: Mapping[str, float]
) -> Floats:
    """Return the many-instrument bias of a first stage that fits some of its own error.

    With K instrument functions and their F, g's slope is off by about (K − 2) / (K F) times that of
    the correction (Nagar 1959).
    """
    sample, first = residuals.sample, residuals.first
    count = first.basis.size - 1
    bias = np.zeros(curve.size + residuals.controls.size)
    for x, slope in zip(sample.layout.endogenous, slopes, strict=True):
        strength = max(first_stage_f[x] / first.design_effect, 1)
        line = curve.lift(x, curve.axis(x).nodes[:, None] - sample.mean(x))[:, 0]
        bias[: curve.size] += slope * max(count - 2, 0) / count / strength * line
    return bias


def _on_columns(function: Callable[..., Floats], block: Block) -> Floats:
    return function(block.columns)
