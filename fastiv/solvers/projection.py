"""Least squares among variables that are combinations of one design's columns."""

from .._types import Floats
from .whitening import whiten


def orthonormal(gram: Floats, variables: Floats) -> Floats:
    """Return orthonormal variables that span the same space as `variables`."""
    return variables @ whiten(variables.T @ gram @ variables)


def project(gram: Floats, targets: Floats, onto: Floats) -> Floats:
    basis = orthonormal(gram, onto)
    return basis @ (basis.T @ gram @ targets)


def orthonormal_residuals(gram: Floats, variables: Floats, base: Floats) -> Floats:
    """Partial the orthonormal `base` out of `variables`, and orthonormalise the residuals.

    A residual that is no more than rounding error is dropped.
    """
    products = gram @ variables
    lengths = (variables * products).sum(axis=0)
    residuals = variables - base @ (base.T @ products)
    residual_gram = residuals.T @ gram @ residuals
    is_new = residual_gram.diagonal() > 1e-11 * lengths
    return residuals[:, is_new] @ whiten(residual_gram[is_new][:, is_new])
