"""Least squares among variables that are combinations of one design's columns."""

from .._products import congruent, times
from .._types import Floats
from .whitening import whiten


def orthonormal(gram: Floats, variables: Floats) -> Floats:
    """Return orthonormal variables that span the same space as `variables`."""
    return times(variables, whiten(congruent(gram, variables)))


def project(gram: Floats, targets: Floats, onto: Floats) -> Floats:
    """Return the fitted values of the regression of `targets` on the variables `onto`."""
    basis = orthonormal(gram, onto)
    return times(basis, times(basis.T, times(gram, targets)))


def orthonormal_residuals(gram: Floats, variables: Floats, base: Floats) -> Floats:
    """Partial the orthonormal `base` out of `variables`, and orthonormalise the residuals.

    A residual that is no more than rounding error is dropped.
    """
    products = times(gram, variables)
    lengths = (variables * products).sum(axis=0)
    along = times(base.T, products)
    residuals = variables - times(base, along)
    residual_gram = congruent(gram, residuals)
    is_new = residual_gram.diagonal() > 1e-11 * lengths
    return times(residuals[:, is_new], whiten(residual_gram[is_new][:, is_new]))
