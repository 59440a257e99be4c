"""The error that a spline makes at a kink, which it rounds off.

A prior that is the same everywhere does not know where the kinks are, but the estimate shows it.
The error matters little to g, and much to its slope and to its values at the ends.
"""

import statistics
from collections.abc import Sequence

import numpy as np

from .._matrices import block_diag
from .._types import Floats
from . import specification as spec
from .terms import Smooth, Term, places_of


def kink_errors(terms: Sequence[Term], curve: Floats, std_errors: Floats) -> Floats:
    """Return independent errors of the terms' coefficients, in columns, at their likely sizes.

    `std_errors` are the coefficients' without those. They limit the errors, so that the band for a
    smooth curve goes on narrowing as rows are added.
    """

    def errors(term: Term, place: slice) -> Floats:
        if not (isinstance(term, Smooth) and term.axis.support is None):
            return np.empty((term.size, 0))
        return _of_spline(term.axis.nodes, curve[place], std_errors[place])

    return block_diag(*map(errors, terms, places_of(terms)))


def _of_spline(nodes: Floats, coefficients: Floats, std_errors: Floats) -> Floats:
    """Return an error for each inner coefficient, and a ramp at each end.

    A spline's coefficients are about its values at the nodes. An inner one's error is the curvature
    there times the squared spacing. Wide spacings, as in a tail, count as the median one. Beside an
    end, the slope may steepen again by as much as it differs from the mean slope, as in √x.
    """
    spacings = np.diff(nodes)
    usual = statistics.median(spacings.tolist())
    slopes, around = np.diff(coefficients) / spacings, (spacings[1:] + spacings[:-1]) / 2
    curvatures = np.abs(np.diff(slopes)) / around
    inner = spec.KINK_SHARE * curvatures * np.minimum(around, usual) ** 2
    inner = np.minimum(inner, std_errors[1:-1])

    ends, reach = [0, -1], spec.END_KINK_REACH * usual
    mean_slope = (coefficients[-1] - coefficients[0]) / (nodes[-1] - nodes[0])
    outer = reach * np.abs(slopes[ends] - mean_slope)
    outer = np.minimum(outer, spec.MOST_END_KINK * std_errors[ends])
    ramps = np.maximum(1 - np.abs(nodes[:, None] - nodes[ends]) / reach, 0)
    return np.hstack([np.eye(len(nodes))[:, 1:-1] * inner, ramps * outer])
