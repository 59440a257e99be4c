"""Orthonormal coordinates from a Gram matrix, and the square root of a covariance."""

import numpy as np
from scipy.linalg import lapack

from .._types import Floats


def whiten(gram: Floats) -> Floats:
    """W with W′ gram W = I, with a column for each direction that has data."""
    diagonal = np.diag(gram)
    if not len(gram) or diagonal.max() <= 0:
        return np.zeros((len(gram), 0))
    # A function that the rows barely touch has moments made of rounding; the floor keeps that
    # noise from being scaled up to look like data.
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-6 * diagonal.max()))
    factor, pivots, rank, _ = lapack.dpstrf(gram * np.outer(scale, scale), tol=1e-11)
    whitener = np.zeros((len(gram), rank))
    whitener[pivots[:rank] - 1] = np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
    return whitener * scale[:, None]


def square_root(covariance: Floats, *, common_units: bool = False) -> Floats:
    """R with R′R = covariance. It is continuous in its input, so draws repeat across runs whose
    sums differ in the last bits. With `common_units`, negligible entries stay negligible."""
    scale = (
        np.ones(len(covariance)) if common_units else np.sqrt(np.maximum(np.diag(covariance), 0))
    )
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / safe / safe[:, None])
    roots = np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))
    return (vectors * roots) @ vectors.T * scale


def standard_errors(rows: Floats, covariance: Floats) -> Floats:
    """Of each linear combination in `rows`."""
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", rows @ covariance, rows), 0))
