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


def kink_errors(terms: Sequence[Term], curve: Floats) -> Floats:
    """Return independent errors of the terms' coefficients, in columns, at their likely sizes."""

    def errors(term: Term, coefficients: Floats) -> Floats:
        if isinstance(term, Smooth) and term.axis.support is None:
            return _of_spline(term.axis.nodes, coefficients)
        return np.empty((term.size, 0))

    places = zip(terms, places_of(terms), strict=True)
    return block_diag(*(errors(term, curve[place]) for term, place in places))


def _of_spline(nodes: Floats, coefficients: Floats) -> Floats:
    """Return an error for each coefficient. They are about the spline's values at the nodes.

    An inner one's is its curvature times the squared spacing. Wide spacings, as in a tail, count as
    the median one. Beside an end, the slope may steepen again by as much as it already differs from
    the mean slope, as that of √x does.
    """
    spacings = np.diff(nodes)
    usual = statistics.median(spacings.tolist())
    slopes, around = np.diff(coefficients) / spacings, (spacings[1:] + spacings[:-1]) / 2
    inner = spec.KINK_SHARE * np.diff(slopes) / around * np.minimum(around, usual) ** 2

    mean_slope = (coefficients[-1] - coefficients[0]) / (nodes[-1] - nodes[0])
    from_ends = np.abs(nodes[:, None] - nodes[[0, -1]])
    ramps = np.maximum(spec.END_KINK_REACH * usual - from_ends, 0)
    outer = ramps * (slopes[[0, -1]] - mean_slope)
    return np.hstack([np.eye(len(nodes))[:, 1:-1] * inner, outer])
