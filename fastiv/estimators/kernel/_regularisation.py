"""Tikhonov and Landweber–Fridman solutions of M c = b, and their rules for stopping."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve, schur, solve_sylvester

from ..._types import Floats

STEP = 0.5  # Landweber's step length
MOST_ITERATIONS = 100_000
LEAST_STRENGTH = 1e-3  # a floor for the operator's eigenvalue along a linear trend
NOISY_DIRECTIONS = 3  # the least α, as a multiple of the ratio of noise to signal


@dataclass(frozen=True, eq=False)
class Path:
    """A criterion over the candidates for a tuning constant."""

    name: str
    candidates: Floats
    criterion: Floats
    chosen: float


def tikhonov(
    operator: Floats, penalty: Floats, alpha: float, iterations: int, target: Floats
) -> Floats:
    """Solve by iterated Tikhonov regularisation, each step shrinking toward the last solution."""
    factors, solution = lu_factor(alpha * penalty + operator), np.zeros(target.shape)
    for _ in range(iterations):
        solution = lu_solve(factors, target + alpha * penalty @ solution)
    return solution


class Inverse(NamedTuple):
    """A regularised inverse of M: the matrix that maps b − M c₀ to the solution less c₀."""

    matrix: Floats
    unstable: int  # how many directions it leaves at c₀, because the method would drive them away


def tikhonov_inverse(operator: Floats, penalty: Floats, alpha: float, iterations: int) -> Inverse:
    first = np.linalg.inv(alpha * penalty + operator)
    return _iterated(alpha * first @ penalty, first, iterations)


def landweber_inverse(operator: Floats, iterations: int) -> Inverse:
    unit = np.eye(len(operator))
    return _iterated(unit - STEP * operator, STEP * unit, iterations)


def landweber_penalty(operator: Floats, iterations: int) -> Floats:
    """Return the P for which (M + P)⁻¹ is Landweber's inverse of a symmetric M, started from zero.

    At an eigenvalue λ that inverse is (1 − q) / λ with q = (1 − cλ)ᵏ, so P has λ q / (1 − q). The
    step c is shortened if an eigenvalue exceeds one.
    """
    values, vectors = np.linalg.eigh((operator + operator.T) / 2)
    values = np.maximum(values, 1e-200)
    log_remainder = iterations * np.log1p(-STEP / max(values[-1], 1) * values)
    return vectors * (values * np.exp(log_remainder) / -np.expm1(log_remainder)) @ vectors.T


def _iterated(step: Floats, first: Floats, iterations: int) -> Inverse:
    """Return Σ stepʲ first over j < iterations, computed by repeated squaring.

    Each iteration multiplies the error by `step`. Two smoothers are not each other's adjoints, and
    a compact kernel is not positive definite, so the error can grow in some directions. Those in
    which it would double are left out.
    """
    kept, unstable = _stable_part(step, iterations)
    if unstable:
        step, first = kept @ step, kept @ first
    total, power = np.eye(len(step)), step
    for bit in bin(iterations)[3:]:
        total, power = total + power @ total, power @ power
        if bit == "1":
            total, power = total + power, power @ step
    return Inverse(total @ first, unstable)


def _stable_part(step: Floats, iterations: int) -> tuple[Floats, int]:
    """Return the projector on eigenvectors with |λ|^iterations ≤ 2, and the number of others."""
    if _cannot_double(step, iterations):
        return np.eye(len(step)), 0
    limit = 2 ** (1 / iterations)
    triangle, basis, count = schur(step, sort=lambda re, im: np.hypot(re, im) <= limit)
    # With triangle = [[A, B], [0, C]], the projector is [[I, X], [0, 0]], where A X − X C = B.
    kept, rest = slice(count), slice(count, None)
    if count in (0, len(step)):
        return basis[:, kept] @ basis[:, kept].T, len(step) - count
    shear = solve_sylvester(triangle[kept, kept], -triangle[rest, rest], triangle[kept, rest])
    return basis[:, kept] @ (basis[:, kept].T + shear @ basis[:, rest].T), len(step) - count


def _cannot_double(step: Floats, iterations: int) -> bool:
    """Return True if matrix norms prove that every eigenvalue has |λ|^iterations ≤ 2.

    No eigenvalue exceeds a matrix's norm, so a few squarings usually suffice.
    """
    power, exponent = step, 1
    while (norm := np.linalg.norm(power)) < 1e100:
        if np.log2(norm + 1e-300) <= exponent / iterations:
            return True
        if exponent > 16 * iterations:
            break
        power, exponent = power @ power, 2 * exponent
    return False


def alpha_grid(nobs: int, order: int = 0) -> Floats:
    return 10.0 ** np.arange(-np.log10(nobs) - 1 - 2 * order, 0.01, 0.125)


def choose_alpha(
    operator: Floats, penalty: Floats, target: Floats, root: Floats, alphas: Floats
) -> Path:
    """Choose α by the rule of Darolles, Fan, Florens and Renault (2011).

    The criterion is ‖root (b − M c₂)‖² / α², with c₂ the twice iterated Tikhonov solution. It
    vanishes at both ends, so only an interior minimum has meaning.
    """
    residuals = (target - operator @ tikhonov(operator, penalty, a, 2, target) for a in alphas)
    squared_norms = [np.sum((root @ residual) ** 2) for residual in residuals]
    criterion = np.maximum(squared_norms / alphas**2, 1e-300)
    slopes = np.diff(np.log(criterion))
    # Take the local minimum after which the criterion rises most, as the signal causes that rise.
    climbs = np.log(np.maximum.accumulate(criterion[::-1])[::-1] / criterion)
    minima = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0)) + 1
    best = minima[np.argmax(climbs[minima])] if len(minima) else np.argmin(np.abs(slopes))
    return Path("alpha", alphas, criterion, float(alphas[best]))


def plausible_alpha(alpha: float, strength: float, explained: float, nobs: int) -> float:
    """Clip α to the range that suits a linear trend whose eigenvalue is `strength`.

    The instruments explain the share `explained` of y's variance, so the trend's t statistic is at
    most t = √(n × explained). Below a few times strength / t², the ratio of noise to signal, a
    smaller α only fits noise. At the upper limit the trend shrinks by half a standard error.
    """
    strength, t = max(strength, LEAST_STRENGTH), np.sqrt(max(nobs * explained, 1))
    lowest = min(NOISY_DIRECTIONS * strength / t**2, strength / 4)
    return float(max(min(alpha, strength / (2 * t)), lowest))


def undersmoothing_alpha(nobs: int, order: int = 0) -> float:
    """Return an α so small that a linear coefficient's bias is far below its standard error."""
    return 0.1 / nobs / 100**order


def fewest_iterations(strength: float, nobs: int) -> int:
    """Return how many Landweber steps bring the starting value's weight below n^(−1/2).

    The weight is that in a direction with the eigenvalue `strength`. With noisy data the stopping
    criterion can rise from the first step. The estimate would then be the ordinary regression, with
    its bias and its narrow confidence band.
    """
    rate = -np.log(1 - STEP * np.clip(strength, LEAST_STRENGTH, 1))
    return int(np.ceil(np.log(nobs) / 2 / rate))


def choose_stop(
    operator: Floats,
    target: Floats,
    start: Floats,
    fitted: Floats,
    observed: Floats,
    *,
    fewest: int,
    noise: float,
) -> Path:
    """Choose the number of steps k ≥ `fewest` that minimises k ‖observed − fitted @ c_k‖².

    The squared residual has a floor at `noise`, one moment's variance. With a discrete instrument
    the equations can be solved exactly, and the criterion would otherwise fall without end.
    """
    triangle = np.asarray(np.linalg.qr(np.column_stack([fitted, observed]), "r"))
    step, solution, criterion = np.eye(len(operator)) - STEP * operator, start, np.empty(0)
    iterates, best = np.empty((64, len(target))), fewest
    while len(criterion) < min(MOST_ITERATIONS, 200 + 3 * best):
        with np.errstate(over="ignore", invalid="ignore"):  # in an unstable direction
            for row in iterates:
                row[:] = solution = step @ solution + STEP * target
            squares = ((triangle[:, -1] - iterates @ triangle[:, :-1].T) ** 2).sum(axis=1)
        squares = np.maximum(np.fmin(squares, 1e300), noise)
        criterion = np.append(criterion, (len(criterion) + 1 + np.arange(len(iterates))) * squares)
        if len(criterion) >= fewest:
            best = fewest + int(criterion[fewest - 1 :].argmin())
    shown = np.unique(np.append(np.geomspace(1, len(criterion), 200).astype(int), best))
    return Path("iterations", shown * 1.0, criterion[shown - 1], best)
