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
SPARE_PROBES = 8  # the range is complete once more than this many probes add no rank
MANY_ROWS = 5000  # beyond this, random probes cost too much, and so does each extra function
NEGLIGIBLE = 1e-4  # singular values below this are then dropped


class Range(NamedTuple):
    """An orthonormal basis V of a smoother's range, and U, its adjoint applied to V at the rows."""

    size: int
    features: Smoothed  # V, and then the constant
    adjoint: Callable[[Floats], Floats]  # U @ coefficients
    against: Callable[[Floats], Floats]  # U′ values


class Images(NamedTuple):
    """Input columns and their smoothed values at the rows: values = smoother(sources)."""

    sources: Floats
    values: Floats

    def joined(self, other: "Images") -> "Images":
        sources, values = map(np.hstack, zip(self, other, strict=True))
        return Images(sources, values)

    def combined(self, coefficients: Floats) -> "Images":
        return Images(self.sources @ coefficients, self.values @ coefficients)


def local_mean_range(smoother: Smoother, exact: bool) -> Range:
    """Return an orthonormal basis for the range of a local constant smoother."""
    if has_small_grid(smoother) and len(smoother.weights) > MANY_ROWS:
        return _grid_range(smoother)
    sources, values = probed_range(smoother, exact)
    adjoint = smoother.adjoint(values)
    features = Smoothed.of(smoother, sources)
    return Range(values.shape[1], features, adjoint.__matmul__, adjoint.T.__matmul__)


def _grid_range(smoother: Smoother) -> Range:
    """Find the smoother's range from the Gram matrices of its grid's splines.

    With splines S, weights W and reciprocal densities F, the smoother is F S C S′ W. Its singular
    values are those of (S′ F W F S)^½ C (S′ W S)^½ = P Σ R′, and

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
    """Return the symmetric square root of a Gram matrix."""
    values, vectors = np.linalg.eigh(gram)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def probed_range(
    smoother: Smoother, exact: bool, fallback: Callable[[], Images] | None = None
) -> Images:
    """Find an orthonormal basis for the smoother's range with a randomised range finder.

    The random probes have a fixed seed. If the range is too large for them, `fallback` adds the
    directions that matter most.
    """
    rows, tolerance = len(smoother.weights), 1e-11 if exact else 1e-10
    advice = "Use sieve_iv, or fewer rows."
    fits_in_memory(rows * 3 * BATCH, "With these variables, the low-rank factors", advice, 1 << 27)
    most = min(512 if exact else 192, max((1 << 25) // rows, BATCH))
    rng = np.random.default_rng(0)
    root = np.sqrt(smoother.weights / rows)[:, None]

    found, is_complete = Images(np.empty((rows, 0)), np.empty((rows, 0))), False
    while not is_complete and (count := found.values.shape[1]) < most:
        probes = rng.standard_normal((rows, max(BATCH, count // 2)))
        found = found.joined(Images(probes, smoother(probes)))
        step = _to_orthonormal(root * found.values, tolerance)
        is_complete = step.shape[1] < len(step) - SPARE_PROBES
    if not is_complete and fallback is not None:
        found = found.joined(fallback())
        step = _to_orthonormal(root * found.values, tolerance)
    found = found.combined(step)
    # The weakest directions are mostly rounding; a second round makes them orthogonal to the rest.
    scaled = root * found.values
    return found.combined(np.linalg.inv(np.linalg.cholesky(scaled.T @ scaled)).T)


def _to_orthonormal(columns: Floats, tolerance: float) -> Floats:
    """Return the matrix V Σ⁻¹ that orthonormalises columns = U Σ V′.

    Singular values of at most `tolerance` times the largest are dropped.
    """
    _, lengths, vt = np.linalg.svd(np.linalg.qr(columns, "r"), full_matrices=False)
    kept = lengths > tolerance * lengths[0]
    signed = np.copysign(lengths, vt[:, 0])  # signs that rounding cannot flip
    return vt[kept].T / signed[kept]


def krylov(
    smoother: Smoother, before: Callable[[Floats], Floats], outcome: Floats, from_regression: bool
) -> Images:
    """Span the Krylov space that holds every regularised fit, by Arnoldi's process.

    With A = smoother ∘ before, it is spanned by the smoothed outcome and A r, A²r, ..., where r is
    the outcome, or its residual if the fit starts from the regression.
    """
    sources, values, orthonormal = np.zeros((3, 2 * BATCH, len(outcome)))
    shares = smoother.weights / len(outcome)
    sources[0] = outcome / (np.sqrt(shares @ outcome**2) or 1)
    values[0] = smoother(sources[0])
    vector = sources[0] - values[0] if from_regression else sources[0]
    for k in range(1, len(orthonormal)):
        sources[k] = before(vector)
        values[k] = smoother(sources[k])
        vector, earlier = values[k], orthonormal[:k]
        for _ in range(2):  # once leaves rounding that is large beside a small remainder
            vector = vector - earlier @ (shares * vector) @ earlier
        length = np.sqrt(shares @ vector**2)
        if length < 1e-12:
            break
        vector = orthonormal[k] = vector / length
    return Images(sources.T, values.T)
