"""Nonlinear least squares by damped Gauss–Newton steps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._errors import IdentificationError
from .._types import Floats

MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Minimum:
    point: Floats
    influence: Floats  # the Jacobian's left inverse there
    steps: int
    converged: bool


def left_inverse(jacobian: Floats) -> Floats | None:
    """None if the columns are not independent."""
    norms = np.linalg.norm(jacobian, axis=0)
    if len(jacobian) < len(norms) or not (np.isfinite(norms).all() and norms.all()):
        return None
    u, values, vt = np.linalg.svd(jacobian / norms, full_matrices=False)
    return (vt.T / values) @ u.T / norms[:, None] if values[-1] > 1e-9 * values[0] else None


def gauss_newton(
    equations: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    noise: float,
    rows: int,
    *,
    rough: bool = False,
) -> Minimum:
    """Minimise ‖f‖², where `equations` gives f and its Jacobian.

    `noise` is the sampling variance of an entry of f: steps far within it are not worth taking,
    unless the rows are so few that steps cost nothing. A `rough` minimum may be off by that
    noise.
    """
    point = start
    values, jacobian = equations(point)
    influence = left_inverse(jacobian)
    if influence is None:
        raise IdentificationError(
            "The data do not determine every coefficient at the starting point. Use a smaller "
            "basis, a penalty, or other starting values."
        )
    length, tolerance = 1.0, 1e-6 if rows > 20_000 else 1e-13
    tolerance = len(start) if rough else tolerance
    for steps in range(MOST_STEPS):
        step = influence @ values
        promised = float(np.sum((jacobian @ step) ** 2))
        if promised <= tolerance * noise:
            return Minimum(point, influence, steps, True)
        # Near the end a gain is mostly rounding, so the last step's length is taken on trust.
        trusted = promised < 1e-7 * noise
        lengths = [length] if trusted else [0.5**k for k in range(14)]
        for length in lengths:
            trial = equations(point - length * step)
            gain = values @ values - trial[0] @ trial[0]
            better = trusted or gain > 0.25 * length * promised
            if better and (inverse := left_inverse(trial[1])) is not None:
                point, influence = point - length * step, inverse
                values, jacobian = trial
                break
        else:
            break
    return Minimum(point, influence, steps + 1, promised <= 1e-2 * noise)
