"""Tikhonov and Landweber–Fridman solutions of M c = b, and their rules for stopping."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from .._types import Floats

STEP = 0.5
MOST_ITERATIONS = 100_000


@dataclass(frozen=True, eq=False)
class Path:
    """A criterion over the candidates for a tuning constant."""

    name: str
    candidates: Floats
    criterion: Floats
    chosen: float


def tikhonov(
    operator: Floats, penalty: Floats, alpha: float, iterations: int, right: Floats
) -> Floats:
    """Each iteration penalises the distance from the last one's solution."""
    factors, solution = lu_factor(alpha * penalty + operator), np.zeros(right.shape)
    for _ in range(iterations):
        solution = lu_solve(factors, right + alpha * penalty @ solution)
    return solution


def landweber(operator: Floats, iterations: int) -> Floats:
    """The matrix from b − M c₀ to the iterate less c₀, STEP × Σ (I − STEP M)ʲ, by doubling."""
    unit = np.eye(len(operator))
    step, total, power = unit - STEP * operator, 0 * unit, unit
    for bit in bin(iterations)[2:]:
        total, power = total + power @ total, power @ power
        if bit == "1":
            total, power = total + power, power @ step
    return STEP * total


def alpha_grid(nobs: int, order: int = 0) -> Floats:
    return 10.0 ** np.arange(-np.log10(nobs) - 1 - 2 * order, 0.01, 0.125)


def choose_alpha(
    operator: Floats, penalty: Floats, target: Floats, root: Floats, alphas: Floats
) -> Path:
    """The rule of Darolles, Fan, Florens and Renault (2011): ‖root (b − M c₂)‖² / α², with c₂ the
    twice iterated solution. It vanishes at both ends, so only an interior minimum has meaning."""
    misfits = (target - operator @ tikhonov(operator, penalty, a, 2, target) for a in alphas)
    criterion = np.maximum([np.sum((root @ misfit) ** 2) for misfit in misfits] / alphas**2, 1e-300)
    slopes = np.diff(np.log(criterion))
    # The minimum at the foot of the longest climb, which the signal causes as α grows.
    climbs = np.log(np.maximum.accumulate(criterion[::-1])[::-1] / criterion)
    minima = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0)) + 1
    best = minima[np.argmax(climbs[minima])] if len(minima) else np.argmin(np.abs(slopes))
    return Path("alpha", alphas, criterion, float(alphas[best]))


def fewest_iterations(strength: float, nobs: int) -> int:
    """Until the start's weight is below n^(−1/2), in a direction with this eigenvalue.

    With noisy data the stopping criterion can rise from the first step. The estimate would then be
    the ordinary regression, with its bias and its narrow band.
    """
    rate = -np.log(1 - STEP * np.clip(strength, 1e-3, 1))
    return int(np.ceil(np.log(nobs) / 2 / rate))


def choose_stop(
    operator: Floats, target: Floats, start: Floats, fitted: Floats, observed: Floats, fewest: int
) -> Path:
    """The k, from `fewest` on, that minimises k ‖observed − fitted @ c_k‖²."""
    triangle = np.asarray(np.linalg.qr(np.column_stack([fitted, observed]), "r"))
    step, solution, criterion = np.eye(len(operator)) - STEP * operator, start, np.empty(0)
    iterates, best = np.empty((64, len(target))), fewest
    while len(criterion) < min(MOST_ITERATIONS, 200 + 3 * best):
        for row in iterates:
            row[:] = solution = step @ solution + STEP * target
        squares = ((triangle[:, -1] - iterates @ triangle[:, :-1].T) ** 2).sum(axis=1)
        criterion = np.append(criterion, (len(criterion) + 1 + np.arange(len(iterates))) * squares)
        if len(criterion) >= fewest:
            best = fewest + int(criterion[fewest - 1 :].argmin())
    shown = np.unique(np.append(np.geomspace(1, len(criterion), 200).astype(int), best))
    return Path("iterations", shown * 1.0, criterion[shown - 1], best)
