"""The fast passes for one regressor and one instrument: power sums by cell, then products."""

from typing import NamedTuple

import numpy as np

from fastiv_ext import kernels

from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Column, Design
from ..bases.sieve import Sieve
from ..rows.blocks import Block
from ..rows.sample import Sample
from .variables import residuals

MAX_FITS = 8
MOST_CONTROLS = 64


def suits(sample: Sample, sieve: Sieve) -> bool:
    """Return whether the power-sum kernels can compute this sieve's moments."""
    regressors, instruments = sieve.regressors, sieve.instruments
    if any(len(side.terms) != 1 or len(side.axes) != 1 for side in (regressors, instruments)):
        return False
    controls = sieve.controls.design.terms
    plain = all(isinstance(term, Column) for term in controls)
    if not plain or len(controls) > MOST_CONTROLS or sample.layout.absorbed:
        return False
    x, w = regressors.axes[0], instruments.axes[0]
    whole = regressors.size == x.size and instruments.size == w.size
    return (
        whole
        and x.table.shape[1] <= 4
        and w.table.shape[1] <= 5
        and x.segments * w.segments <= 1 << 14
    )


def suits_scores(sample: Sample, sieve: Sieve, lags: int | None) -> bool:
    """Return whether the power-sum kernels can sum its scores, which needs independent rows."""
    return suits(sample, sieve) and not (sample.clusters or lags)


def most_fits(sieve: Sieve) -> int:
    """Return how many fits' scores one call of `score_sums` can take."""
    return 1 if sieve.controls.design.terms else MAX_FITS


def _pieces(axis: Axis, order: int) -> Floats:
    """Return the basis's polynomial coefficients (cell, power, function non-zero in the cell)."""
    table = np.zeros((axis.segments, order, axis.width))
    table[:, : axis.table.shape[1]] = axis.table[:, :, : axis.width]
    return table


def _columns(axis: Axis) -> np.ndarray:
    """Return the indices of the functions that are not zero in each cell (cell, function)."""
    return np.arange(axis.segments)[:, None] * axis.step + np.arange(axis.width)


def polynomials(axis: Axis, coefficients: Floats) -> Floats:
    """Return the cubic pieces (cell, power, function) of functions given in columns."""
    return _pieces(axis, 4) @ coefficients[_columns(axis)]


def by_function(axis: Axis, order: int) -> Floats:
    """Return the matrix that maps power sums to basis-function sums (cells · order × functions)."""
    matrix = np.zeros((axis.segments, axis.size, order))
    matrix[np.arange(axis.segments)[:, None], _columns(axis)] = _pieces(axis, order).swapaxes(1, 2)
    return matrix.swapaxes(1, 2).reshape(-1, axis.size)


def grams(axis: Axis, sums: Floats) -> Floats:
    """Return the basis's Gram matrices from the position's power sums (matrix, cell, power).

    With P a cell's polynomial coefficients, the cell adds P′ H P, where Hᵢⱼ = Σ weight × tⁱ⁺ʲ.
    """
    order = (sums.shape[-1] + 1) // 2
    pieces, columns = _pieces(axis, order), _columns(axis)
    hankel = sums[..., np.add.outer(np.arange(order), np.arange(order))]
    local = pieces.swapaxes(1, 2) @ hankel @ pieces
    places = (columns[:, :, None] * axis.size + columns[:, None]).ravel()
    flat = [np.bincount(places, part.ravel(), axis.size**2) for part in local]
    return np.reshape(flat, (-1, axis.size, axis.size))


def joint_gram(sample: Sample, sieve: Sieve) -> Floats:
    """Return the weighted sums of products of [instruments, regressors, controls, outcome]."""
    x, w, y = sieve.regressors.axes[0], sieve.instruments.axes[0], sieve.outcome
    plain = sieve.controls.design + Design.of(y)
    order = 3 if w.table.shape[1] <= 3 else 5  # the powers of t in a piece
    moment_powers = kernels.quadratic_moment_powers if order == 3 else kernels.moment_powers

    def sums(block: Block) -> tuple:
        cells = x.cells(block[x.name]), w.cells(block[w.name])
        outcome = np.ascontiguousarray(block[str(y.name)])
        power_sums = moment_powers(*cells, outcome, y.shift, y.scale, block.weights)
        if len(plain.terms) == 1:
            _, by_w, by_x, square = power_sums
            return power_sums, (np.array([[square]]), by_w[:, -order:, None], by_x[:, 4:, None])
        return power_sums, kernels.dense_powers(*cells, plain.bind(block)[0], block.weights)

    (joint, by_w, by_x, _), (squares, plain_by_w, plain_by_x) = sample.reduce(sums)
    w_map, x_map = by_function(w, order), by_function(x, 4)
    w_gram = grams(w, np.hstack([joint[..., 0].sum(1), by_w[:, :-order]])[None])[0]
    x_gram = grams(x, np.hstack([joint[:, :, 0, :3].sum(0), by_x[:, :4]])[None])[0]
    cross = w_map.T @ (joint.swapaxes(1, 2).reshape(len(w_map), -1) @ x_map)
    w_plain = w_map.T @ plain_by_w[:, :order].reshape(len(w_map), -1)[:, plain.keep]
    x_plain = x_map.T @ plain_by_x.reshape(len(x_map), -1)[:, plain.keep]
    return np.block(
        [
            [w_gram, cross, w_plain],
            [cross.T, x_gram, x_plain],
            [w_plain.T, x_plain.T, squares[np.ix_(plain.keep, plain.keep)]],
        ]
    )


class ScoreSums(NamedTuple):
    grams: Floats  # Σ weight² u_a u_b b b′, for the pairs a ≤ b of fits
    fourth_powers: Floats  # Σ weight² u⁴, for each fit


def score_sums(sample: Sample, sieve: Sieve, coefficients: Floats) -> ScoreSums:
    """Sum the score products of up to `most_fits` fits, one in each column of `coefficients`."""
    if sieve.controls.design.terms:
        return _with_controls(sample, sieve, coefficients)
    x, w, y = sieve.regressors.axes[0], sieve.instruments.axes[0], sieve.outcome
    curves = polynomials(x, coefficients)

    def sums(block: Block) -> tuple[Floats, Floats]:
        cells = x.cells(block[x.name]), w.cells(block[w.name])
        outcome = np.ascontiguousarray(block[str(y.name)])
        return kernels.score_powers(*cells, outcome, y.shift, y.scale, block.weights, curves)

    by_cell, fourth_powers = sample.reduce(sums)
    return ScoreSums(grams(w, by_cell.swapaxes(0, 1)), fourth_powers)


def _with_controls(sample: Sample, sieve: Sieve, coefficients: Floats) -> ScoreSums:
    """Return `score_sums` for a single fit that has controls."""
    w, controls = sieve.instruments.axes[0], sieve.controls.design
    errors = residuals(sample, sieve, coefficients)

    def sums(block: Block) -> tuple:
        squares = errors(block)[:, 0]
        squares *= squares
        shares = block.weigh(squares)
        cells, columns = w.cells(block[w.name]), controls.bind(block)[0]
        return *kernels.dense_powers(None, cells, columns, block.weigh(shares)), shares @ shares

    products, controls_by_w, by_w, fourth_power = sample.reduce(sums)
    w_map, keep = by_function(w, 5), controls.keep
    cross = w_map.T @ controls_by_w.reshape(len(w_map), -1)[:, keep]
    gram = np.block([[grams(w, by_w[None])[0], cross], [cross.T, products[np.ix_(keep, keep)]]])
    return ScoreSums(gram[None], np.array([fourth_power]))
