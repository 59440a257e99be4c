"""The kernels for groups, factors and plain controls, in every build, against dense algebra."""

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tests.dense import close, tensor
from tests.ext.test_kernels import random_axis
from tests.panels import residualise
from tests.tiers import for_all

SEEDS = st.integers(0, 10**6)
ROWS = st.sampled_from([1, 3, 127, 129, 1100])


def random_columns(rng, rows):
    """A term whose columns are in turn neighbours in a row-major matrix, apart, and constant."""
    matrix = rng.normal(size=(rows, rng.choice([1, 3, 4, 5, 10, 13, 70])))
    columns = [*matrix.T, *rng.normal(size=(rng.choice([0, 1, 2, 7, 12]), rows))]
    shifts, scales = rng.normal(size=(2, len(columns)))
    dense = np.c_[(np.transpose(columns) - shifts) * scales, np.ones(rows)]
    return ([*columns, None], [*shifts, 0], [*scales, 1]), dense


def random_design(kernels, rng, rows):
    axes, matrices = zip(
        *(random_axis(kernels, rng, rows, d) for d in rng.integers(6, size=3)), strict=True
    )
    columns, dense = random_columns(rng, rows)
    terms = [[axes[0]], columns, list(axes[1:]), [axes[0], columns]]
    return terms, np.c_[matrices[0], dense, tensor(*matrices[1:]), tensor(matrices[0], dense)]


@for_all(seed=SEEDS, rows=ROWS)
def test_sums_by_group_and_residualised_rows(kernels, seed, rows):
    rng = np.random.default_rng(seed)
    terms, design = random_design(kernels, rng, rows)
    codes, weights, size = rng.integers(9, size=rows), rng.normal(size=rows), design.shape[1]
    effects, fits = rng.normal(size=(9, size)), rng.normal(size=(size, rng.integers(1, 6)))
    residualised = [{"terms": terms, "codes": [codes * 1.0], "tables": [effects]}]
    ones = [([None], [0], [1])]
    for own, dense in ((terms, design), (residualised, design - effects[codes])):
        close(kernels.cross(own, None, rows, weights), dense.T * weights @ dense, 1e-11)
        close(kernels.dot(own, rows, fits), dense @ fits, 1e-11)
        flat = np.zeros(9 * (size + 1) + 3)
        kernels.add_by_group(own, weights, codes + 5, 5, flat, size + 1, 1)
        kernels.add_by_group(ones, weights, codes, 0, flat, size + 1, 0)
        expected = np.eye(9)[codes].T * weights @ np.c_[np.ones(rows), dense]
        close(flat, np.append(expected, [0, 0, 0]), 1e-11)
    values = np.array(design, order="F")
    kernels.subtract_by_group(values, effects, codes * 1.0)
    close(values, design - effects[codes], 1e-14)


@for_all(seed=SEEDS, rows=ROWS, weighted=st.booleans())
def test_plain_columns_times_powers(kernels, seed, rows, weighted):
    rng = np.random.default_rng(seed)
    columns, dense = random_columns(rng, rows)
    (x, w), weights = rng.random((2, rows)), rng.random(rows) if weighted else np.ones(rows)

    def sums(values, cells, order, rows):
        cell, position = np.divmod(values * cells, 1)
        powers = np.vander(position - 0.5, order, increasing=True)
        return np.einsum("n,nc,nk,nj->ckj", weights, np.eye(cells)[cell.astype(int)], powers, rows)

    axes, given = (
        [(x, np.array([0.0, 1]), 3), (w, np.array([0.0, 1]), 5)],
        weights if weighted else None,
    )
    gram, by_w, by_x = kernels.dense_powers(*axes, columns, given)
    close(gram, dense.T * weights @ dense, 1e-12)
    close(by_w, sums(w, 5, 5, dense), 1e-12), close(by_x, sums(x, 3, 4, dense), 1e-12)
    own = kernels.dense_powers(None, axes[1], columns, given)[2]
    close(own, sums(w, 5, 9, np.ones((rows, 1)))[..., 0], 1e-12)


@for_all(seed=SEEDS, count=st.sampled_from([0, 1, 50, 3000]))
def test_the_codes_that_occur(kernels, seed, count):
    codes = np.random.default_rng(seed).integers(-1, count + 2, size=10_000)
    assert (kernels.occurring(codes, count) == np.isin(np.arange(count), codes)).all()


@for_all(seed=SEEDS, rows=st.integers(1, 80), others=st.integers(1, 3))
def test_a_table_is_the_dummies_cross_products(kernels, seed, rows, others):
    rng = np.random.default_rng(seed)
    groups, weights = rng.integers(20, size=rows), rng.random(rows) + 0.1
    levels = rng.integers(6, size=(others, rows)) + 6 * np.arange(others)[:, None]
    table = kernels.Table(np.vstack([groups, levels]).astype(np.intc), weights, 20, 6 * others)
    first, rest = np.eye(20)[groups], np.eye(6 * others)[levels].sum(axis=0)
    by_level, by_group = rng.normal(size=(6 * others, 8)), rng.normal(size=(20, 5))
    expected = rest.T * weights @ residualise(rest @ by_level, first, weights)
    np.testing.assert_allclose(table.within(by_level), expected, atol=1e-10)
    close(table.level_totals(by_group)[:, :5], rest.T * weights @ first @ by_group, 1e-12)
    totals = np.maximum(weights @ first, 1e-300)[:, None]
    expected = by_group - (first.T * weights @ rest @ by_level / totals)[:, :5]
    table.subtract_means(by_level, by_group)
    close(by_group, expected, 1e-12)


@for_all(seed=SEEDS, rows=st.integers(1, 60))
def test_peeling_and_components(kernels, seed, rows):
    codes = (
        np.random.default_rng(seed).integers(20, size=(2, rows)) + np.array([[0], [20]])
    ).astype(np.intc)
    left = codes
    while (alone := (np.bincount(left.ravel(), minlength=40)[left] == 1).any(axis=0)).any():
        left = left[:, ~alone]
    assert (kernels.rows_after_peeling(codes, 40) == np.bincount(left.ravel(), minlength=40)).all()
    sets = connected_components(coo_array((np.ones(rows), codes), (40, 40)), directed=False)[1]
    assert (kernels.components(*codes, 40) == np.argmax(sets == sets[:, None], axis=1)).all()


def test_the_factorisation_of_a_chain_is_exact(kernels):
    rng, nodes = np.random.default_rng(0), np.arange(30, dtype=np.intc)
    weights, values = rng.random(29) + 0.1, rng.normal(size=(30, 8))
    values -= values.mean(axis=0)
    solution, steps = values.copy(), np.diff(np.eye(30), axis=0)
    kernels.Laplacian(nodes[:-1], nodes[1:], weights, 30, 0).solve(solution)
    close(steps.T * weights @ steps @ solution, values, 1e-11)


def test_codes_out_of_range_touch_nothing(kernels):
    codes, ones = np.array([[0, 3], [0, -1]], dtype=np.intc), [([None], [0], [1])]
    for call in (
        lambda: kernels.add_by_group(ones, None, np.array([0, 2]), 0, np.zeros(5), 1, 0),
        lambda: kernels.add_by_group(ones, None, np.array([0, -1]), 0, np.zeros(5), 1, 0),
        lambda: kernels.add_by_group(ones, None, np.array([0, 1]), 0, np.zeros(5), 1, 1),
        lambda: kernels.subtract_by_group(np.zeros((2, 2)), np.zeros((2, 1)), np.zeros(2)),
        lambda: kernels.Table(codes, None, 4, 4),
        lambda: kernels.rows_after_peeling(codes, 4),
        lambda: kernels.components(*codes, 4),
        lambda: kernels.Laplacian(*codes, np.ones(2), 4, 0),
    ):
        with pytest.raises(ValueError):
            call()
    values, wild = np.zeros((4, 1)), np.array([np.nan, -5, 1e300, np.inf])
    kernels.subtract_by_group(values, np.ones((3, 1)), wild)
    assert (values == -1).all()


@pytest.mark.parametrize("offset", [-7, -1, 0, 2])
def test_a_panels_earlier_rows(kernels, offset):
    rng = np.random.default_rng(0)
    units, periods = np.divmod(rng.permutation(60)[:45], 6)
    units[3], periods[8] = -1, -1
    table, values, lagged = np.full(60, -1, np.intc), rng.normal(size=45), np.empty(45)
    for part in (slice(0, 20), slice(20, 45)):
        kernels.fill_cells(units[part], periods[part], 6, part.start, table)
    cells = list(zip(units, periods, strict=True))
    rows = {cell: row for row, cell in enumerate(cells) if min(cell) >= 0}
    expected = [rows.get((u, t - offset), -1) if (u, t) in rows else -1 for u, t in cells]
    found = kernels.rows_before(units, periods, 6, offset, table)
    kernels.take_or_nan(values, found, lagged)
    assert found.tolist() == expected
    np.testing.assert_array_equal(lagged, np.append(values, np.nan)[expected])


@for_all(seed=SEEDS, rows=st.sampled_from([1, 129, 2100]), groups=st.sampled_from([1, 7, 600]))
def test_grams_by_group(kernels, seed, rows, groups):
    rng = np.random.default_rng(seed)
    axis, matrix = random_axis(kernels, rng, rows, 3)
    columns, dense = random_columns(rng, rows)
    design, codes = np.c_[matrix, dense], rng.integers(groups, size=rows)
    weights = rng.normal(size=rows)
    found = kernels.grams_by_group([[axis], columns], weights, codes, groups)
    for group in (0, codes[0], groups - 1):
        close(found[group], design.T * (weights * (codes == group)) @ design)
    with pytest.raises(ValueError, match="outside the table"):
        kernels.grams_by_group([columns], None, codes + groups, groups)


@for_all(seed=SEEDS, rows=st.sampled_from([1, 129, 2100]), sets=st.sampled_from([4, 8, 28]))
def test_products_under_many_sets_of_weights(kernels, seed, rows, sets):
    rng = np.random.default_rng(seed)
    (terms, design), (columns, dense) = random_design(kernels, rng, rows), random_columns(rng, rows)
    weights, size = rng.normal(size=(rows, sets)), design.shape[1]
    gram, cross = np.zeros((size, size, sets)), np.zeros((size, dense.shape[1], sets))
    kernels.add_cross_each(terms, None, weights, gram)
    kernels.add_cross_each(terms, [columns], weights, cross)
    for k in (0, sets - 1):
        close(np.triu(gram[:, :, k]), np.triu(design.T * weights[:, k] @ design))
        close(cross[:, :, k], design.T * weights[:, k] @ dense)
    values = np.ones((rows, dense.shape[1] + 1))
    kernels.add_plain_columns(columns, values)
    close(values, 1 + np.c_[dense, np.zeros(rows)])
    coefficients = rng.normal(size=(size, sets - 1))
    close(kernels.dot(terms, rows, coefficients), design @ coefficients)
    with pytest.raises(ValueError, match="do not match"):
        kernels.add_cross_each(terms, None, weights, cross[:1])
