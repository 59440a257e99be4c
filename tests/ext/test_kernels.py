"""The compiled kernels, in every build, against NumPy and SciPy."""

import csv
import io

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.stats import multivariate_normal

from tests.dense import close, tensor
from tests.tiers import for_all


def random_axis(kernels, rng, rows, degree):
    segments, values = rng.integers(1, 6), rng.random(rows)
    values[:2] = [0, 1][:rows]
    uniform = rng.random() < 0.5
    breaks = (
        np.linspace(0, 1, segments + 1)
        if uniform
        else np.r_[0, np.sort(rng.random(segments - 1)), 1]
    )
    axis = (
        values,
        breaks[[0, -1]] if uniform else breaks,
        segments,
        kernels.bspline_table(breaks, degree),
        degree + 1,
        1,
    )
    return axis, BSpline(np.pad(breaks, degree, "edge"), np.eye(segments + degree), degree)(values)


@for_all(
    seed=st.integers(0, 10**6),
    rows=st.sampled_from([1, 3, 127, 128, 129, 700]),
    degrees=st.lists(st.integers(0, 7), min_size=3, max_size=3),
)
def test_products_equal_those_of_the_dense_design(kernels, seed, rows, degrees):
    rng = np.random.default_rng(seed)
    axes, matrices = zip(*(random_axis(kernels, rng, rows, d) for d in degrees), strict=True)
    plain, weights = rng.normal(size=(rows, rng.integers(1, 7))), rng.normal(size=rows)
    count = plain.shape[1] + 1
    terms = [[axes[0]], ([None, *plain.T], [1.0] * count, [2.0] * count), list(axes[1:])]
    design = np.column_stack([matrices[0], np.ones(rows), 2 * (plain - 1), tensor(*matrices[1:])])
    close(kernels.cross(terms, None, rows, weights), design.T * weights @ design, 1e-11)
    close(kernels.cross(terms, [[axes[2]]], rows, None), design.T @ matrices[2], 1e-11)
    coefficients = rng.normal(size=(design.shape[1], rng.integers(1, 10)))
    close(kernels.dot(terms, rows, coefficients), design @ coefficients, 1e-11)
    pair = rng.normal(size=(design.shape[1], 2))
    for own in (weights, None):
        products = (design @ pair).prod(axis=1) * (1 if own is None else own)
        close(kernels.squared_products(terms, rows, pair, own), products @ products, 1e-11)
    columns, values = kernels.sparse_rows(terms, rows)
    close(values, np.take_along_axis(design, columns, axis=1), 1e-11)


@for_all(
    seed=st.integers(0, 10**6),
    segments=st.sampled_from([3, 4, 25, 256, 257]),
    power=st.sampled_from([1, 2, 9]),
)
def test_many_rows_find_their_unequal_cells(kernels, seed, segments, power):
    """From 1,024 rows a guide replaces bisection, unless a high power crowds the breakpoints."""
    rng = np.random.default_rng(seed)
    breaks = np.r_[0, np.sort(rng.random(segments - 1)) ** power, 1]
    values = np.r_[breaks, np.nextafter(breaks, -1), rng.uniform(-0.1, 1.1, 1100), -1e300, 1e300]
    axis = (np.r_[values, np.nan], breaks, segments, kernels.bspline_table(breaks, 0), 1, 1)
    cells = kernels.sparse_rows([[axis]], len(values) + 1)[0][:, 0]
    assert (cells[:-1] == np.searchsorted(breaks[1:-1], values, "right")).all()
    assert 0 <= cells[-1] < segments


@for_all(
    seed=st.integers(0, 10**6),
    rows=st.integers(1, 3000),
    fits=st.integers(1, 8),
    weighted=st.booleans(),
)
def test_power_sums(kernels, seed, rows, fits, weighted):
    rng = np.random.default_rng(seed)
    (x, w, y), weights = rng.random((3, rows)), rng.random(rows) if weighted else None
    axes, mass = (
        ((x, np.array([0.0, 1]), 3), (w, np.array([0.0, 1]), 5)),
        weights if weighted else np.ones(rows),
    )
    (in_x, s), (in_w, t) = (
        (np.eye(k)[(v * k).astype(int)], (v * k % 1 - 0.5)[:, None] ** np.arange(9))
        for v, _, k in axes
    )
    joint, by_w, by_x, square = kernels.moment_powers(*axes, y, 0.25, 2.0, weights)
    outcome = 2 * (y - 0.25)
    close(joint, np.einsum("n,na,nb,nk,nj->abkj", mass, in_w, in_x, t[:, :5], s[:, :4]), 1e-12)
    close(by_w, in_w.T * mass @ np.hstack([t[:, 5:], outcome[:, None] * t[:, :5]]), 1e-12)
    close(by_x, in_x.T * mass @ np.hstack([s[:, 3:7], outcome[:, None] * s[:, :4]]), 1e-12)
    close(square, mass @ outcome**2, 1e-12)
    fewer = kernels.quadratic_moment_powers(*axes, y, 0.25, 2.0, weights)
    close(fewer[0], joint[:, :, :3], 1e-12)
    close(fewer[1], np.hstack([joint[:, :, 3:, 0].sum(axis=1), by_w[:, 4:7]]), 1e-12)
    close(fewer[2], by_x, 1e-12)
    close(fewer[3], square, 1e-12)
    curves = rng.normal(size=(3, 4, fits))
    residuals = mass[:, None] * (
        outcome[:, None] - np.einsum("nc,nk,ckf->nf", in_x, s[:, :4], curves)
    )
    a, b = np.triu_indices(fits)
    expected = np.einsum("nc,np,nk->cpk", in_w, residuals[:, a] * residuals[:, b], t)
    scores, fourths = kernels.score_powers(*axes, y, 0.25, 2.0, weights, curves)
    close(scores, expected, 1e-12)
    close(fourths, mass**-2 @ residuals**4, 1e-12)


@for_all(numbers=st.lists(st.integers(-4, 4), min_size=1, max_size=40))
def test_column_summaries(kernels, numbers):
    values = np.array(numbers, dtype=float)
    assert kernels.extents([values, np.repeat(values, 2)[::2]], values) == 2 * [
        (min(numbers), max(numbers), values @ values)
    ]
    found = kernels.few_values(values, 5)
    assert found is None if len(set(numbers)) > 5 else sorted(found) == sorted(set(numbers))
    axis = (values, np.array([-4.5, 4.5]), 9)
    close(kernels.histogram(axis, None), np.bincount(np.add(numbers, 4), minlength=9))
    assert list(kernels.rows_in_cells(axis, np.uint8(np.arange(9) % 2))) == list(
        np.flatnonzero(values % 2)
    )


def test_wild_values_stay_inside_the_arrays(kernels):
    values = np.array([np.nan, np.inf, -np.inf, 1e300, -1e300, 0.5] * 50)
    for breaks in (np.array([0.0, 1]), np.array([0, 0.1, 0.2, 0.7, 1])):
        axis = (values, breaks, 4, kernels.bspline_table(np.arange(5.0), 3), 4, 1)
        assert kernels.histogram(axis, None).sum() == len(values)
        assert kernels.sparse_rows([[axis]], len(values))[0].max() < 7
        assert kernels.moment_powers(axis, axis, values, 0, 1, None)[0].shape == (4, 4, 5, 4)


def test_mismatched_arguments_are_errors(kernels):
    axis = (np.zeros(5), np.array([0.0, 1]), 2, kernels.bspline_table(np.arange(3.0), 3), 4, 1)
    for terms, rows in (
        ([[axis]], 6),
        ([[(*axis[:2], 3, *axis[3:])]], 5),
        ([[(*axis[:4], 5, 1)]], 5),
        ([[]], 5),
    ):
        with pytest.raises(ValueError):
            kernels.cross(terms, None, rows, None)
    with pytest.raises(ValueError):
        kernels.dot([[axis]], 5, np.ones((4, 1)))


@for_all(
    rows=st.lists(st.lists(st.text('a1,;" \né', max_size=300), min_size=2, max_size=5), min_size=1),
    delimiter=st.sampled_from(",;"),
    end=st.sampled_from(["\n", "\r\n"]),
)
def test_records_are_those_that_the_csv_module_wrote(kernels, rows, delimiter, end):
    output, ends = io.StringIO(), []
    for row in rows:
        csv.writer(output, delimiter=delimiter, lineterminator=end).writerow(row)
        ends.append(len(output.getvalue().encode()) - 1)
    found, counts = kernels.find_records(output.getvalue().encode(), ord(delimiter))
    assert (found.tolist(), counts.tolist()) == (ends, [len(row) for row in rows])


@pytest.mark.parametrize("text", [b'a,"b\n', b'a,b"c"\n', b'a,"b"c\n', b"a\rb\n", b'"\n'])
def test_records_outside_the_standard_are_declined(kernels, text):
    assert kernels.find_records(text, ord(",")) is None
    with pytest.raises(ValueError, match="line feed"):
        kernels.find_records(text[:-1], ord(","))


@pytest.mark.parametrize("size", [1, 8, 21])
def test_the_members_densities_are_normal_ones(kernels, size):
    rng = np.random.default_rng(size)
    (z, f), shapes, scales = rng.normal(size=(2, size)), rng.random((3, size)), [0.1, 1e9]
    expected = [
        [
            multivariate_normal.logpdf(z, cov=np.diag(1 + scale * shape) + np.outer(f, f))
            for scale in scales
        ]
        for shape in shapes
    ]
    found = kernels.log_densities(z, f, shapes, np.array(scales))
    close(found - size / 2 * np.log(2 * np.pi), expected)


@pytest.mark.parametrize(("half", "entries"), [(1, 3), (5, 0), (7, 4)])
def test_observing_a_state_gives_its_conditional_law(kernels, half, entries):
    rng = np.random.default_rng(half)
    roots = rng.normal(size=(3, 2, 2, half))
    blocks = np.ascontiguousarray(np.einsum("mikd,mjkd->mijd", roots, roots))
    before, loadings = rng.normal(size=(2, 3, 2 * half))
    operator, y = rng.normal(size=(entries, 2 * half)), rng.normal(size=entries)
    means = before.copy()
    densities, learnt = kernels.observe(means, blocks, loadings, operator, y)
    for m in range(3):
        prior = np.block([[np.diag(own) for own in side] for side in blocks[m]])
        prior += np.outer(loadings[m], loadings[m])
        variance = operator @ prior @ operator.T + np.eye(entries)
        surprise = y - operator @ before[m]
        gain = prior @ operator.T @ np.linalg.inv(variance)
        close(means[m], before[m] + gain @ surprise)
        close(learnt[m].T @ learnt[m], gain @ operator @ prior)
        deviance = surprise @ np.linalg.inv(variance) @ surprise + np.linalg.slogdet(variance)[1]
        close(densities[m], -deviance / 2)
