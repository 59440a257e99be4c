"""The series estimator as Horowitz's (2011) program computes it, with a ridge on A′A.

With A = B′Ψ / n and m = B′y / n, the coefficients are (A′A + ρI)⁻¹ A′m. Nothing is whitened or
centred, so the result depends on the very functions in B and Ψ, and not only on their spans. His
B-splines have knots that continue evenly beyond the data's range.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ..._types import Floats
from ...bases.axis import Axis
from ...bases.design import Design
from ...bases.families import BSpline
from ...moments.gram import Moments
from ...results.sieve_fit import to_curve
from ...solvers.two_stage import Solution, two_stage


def ridge_solution(moments: Moments, ridge: float) -> tuple[Solution, Floats]:
    """Return the solution, and its penalty on all the coefficients.

    The ridge is on g with the controls at their means. They are partialled out of B.
    """
    sieve, controls = moments.sieve, moments.sieve.controls
    to_extended = np.linalg.pinv(_extended_functions(sieve.regressors)) @ to_curve(sieve)
    penalty = ridge * to_extended.T @ to_extended

    functions, gram = _extended_functions(sieve.instruments), moments.instrument_gram
    functions = np.pad(functions, ((0, controls.size), (0, 0)))
    centred = np.vstack(
        [-np.outer(sieve.instruments.constant, controls.means), np.eye(controls.size)]
    )
    whitened = centred @ np.linalg.inv(np.linalg.cholesky(centred.T @ gram @ centred)).T
    residualised = functions - whitened @ (whitened.T @ gram @ functions)
    solution = two_stage(moments, penalty, np.hstack([residualised, whitened]))

    # The moments are of the centred outcome, and the ridge shrinks the uncentred curve to zero.
    constant = np.pad(sieve.regressors.constant, (0, controls.size))
    penalty_gradient = penalty @ constant * sieve.outcome.shift
    shrunk = solution.coefficients - solution.root @ (solution.root.T @ penalty_gradient)
    return replace(solution, coefficients=shrunk), penalty


def _extended_functions(design: Design) -> Floats:
    """Return the program's functions in columns, as coefficients on the design."""
    terms: Any = design.terms
    if len(terms) == 1:
        return reduce(np.kron, map(_on_extended_knots, terms[0]))
    return np.hstack([design.lift(axis.name, _on_extended_knots(axis)) for axis in design.axes])


def _on_extended_knots(axis: Axis) -> Floats:
    from scipy.interpolate import BSpline as Splines

    if not isinstance(axis.family, BSpline) or not axis.family.degree:
        return np.eye(axis.size)
    degree, edges = axis.family.degree, axis.edges
    beyond = np.arange(1, degree + 1) * (edges[-1] - edges[0]) / axis.segments
    knots = np.concatenate([edges[0] - beyond[::-1], edges, edges[-1] + beyond])
    return axis.represent(Splines(knots, np.eye(axis.size), degree)(axis.nodes))
