"""Maps between two designs' coefficients for the same function."""

from dataclasses import replace

import numpy as np

from .._types import Floats
from .design import Column, Design, term_size


def rewritten(source: Design, target: Design) -> Floats:
    """Return the matrix from coefficients on `source` to those on `target`.

    Both are additive, and span the same functions.
    """
    axes = {axis.name: axis for axis in (*target.axes, *source.axes)}.values()
    points = {
        axis.name: np.concatenate(
            [other.nodes if other is axis else np.full(other.size, axis.low) for other in axes]
        )
        for axis in axes
    }
    return np.linalg.lstsq(target.matrix(points), source.matrix(points), rcond=1e-10)[0]


def without_variable(design: Design, name: str) -> tuple[Design, np.ndarray]:
    """Return the terms that do not read this variable, and where their columns are."""
    is_free = [isinstance(t, Column) or name not in (a.name for a in t) for t in design.terms]
    places = np.flatnonzero(np.repeat(is_free, design.term_sizes))
    return replace(design, keep=places).without_unused(), places


def held_at(design: Design, name: str, value: float) -> Floats:
    """Return the matrix from a function's coefficients to those with one variable held at a value.

    The result is on the terms without that variable, which must be the last in any product.
    """
    rest, places = without_variable(design, name)
    step, first = np.eye(design.size)[places], 0
    for term in design.terms:
        assert not isinstance(term, Column)
        own = slice(first, first + term_size(term))
        first = own.stop
        if term[-1].name != name:
            continue
        along = rest.constant[:, None]
        if len(term) == 2:
            coarse, fine = term[0], rest.axis(term[0].name)
            along = rest.lift(fine.name, fine.represent(coarse.inner_matrix(fine.nodes)))
        step[:, own] = np.kron(along, term[-1].matrix(np.array([value])))
    return step
