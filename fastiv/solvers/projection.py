"""Least squares among variables that are combinations of one design's columns."""

import numpy as np

from .._types import Floats
from .whitening import whiten


def orthonormal(gram: Floats, variables: Floats) -> Floats:
    """Orthonormal variables that span the same space."""
    return variables @ whiten(variables.T @ gram @ variables)


def project(gram: Floats, targets: Floats, onto: Floats) -> Floats:
    basis = orthonormal(gram, onto)
    return basis @ (basis.T @ gram @ targets)


def orthonormal_beside(gram: Floats, variables: Floats, given: Floats) -> Floats:
    """Orthonormal variables for what these add to the given ones, if more than rounding."""
    lengths = np.sum(variables * (gram @ variables), axis=0)
    added = variables - project(gram, variables, given)
    is_new = np.sum(added * (gram @ added), axis=0) > 1e-11 * lengths
    return orthonormal(gram, added[:, is_new])
