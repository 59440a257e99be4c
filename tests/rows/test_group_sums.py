import operator
from functools import reduce

import numpy as np
import pytest

import fastiv as fi
from fastiv.rows import group_sums
from fastiv.rows.group_sums import GroupSums, Summand

GROUPS, ROWS = 3000, 500


@pytest.fixture(autouse=True)
def _threads_share_small_blocks(monkeypatch):
    monkeypatch.setattr(group_sums, "LEAST_SHARED", 0)


def block(rng, is_sorted):
    """A block's sums, and the same by NumPy. Sorted codes give a band, and others buffered rows."""
    values, weights = rng.normal(size=(6, ROWS)), rng.random(ROWS)
    codes = rng.integers(1000, 1040, ROWS) if is_sorted else rng.integers(GROUPS, size=ROWS)
    summand = Summand([(list(values), [0.0] * 6, [1.0] * 6)], 6, weights)
    expected = np.column_stack([np.bincount(codes, weights * own, GROUPS) for own in values])
    return GroupSums.of([summand], codes, GROUPS), expected


def total(count, sorted_share, *, in_halves=False):
    rng = np.random.default_rng(count)
    sums, expected = zip(
        *(block(rng, rng.random() < sorted_share) for _ in range(count)), strict=True
    )
    if in_halves:  # as Dask adds them
        sums = [reduce(operator.add, half) for half in (sums[: count // 2], sums[count // 2 :])]
    return reduce(operator.add, sums).table(), sum(expected)


@pytest.mark.parametrize("in_halves", [False, True])
@pytest.mark.parametrize("sorted_share", [0, 0.4])
def test_any_number_and_mix_of_blocks(sorted_share, in_halves):
    for count in range(2, 10):
        np.testing.assert_allclose(*total(count, sorted_share, in_halves=in_halves), atol=1e-12)


def test_the_threads_change_no_bit():
    tables = []
    for threads in (1, 3):
        with fi.config(threads=threads):
            tables.append(total(9, 0)[0])
    np.testing.assert_array_equal(*tables)


@pytest.mark.parametrize("step", [1, 1 << 58])
def test_the_order_of_codes_is_the_stable_one(step):
    codes = step * np.random.default_rng(0).integers(20, size=ROWS)
    np.testing.assert_array_equal(group_sums.stable_order(codes), np.argsort(codes, kind="stable"))
