"""Orthonormal coordinates from a Gram matrix, and the square root of a covariance."""

import numpy as np
from scipy.linalg import lapack

from .._types import Floats, Indices


def whiten(gram: Floats, tolerance: float = 1e-11) -> Floats:
    """Return W with W′ gram W = I, with a column for each direction that has data.

    A direction is dropped if the others leave less than the share `tolerance` of its mean square.
    """
    diagonal = gram.diagonal()
    largest = max(diagonal.tolist(), default=0)
    if largest <= 0:
        return np.zeros((len(gram), 0))
    if len(gram) == 1:
        return gram**-0.5
    # A function that the rows barely touch has moments made of rounding; the floor keeps that
    # noise from being scaled up to look like data.
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-6 * largest))
    factor, order = _pivoted_cholesky(gram * (scale[:, None] * scale), tolerance)
    rank = len(factor)
    whitener = np.zeros((len(gram), rank))
    whitener[order[:rank]] = lapack.dtrtri(factor[:, :rank])[0]
    return whitener * scale[:, None]


def _pivoted_cholesky(matrix: Floats, tolerance: float) -> tuple[Floats, Indices]:
    """Return R (rank × size, upper triangular) and the pivot order in which the matrix is R′R."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=tolerance)
    places = np.arange(len(matrix))
    return factor[:rank] * (places[:rank, None] <= places), pivots - 1


def semidefinite_roots(covariances: Floats) -> Floats:
    """Return a factor L with L L′ = covariance for each matrix in a stack.

    The factor of a singular matrix is padded with columns of zeros.
    """
    roots = np.zeros_like(covariances)
    for root, covariance in zip(roots, covariances, strict=True):
        factor, order = _pivoted_cholesky(covariance, 1e-14 * covariance.diagonal().max())
        root[order, : len(factor)] = factor.T
    return roots


def square_root(covariance: Floats, *, common_units: bool = False) -> Floats:
    """Return R with R′R = covariance.

    R is continuous in its input, so draws repeat across runs whose sums differ in the last bits.
    With `common_units` the variables are not rescaled, so negligible entries stay negligible.
    """
    variances = np.ones(len(covariance)) if common_units else np.diag(covariance)
    scale = np.sqrt(np.maximum(variances, 0))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / safe / safe[:, None])
    roots = np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))
    return (vectors * roots) @ vectors.T * scale


def standard_errors(rows: Floats, covariance: Floats) -> Floats:
    """Return the standard error of each linear combination in `rows`."""
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", rows @ covariance, rows), 0))


def positive_part(matrix: Floats) -> Floats:
    """Return a symmetric matrix with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T
