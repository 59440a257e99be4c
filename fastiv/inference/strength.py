"""How strong the instruments are."""

import numpy as np

from .._types import Floats
from ..moments.gram import Moments
from ..solvers.whitening import whiten

WEAK = 10.0  # the rule of thumb of Staiger and Stock (1997)


def explained(gram: Floats, columns: Floats, target: Floats) -> tuple[float, int]:
    """The mean square of the projection of `target` on `columns`, and their rank.

    Both are combinations of the variables whose Gram matrix is `gram`.
    """
    whitener = whiten(columns.T @ gram @ columns)
    return float(np.sum((target @ gram @ columns @ whitener) ** 2)), whitener.shape[1]


def f_statistic(moments: Moments, exogenous: Floats, target: Floats, nobs: int) -> float:
    """The classical F of the excluded instruments in the regression of `target`."""
    gram = moments.metric
    full, rank = explained(gram, np.eye(len(gram))[:, moments.left], target)
    restricted, base = explained(gram, exogenous, target)
    total = float(target @ gram @ target)
    if rank == base:
        return 0.0
    unexplained = max(total - full, 1e-12 * total)
    return max(full - restricted, 0) / (rank - base) / unexplained * max(nobs - rank, 1)


def first_stage(moments: Moments, nobs: int) -> dict[str, float]:
    """F for each endogenous variable of a sieve, on the scale on which its basis is placed."""
    sieve = moments.sieve
    design, unit = sieve.regressors, np.eye(len(moments.gram))[:, moments.right]
    functions, controls = unit[:, : design.size], unit[:, design.size :]
    shared = {axis.name for axis in sieve.instruments.axes}
    own = [design.lift(a.name, np.eye(a.size)) for a in design.axes if a.name in shared]
    exogenous = np.hstack([functions @ np.column_stack([design.constant, *own]), controls])
    statistics = {}
    for axis in design.axes:
        if axis.name not in shared and axis.size > 1:
            nodes = axis.nodes()
            line = axis.represent((nodes[:, None] - nodes.mean()) / np.ptp(nodes))
            target = functions @ design.lift(axis.name, line)[:, 0]
            statistics[axis.name] = f_statistic(moments, exogenous, target, nobs)
    return statistics


def weakness_notes(statistics: dict[str, float]) -> tuple[str, ...]:
    return tuple(
        f"Warning: the instruments are weak for {name} (first-stage F = {value:.1f}, below "
        f"{WEAK:.0f}). The estimate leans toward least squares, and intervals may be too short."
        for name, value in statistics.items()
        if value < WEAK
    )


def describe_first_stage(statistics: dict[str, float]) -> str:
    listed = ", ".join(f"{value:,.1f} ({name})" for name, value in statistics.items())
    return listed and f"{listed}; classical"
