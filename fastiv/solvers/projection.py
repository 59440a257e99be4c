"""Least squares among variables that are combinations of one design's columns."""

from .._types import Floats
from .whitening import whiten


def orthonormal(gram: Floats, variables: Floats) -> Floats:
    """Orthonormal variables that span the same space."""
    return variables @ whiten(variables.T @ gram @ variables)


def project(gram: Floats, targets: Floats, onto: Floats) -> Floats:
    basis = orthonormal(gram, onto)
    return basis @ (basis.T @ gram @ targets)
