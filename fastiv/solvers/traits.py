"""Traits: exogenous regressors whose main effects the fixed effects or the controls absorb.

A firm's size that never changes is one, beside firm effects. Its interactions are still identified.
"""

from dataclasses import replace

import numpy as np

from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Design
from ..moments.gram import Moments
from ..rows.sample import Sample
from .projection import project
from .whitening import whiten

NOTHING_LEFT = 1e-9  # of a function's variance


def with_traits(sample: Sample, moments: Moments) -> Moments:
    """Return the moments with a record of the regressors whose main effects are absorbed."""
    own = moments.regressor_columns
    raw = moments.raw_metric[own, own]
    traits = _find_traits(sample, moments.sieve.regressors, moments.regressor_gram, raw)
    return replace(moments, traits=traits) if traits else moments


def pinned(sample: Sample, moments: Moments) -> Moments:
    """Return moments in which each trait's main effect is determined, and is zero."""
    sides = moments.sieve.instruments, moments.sieve.regressors
    if not (names := moments.absorbed_traits):
        return moments
    rows = np.vstack([_pseudo_rows(sample, sides, name) for name in names])
    rows = np.pad(rows, ((0, 0), (0, len(moments.gram) - rows.shape[1])))
    return moments.transformed(moments.sieve, lambda gram: gram + rows.T @ rows)


def _find_traits(sample: Sample, design: Design, gram: Floats, raw: Floats) -> dict[str, Floats]:
    """Return each trait's functions that are left, as coefficients on its axis, with mean zero.

    `gram` and `raw` are the Gram matrices of [design, controls], after and before any fixed effects
    are partialled out. Nothing is left of a trait, unless it is a category whose levels are nested
    in the effects'.
    """
    layout, traits = sample.layout, {}
    names = [axis.name for axis in design.axes if axis.name in layout.instruments]
    if not names or not (layout.absorbed or len(gram) > design.size):
        return {}
    unit = np.eye(len(gram))
    constant = unit[:, : design.size] @ design.constant[:, None]
    given = np.hstack([constant, unit[:, design.size :]])
    for axis in map(design.axis, dict.fromkeys(names)):
        can_be_nested = axis.is_category and bool(layout.absorbed)
        if not (axis.name in design.interacting or can_be_nested):
            continue
        own = unit[:, : design.size] @ design.lift(axis.name, np.eye(axis.size))
        centring = np.eye(axis.size) - np.outer(axis.constant, constant.T @ raw @ own)
        functions = centring @ whiten((own @ centring).T @ raw @ (own @ centring), 1e-9)
        residuals = own @ functions - project(gram, own @ functions, given)
        shares, directions = np.linalg.eigh(residuals.T @ gram @ residuals)
        is_left = shares > NOTHING_LEFT
        if not is_left.any() or (can_be_nested and not is_left.all()):
            traits[axis.name] = functions @ directions[:, is_left]
    return traits


def _pseudo_rows(sample: Sample, sides: tuple[Design, ...], name: str) -> Floats:
    """Return the sides' functions along a trait, centred, with the other variables held fixed.

    Added to the data with an outcome of zero, these rows set the trait's main effect to zero there,
    and change nothing else.
    """
    axes = {axis.name: axis for side in sides for axis in side.axes[::-1]}
    own = axes[name]
    points = own.values if own.values is not None else _spanning_points(own)
    names = {variable for side in sides for variable in side.variables}
    columns = {
        other: np.full(len(points), _centre(sample, other, axes.get(other))) for other in names
    }
    rows = np.hstack([side.matrix(columns | {name: points}) for side in sides])
    return (rows - rows.mean(axis=0)) / np.sqrt(len(points))


def _spanning_points(axis: Axis) -> Floats:
    even = np.linspace(axis.low, axis.high, 8 * axis.size)
    return even if axis.transform else np.union1d(even, axis.nodes)


def _centre(sample: Sample, name: str, axis: Axis | None) -> float:
    return sample.mean(name) if axis is None or axis.values is None else axis.values[0]
