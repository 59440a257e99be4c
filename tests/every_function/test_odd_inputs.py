"""Whatever the input, a call ends in finite numbers or in a FastIVError, and soon."""

import inspect
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastiv as fi
from fastiv.formulas.reading import read_sample
from fastiv.rows.quantiles import quantiles
from tests.catalogue import ALL, OPTIONS, base, formula, numbers, run
from tests.dense import close

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def unaligned(values):
    return np.frombuffer(b"0" + values.tobytes(), float, offset=1)


CHANGES = {
    "plain": lambda v: v,
    "float32": np.float32,
    "float16": np.float16,
    "big-endian": lambda v: v.astype(">f8"),
    "int8": np.int8,
    "bool": lambda v: v > 0,
    "objects": lambda v: v.astype(object),
    "list": list,
    "column": lambda v: v[:, None],
    "strided": lambda v: np.repeat(v, 3)[::3],
    "reversed": lambda v: v[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "ties": np.round,
    "half ties": lambda v: np.maximum(v, 0),
    "constant": np.ones_like,
    "outlier": lambda v: np.where(np.arange(len(v)) == 1, 1e12, v),
    "heavy tails": lambda v: v**9,
    "tiny": lambda v: v * 1e-58,
    "huge": lambda v: v * 1e58,
    "too tiny": lambda v: v * 1e-200,
    "too huge": lambda v: v * 1e200,
    "far": lambda v: v + 1e15,
    "gaps": lambda v: np.where(np.arange(len(v)) % 5 == 0, np.nan, v),
    "short": lambda v: v[1:],
    "cube": lambda v: v[:, None, None],
}
change = st.sampled_from(list(CHANGES)) | st.just("plain")
sizes = st.sampled_from([0, 1, 2, 3, 5, 9, 14, 30, 130, 400])


def finite_or_refused(call):
    try:
        result = call()
        found = numbers(result)
    except fi.FastIVError:
        return
    assert np.isfinite(found).all() or getattr(result, "is_empty", False)
    assert result.summary()


@pytest.mark.parametrize("name", ALL)
@settings(max_examples=120)
@given(n=sizes, changes=st.tuples(*[change] * 5), defaults=st.booleans(), spare=st.integers(0, 3))
def test_odd_arrays(name, n, changes, defaults, spare):
    data = base(name, n).assign(pop=lambda d: d.z.abs())
    y, x, w, c, weights = (
        CHANGES[how](data[key].to_numpy(float))
        for how, key in zip(changes, ["y", "x", "w", "c", "pop"], strict=True)
    )
    options = {
        k: v
        for k, v in OPTIONS.get(name, {}).items()
        if not defaults or k not in ("basis", "bandwidth", "iterations")
    }
    if name == "partially_linear_iv":
        x, w, options = (
            np.c_[data.z, np.resize(x, n)],
            np.c_[data.z, np.resize(w, n)],
            {"linear": "x1"},
        )
    if name == "local_sieve_iv":
        spare, options = spare | 1, {**options, "given": "c"}
    arrays = fi.Arrays(
        y,
        x,
        None if name == "manski_pepper_bounds" else w,
        c if spare & 1 else None,
        weights if spare & 2 else None,
    )
    finite_or_refused(lambda: getattr(fi, name)(arrays, **options))


@settings(max_examples=150)
@given(n=sizes, changes=st.tuples(*[change] * 3), order=st.integers(0, 2))
def test_odd_curves(n, changes, order):
    data = fi.simulate.functional(max(n, 1), points=6, rng=0).data
    for how, key in zip(changes, ("y", "curves", "instruments"), strict=True):
        changed = np.asarray(CHANGES[how](data[key].ravel()))
        data[key] = changed.reshape(data[key].shape) if changed.size == data[key].size else changed
    finite_or_refused(lambda: fi.functional_iv(**data, penalty_order=order))


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("value", [-1, np.nan, np.inf, "word", 1e300, [], np.ones(2)], ids=repr)
def test_nonsense_in_any_option(name, value):
    data, parameters = base(name), inspect.signature(getattr(fi, name)).parameters
    for option in [key for key in parameters if key not in ("model", "data", "rng")]:
        finite_or_refused(lambda option=option: run(name, data, formula(name), **{option: value}))


@settings(max_examples=30)
@given(
    n=st.sampled_from([1, 7, 40_000, 1_200_000]),
    how=st.sampled_from(["plain", "ties", "outlier", "half ties"]),
    weighted=st.booleans(),
)
def test_quantiles_are_numpys(n, how, weighted):
    rng, levels = np.random.default_rng(n), np.linspace(0, 1, 8)
    values, weights = CHANGES[how](rng.normal(size=n)), rng.integers(1, 4, n) if weighted else None
    found = quantiles(
        read_sample(fi.Arrays(values, None, None, weights=weights), None), "y", levels
    )
    close(
        found[:-1], np.quantile(np.repeat(values, weights if weighted else 1), levels)[:-1], 1e-12
    )


OVERSIZED = """
import resource, time
import numpy as np
import fastiv as fi

two, big = fi.simulate.additive(5000, rng=0), fi.simulate.benchmark(10**6, rng=0)
fit = fi.sieve_iv(big.formula, big.data)
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
for request in (
    lambda: fi.BSpline(segments=10**9),
    lambda: fi.sieve_iv(two.formula, two.data, basis=fi.BSpline(segments=1000)),
    lambda: fi.sieve_iv(big.formula, big.data, basis=fi.BSpline(segments=4000)),
    lambda: fi.sieve_iv(big.formula, big.data, draws=10**10),
    lambda: fi.sieve_iv(big.formula, big.data, draws=10**6, basis=fi.Cosine(9),
        bootstrap="pairs"),
    lambda: fit.band(np.linspace(0.1, 0.9, 10**7)),
    lambda: fit.bootstrap_curves(np.linspace(0.1, 0.9, 10**5)),
    lambda: fi.misspecification_bounds(big.formula, big.data, violation=1, points=np.zeros(10**6)),
    lambda: fi.kernel_iv(big.formula, big.data, exact=True),
    lambda: fi.parametric_test(big.formula, big.data, exact=True),
    lambda: fi.discrete_iv(big.formula, big.data),
    lambda: fi.linear_iv("y ~ C(x)", big.data),
):
    try:
        request()
    except fi.FastIVError as error:
        print("refused:", error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_oversized_requests_are_refused_under_a_two_gigabyte_cap():
    printed = subprocess.run(
        [sys.executable, "-c", OVERSIZED], capture_output=True, text=True, check=True
    )
    assert printed.stdout.count("refused:") == OVERSIZED.count("lambda:")
