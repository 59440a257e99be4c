"""The fast passes for one regressor and one instrument: power sums by cell, then products."""

from typing import NamedTuple

import numpy as np

from fastiv_ext import kernels

from .._types import Floats
from ..bases.axis import Axis
from ..bases.sieve import Sieve
from ..rows.blocks import Block
from ..rows.sample import Sample

MAX_FITS = 8


def suits(sample: Sample, sieve: Sieve) -> bool:
    right, left = sieve.regressors, sieve.instruments
    if sieve.controls.design.terms or sample.layout.absorbed:
        return False
    if not len(right.terms) == len(right.axes) == len(left.terms) == len(left.axes) == 1:
        return False
    x, w = right.axes[0], left.axes[0]
    whole = right.size == x.size and left.size == w.size
    return (
        whole
        and x.table.shape[1] <= 4
        and w.table.shape[1] <= 5
        and x.segments * w.segments <= 1 << 14
    )


def suits_scores(sample: Sample, sieve: Sieve, lags: int | None) -> bool:
    return suits(sample, sieve) and not (sample.clusters or lags)


def _pieces(axis: Axis, order: int) -> Floats:
    """(cell, power, function among the cell's own)."""
    table = np.zeros((axis.segments, order, axis.width))
    table[:, : axis.table.shape[1]] = axis.table[:, :, : axis.width]
    return table


def _columns(axis: Axis) -> np.ndarray:
    return np.arange(axis.segments)[:, None] * axis.step + np.arange(axis.width)


def _by_function(axis: Axis, order: int) -> Floats:
    """The matrix from (cell, power) to the axis' functions."""
    matrix = np.zeros((axis.segments, axis.size, order))
    matrix[np.arange(axis.segments)[:, None], _columns(axis)] = _pieces(axis, order).swapaxes(1, 2)
    return matrix.swapaxes(1, 2).reshape(-1, axis.size)


def _grams(axis: Axis, sums: Floats) -> Floats:
    """Gram matrices from the sums (matrix, cell, power) of the position's powers."""
    order = (sums.shape[-1] + 1) // 2
    pieces, columns = _pieces(axis, order), _columns(axis)
    hankel = sums[..., np.add.outer(np.arange(order), np.arange(order))]
    local = pieces.swapaxes(1, 2) @ hankel @ pieces
    places = (columns[:, :, None] * axis.size + columns[:, None]).ravel()
    flat = [np.bincount(places, part.ravel(), axis.size**2) for part in local]
    return np.reshape(flat, (-1, axis.size, axis.size))


def joint_gram(sample: Sample, sieve: Sieve) -> Floats:
    """The Gram matrix of [instruments, regressors, outcome]."""
    x, w, y = sieve.regressors.axes[0], sieve.instruments.axes[0], sieve.outcome

    def sums(block: Block) -> tuple:
        cells = x.cells(block[x.name]), w.cells(block[w.name])
        return kernels.moment_powers(
            *cells, np.ascontiguousarray(block[str(y.name)]), y.shift, y.scale, block.weights
        )

    joint, by_w, by_x, square = sample.reduce(sums)
    w_map, x_map = _by_function(w, 5), _by_function(x, 4)
    w_gram = _grams(w, np.hstack([joint[..., 0].sum(1), by_w[:, :4]])[None])[0]
    x_gram = _grams(x, np.hstack([joint[:, :, 0, :3].sum(0), by_x[:, :4]])[None])[0]
    cross = w_map.T @ (joint.swapaxes(1, 2).reshape(len(w_map), -1) @ x_map)
    w_outcome, x_outcome = by_w[:, 4:].reshape(1, -1) @ w_map, by_x[:, 4:].reshape(1, -1) @ x_map
    return np.block(
        [
            [w_gram, cross, w_outcome.T],
            [cross.T, x_gram, x_outcome.T],
            [w_outcome, x_outcome, np.array([[square]])],
        ]
    )


class ScoreSums(NamedTuple):
    grams: Floats  # Σ weight² u_a u_b b b′, for the pairs a ≤ b of fits
    fourth_powers: Floats  # Σ weight² u⁴, for each fit


def score_sums(sample: Sample, sieve: Sieve, coefficients: Floats) -> ScoreSums:
    """The fits' coefficients are in columns."""
    x, w, y = sieve.regressors.axes[0], sieve.instruments.axes[0], sieve.outcome
    curves = _pieces(x, 4) @ coefficients[_columns(x)]

    def sums(block: Block) -> tuple[Floats, Floats]:
        cells = x.cells(block[x.name]), w.cells(block[w.name])
        outcome = np.ascontiguousarray(block[str(y.name)])
        return kernels.score_powers(*cells, outcome, y.shift, y.scale, block.weights, curves)

    by_cell, fourth_powers = sample.reduce(sums)
    return ScoreSums(_grams(w, by_cell.swapaxes(0, 1)), fourth_powers)
