"""Least squares among variables that are combinations of one design's columns."""

from .._types import Floats
from .whitening import whiten


def orthonormal(gram: Floats, variables: Floats) -> Floats:
    """Orthonormal variables that span the same space."""
    return variables @ whiten(variables.T @ gram @ variables)


def project(gram: Floats, targets: Floats, onto: Floats) -> Floats:
    basis = orthonormal(gram, onto)
    return basis @ (basis.T @ gram @ targets)


def orthonormal_beside(gram: Floats, variables: Floats, base: Floats) -> Floats:
    """Orthonormal variables for what these add to the orthonormal `base`, if more than rounding."""
    products = gram @ variables
    lengths = (variables * products).sum(axis=0)
    added = variables - base @ (base.T @ products)
    own = added.T @ gram @ added
    is_new = own.diagonal() > 1e-11 * lengths
    return added[:, is_new] @ whiten(own[is_new][:, is_new])
