"""The fast score pass for a model and its regression, with one regressor and one instrument.

The scores are [instruments, controls] × u and [regressors, controls] × ε, for two fits' residuals.
"""

import numpy as np

from fastiv_ext import kernels

from .._types import Floats
from ..bases.sieve import Sieve
from ..rows.blocks import Block
from ..rows.sample import Sample
from . import powers
from .variables import residuals

W_ORDER, X_ORDER = 3, 4  # the most coefficients in a polynomial piece


def suits(sample: Sample, sieve: Sieve, lags: int | None) -> bool:
    """Return whether the paired kernels can sum this sieve's scores."""
    is_plain = powers.suits_scores(sample, sieve, lags)
    return is_plain and sieve.instruments.axes[0].table.shape[1] <= W_ORDER


def score_sums(sample: Sample, sieve: Sieve, coefficients: Floats) -> powers.ScoreSums:
    """Sum the scores' products and u⁴. The two fits are the columns of `coefficients`."""
    x, w, y = sieve.regressors.axes[0], sieve.instruments.axes[0], sieve.outcome
    controls, has_controls = sieve.controls.design, bool(sieve.controls.design.terms)
    curves = np.moveaxis(powers.polynomials(x, coefficients[: x.size]), -1, 0)
    errors = residuals(sample, sieve, coefficients) if has_controls else None

    def sums(block: Block) -> tuple:
        cells = x.cells(block[x.name]), w.cells(block[w.name])
        if errors is None:
            outcomes = (np.ascontiguousarray(block[str(y.name)]),) * 2
            scaling = y.shift, y.scale
            return (kernels.paired_score_powers(*cells, outcomes, *scaling, block.weights, curves),)
        u, epsilon = np.ascontiguousarray(errors(block).T)
        own = kernels.paired_score_powers(*cells, (u, epsilon), 0, 1, block.weights, 0 * curves)
        u, epsilon, columns = block.weigh(u), block.weigh(epsilon), controls.bind(block)[0]
        return (
            own,
            kernels.dense_powers(None, cells[1], columns, u * u)[:2],
            kernels.dense_powers(None, cells[0], columns, epsilon * epsilon)[:2],
            kernels.dense_powers(*cells, columns, u * epsilon),
        )

    (by_w, by_x, joint, fourth_power), *with_controls = sample.reduce(sums)
    w_map, x_map = powers.by_function(w, W_ORDER), powers.by_function(x, X_ORDER)
    of_u, of_epsilon = powers.grams(w, by_w[None])[0], powers.grams(x, by_x[None])[0]
    cross = w_map.T @ (joint.swapaxes(1, 2).reshape(len(w_map), -1) @ x_map)

    def on_w(by_cell: Floats) -> Floats:
        return w_map.T @ by_cell[:, :W_ORDER].reshape(len(w_map), -1)[:, controls.keep]

    def on_x(by_cell: Floats) -> Floats:
        return x_map.T @ by_cell[:, :X_ORDER].reshape(len(x_map), -1)[:, controls.keep]

    size = w.size + x.size + 2 * controls.size
    whole, second = np.zeros((size, size)), w.size + controls.size  # where the scores of ε start
    at_w, at_x = slice(w.size), slice(second, second + x.size)
    whole[at_w, at_w], whole[at_x, at_x], whole[at_w, at_x] = of_u, of_epsilon, cross
    if with_controls:
        (u_gram, u_by_w), (e_gram, e_by_x), (gram, both_by_w, both_by_x) = with_controls
        at_u, at_e = slice(w.size, second), slice(second + x.size, size)
        kept = np.ix_(controls.keep, controls.keep)
        whole[at_w, at_u], whole[at_u, at_u] = on_w(u_by_w), u_gram[kept]
        whole[at_x, at_e], whole[at_e, at_e] = on_x(e_by_x), e_gram[kept]
        whole[at_w, at_e], whole[at_u, at_e] = on_w(both_by_w), gram[kept]
        whole[at_u, at_x] = on_x(both_by_x).T
    symmetric = np.triu(whole) + np.triu(whole, 1).T
    return powers.ScoreSums(symmetric[None], np.array([fourth_power]))
