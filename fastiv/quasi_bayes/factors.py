"""What one variable brings to a term's prior: its levels' contrasts, or its processes."""

import numpy as np

from .._types import Floats
from ..bases.axis import Axis
from . import processes
from . import specification as spec


def has_no_shape(axis: Axis) -> bool:
    """Return whether a variable is a category or has two values, so that it cannot bend."""
    return axis.is_category or axis.size == 2


def contrasts(masses: Floats) -> Floats:
    """Return the indicators of all the levels but the first, each less its mean."""
    return np.eye(len(masses))[:, 1:] - masses[1:]


def unit_effects(masses: Floats) -> Floats:
    """Return the root of independent effects for the levels, centred, with a unit mean square."""
    effects = np.eye(len(masses)) - masses
    return effects / np.sqrt(masses @ np.sum(effects**2, axis=1))


def margin(masses: Floats, dimension: int) -> Floats:
    """Return one variable's marginal masses, from the joint ones."""
    return masses.sum(axis=tuple(k for k in range(masses.ndim) if k != dimension))


def without_end_masses(axis: Axis, masses: Floats) -> Floats:
    """Limit the weight of a mass at an end of the range.

    Otherwise the scale that makes the variable symmetric would all but jump beside the mass, faster
    than the spline can follow, and the confidence band would balloon there.
    """
    if not any(point.at in (axis.low, axis.high) for point in axis.mass_points):
        return masses
    capped = np.minimum(masses, spec.END_MASS_RATIO * masses[1:-1].sum())
    return capped / capped.sum()


def factor_roots(axis: Axis, masses: Floats) -> list[Floats]:
    """Return the roots of the processes that a variable may bring to an interaction.

    Each has a unit mean square, and the one with the most columns comes first.
    """
    if has_no_shape(axis):
        return [unit_effects(masses)]
    masses = without_end_masses(axis, masses)
    scale = processes.symmetrised(processes.standardised(axis.nodes, masses), masses)
    line = scale[:, None]
    cubic_spline = processes.process_roots(scale[None], masses)[0]
    bent = np.hstack([line, cubic_spline]) / np.sqrt(2)
    return [axis.represent(bent), axis.represent(line)]
