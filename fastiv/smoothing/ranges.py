"""Functions that span the range of a smoother."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import fits_in_memory
from .._types import Floats
from ..moments.gram import cross
from ..rows.blocks import Block
from .grid_sums import GridField, GridSums
from .reduced_operator import has_small_grid
from .smoothed_functions import Smoothed
from .smoother import Smoother

BATCH = 32
MANY_ROWS = 5000  # beyond which random probes cost too much, and each function counts
NEGLIGIBLE = 1e-4  # a singular value that is then left out


class Range(NamedTuple):
    """Orthonormal functions V, and U, the smoother's adjoint applied to them, at the rows."""

    size: int
    features: Smoothed  # V, and then the constant
    adjoint: Callable[[Floats], Floats]  # U @ coefficients
    against: Callable[[Floats], Floats]  # U′ values


def local_mean_range(smoother: Smoother, exact: bool) -> Range:
    """Of a local constant smoother."""
    if has_small_grid(smoother) and len(smoother.weights) > MANY_ROWS:
        return _grid_range(smoother)
    values, sources = probed_range(smoother, exact)
    adjoint = smoother.adjoint(values)
    features = Smoothed.of(smoother, sources)
    return Range(values.shape[1], features, adjoint.__matmul__, adjoint.T.__matmul__)


def _grid_range(smoother: Smoother) -> Range:
    """With splines S, weights W and reciprocal densities F, the smoother is F S C S′ W. Its
    singular values are those of (S′ F W F S)^½ C (S′ W S)^½ = P Σ R′, and

        V = F S A,    A = √n C (S′ W S)^½ R Σ⁻¹,    U = S C (S′ F W F S) A.
    """
    grid, rows = smoother.sums, Block(smoother.sums.columns)
    assert isinstance(grid, GridSums)
    design, power = grid.design, smoother.fit.powers[0]
    plain = cross(rows, design, design, smoother.weights)
    scaled = cross(rows, design, design, smoother.weights * smoother.factors[0] ** 2)
    smoothed = grid.filter(_root(plain), power)
    _, singular, right = np.linalg.svd(_root(scaled) @ smoothed)
    kept = singular > NEGLIGIBLE
    signs = np.sign(right[kept] @ np.cos(np.arange(design.size) ** 2))  # which rounding cannot flip
    of_functions = np.sqrt(len(rows)) * smoothed @ right[kept].T * signs / singular[kept]
    of_adjoint = grid.filter(scaled @ of_functions, power)
    return Range(
        size=int(kept.sum()),
        features=Smoothed.of(smoother, GridField(design, of_functions[:, None])),
        adjoint=lambda coefficients: design.dot(rows, of_adjoint @ coefficients),
        against=lambda values: of_adjoint.T @ grid.collect(values),
    )


def _root(gram: Floats) -> Floats:
    values, vectors = np.linalg.eigh(gram)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def probed_range(
    smoother: Smoother, exact: bool, fallback: Callable[[], tuple[Floats, Floats]] | None = None
) -> tuple[Floats, Floats]:
    """Orthonormal functions that span the range of the smoother, and what is
    smoothed to make each.

    Random probes with a fixed seed find the range. If it is too large for them, `fallback` adds the
    directions that matter most, as what was smoothed and the result.
    """
    rows, tolerance = len(smoother.weights), 1e-11 if exact else 1e-10
    advice = "Use sieve_iv, or fewer rows."
    fits_in_memory(rows * 3 * BATCH, "With these variables, the low-rank factors", advice, 1 << 27)
    most = min(512 if exact else 192, max((1 << 25) // rows, BATCH))
    rng, root = np.random.default_rng(0), np.sqrt(smoother.weights / rows)[:, None]

    def directions(values: Floats) -> Floats:
        _, lengths, vt = np.linalg.svd(np.linalg.qr(root * values, "r"), full_matrices=False)
        kept = lengths > tolerance * lengths[0]
        return vt[kept].T / np.copysign(lengths, vt[:, 0])[kept]  # signs that rounding cannot flip

    sources = values = np.empty((rows, 0))
    complete = False
    while not complete and values.shape[1] < most:
        probes = rng.standard_normal((rows, max(BATCH, values.shape[1] // 2)))
        sources, values = np.hstack([sources, probes]), np.hstack([values, smoother(probes)])
        step = directions(values)
        complete = step.shape[1] < values.shape[1] - 8
    if not complete and fallback is not None:
        found = fallback()
        sources, values = np.hstack([sources, found[0]]), np.hstack([values, found[1]])
        step = directions(values)
    # The weakest directions are mostly rounding; a second round makes them orthogonal to the rest.
    values, sources = values @ step, sources @ step
    step = np.linalg.inv(np.linalg.cholesky((root * values).T @ (root * values))).T
    return values @ step, sources @ step


def krylov(
    smoother: Smoother, before: Callable[[Floats], Floats], outcome: Floats, from_regression: bool
) -> tuple[Floats, Floats]:
    """The space in which every regularised fit to this outcome lies, by Arnoldi's process."""
    sources, values, basis = np.zeros((3, 2 * BATCH, len(outcome)))
    shares = smoother.weights / len(outcome)
    sources[0] = outcome / (np.sqrt(shares @ outcome**2) or 1)
    values[0] = smoother(sources[0])
    vector = sources[0] - from_regression * values[0]
    for k in range(1, len(basis)):
        sources[k] = before(vector)
        vector = values[k] = smoother(sources[k])
        for _ in range(2):  # once leaves rounding that is large beside a small remainder
            vector = vector - basis[:k] @ (shares * vector) @ basis[:k]
        if (length := np.sqrt(shares @ vector**2)) < 1e-12:
            break
        vector = basis[k] = vector / length
    return sources.T, values.T
