"""The manual's table of limits: what is within one runs, and what is beyond it is refused."""

import tracemalloc

import numpy as np
import pytest

import fastiv as fi
from tests.storage import base

MODEL = "y ~ [x ~ w]"
DATA = base(1200)
SMALL = fi.BSpline(3, 2)


def points(count):
    return np.linspace(-1, 1, count)


def tensor(count):
    names = " + ".join(f"I(1 * (lag(c, {k}) > 0))" for k in range(count))
    return fi.sieve_iv(f"y ~ [{names} ~ {names}]", base(9000), combine="tensor", draws=9)


REQUESTS = {
    "points": (100_000, lambda n: fi.sieve_iv(MODEL, DATA, basis=SMALL, draws=9).band(points(n))),
    "curves": (
        2**25 // 999,
        lambda n: fi.sieve_iv(MODEL, DATA, basis=SMALL).bootstrap_curves(points(n)),
    ),
    "draws": (1_000_000, lambda n: fi.sieve_iv(MODEL, DATA, basis=SMALL, draws=n)),
    "draws by coefficients": (
        2**25 // 43,
        lambda n: fi.sieve_iv("y ~ [x ~ x]", DATA, basis=fi.BSpline(3, 40, "quantile"), draws=n),
    ),
    "lags": (1000, lambda n: fi.linear_iv(MODEL, DATA, lags=n)),
    "tensor": (8, tensor),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_the_limit_runs_and_one_more_is_refused(name):
    limit, request = REQUESTS[name]
    assert request(limit) is not None
    with pytest.raises(fi.FastIVError, match=r"limit is|must be a whole number from"):
        request(limit + 1)


def test_a_band_never_holds_points_by_draws():
    fit = fi.sieve_iv(MODEL, DATA, basis=SMALL, draws=300_000)
    tracemalloc.start()
    try:
        fit.band(points(200))
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()
