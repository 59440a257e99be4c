"""A start for a quantile curve that has the mean curve's shape, and its own scale and lines.

The working outcome's rounds are slow to correct a start that is wrong throughout, as the mean's is
when the errors multiply g. So the equations are first solved in the few coefficients a of

    φ = mean + F a,    F = [the constant, the controls, the free lines, the mean itself].

A ridge holds φ near the mean where the instruments say little.
"""

import numpy as np

from ...._types import Floats
from ....quasi_bayes import specification as spec
from ....quasi_bayes.problem import Problem, Weighting
from ....solvers.gauss_newton import Damping, Linearised, gauss_newton, smaller_than
from ....solvers.projection import orthonormal, project
from ._equations import Equations


def rescaled_start(
    equations: Equations, problem: Problem, weighting: Weighting, mean: Floats, bandwidth: float
) -> Floats:
    """Return that φ's coefficients, given the `mean` curve's."""
    gram, scale = equations.moments.regressor_gram, equations.centre.scale
    mean = equations.levelled(mean)
    lines = problem.prior.lines()
    lines = np.pad(lines, ((0, len(mean) - len(lines)), (0, 0)))
    free = np.column_stack([problem.moments.products.nuisance_directions, lines])
    centred = mean - project(gram, mean, free[:, :1])
    # The columns' lengths are the prior's standard deviations.
    directions = np.column_stack([scale * orthonormal(gram, free), spec.START_RESCALING * centred])
    to_moments = weighting.covariance.whitener(weighting.instruments.shape[1])
    to_moments = to_moments @ weighting.instruments.T
    metric, unit = directions.T @ gram @ directions, np.eye(directions.shape[1])

    def linearise(point: Floats, _: object = None) -> Linearised[None]:
        values, jacobian = equations.at(mean + directions @ point, bandwidth, conservative=True)
        operator = to_moments @ jacobian @ directions
        gradient = operator.T @ (to_moments @ values) + point
        step = -np.linalg.solve(operator.T @ operator + unit, gradient)
        size, distance = np.linalg.norm(operator @ step), np.sqrt(max(step @ metric @ step, 0))
        return Linearised(point, step, float(size), metric, None, 1 / max(distance / scale, 1))

    rule = Damping(smaller_than(spec.START_SMALL_STEP), spec.QUANTILE_REGROWTH)
    last, _ = gauss_newton(linearise, linearise(np.zeros(len(unit))), rule, spec.QUANTILE_STEPS)
    return equations.levelled(mean + directions @ last.point)
