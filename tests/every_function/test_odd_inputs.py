"""Valid input gives a fit. Any other ends in finite numbers or in a FastIVError, and soon."""

import inspect
import subprocess
import sys
from functools import partial
from itertools import product

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fastiv as fi
from fastiv.formulas.reading import read_sample
from fastiv.rows.quantiles import quantiles
from tests.catalogue import ALL, OPTIONS, base, numbers, run
from tests.dense import close
from tests.tiers import for_all, short_and_long

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def unaligned(values):
    return np.frombuffer(b"0" + values.tobytes(), float, offset=1)


# These leave the values as they are, but for rounding.
STORAGE = {
    "plain": lambda v: v,
    "float32": np.float32,
    "float16": np.float16,
    "big-endian": lambda v: v.astype(">f8"),
    "objects": lambda v: v.astype(object),
    "list": list,
    "column": lambda v: v[:, None],
    "strided": lambda v: np.repeat(v, 3)[::3],
    "reversed": lambda v: v[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
}
# These may leave nothing to fit.
DAMAGE = {
    "int8": np.int8,
    "bool": lambda v: v > 0,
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
CHANGES = STORAGE | DAMAGE
any_storage = st.sampled_from(list(STORAGE))
any_change = st.sampled_from(list(CHANGES)) | st.just("plain")
any_size = st.sampled_from([0, 1, 2, 3, 5, 9, 14, 30, 130, 400])
ample_size = st.sampled_from([130, 400])
# Most odd examples have too few rows or a fatal change, but at least this share must be fitted.
FITTED_SHARE = 0.05


def assert_finite(result):
    assert np.isfinite(numbers(result)).all() or getattr(result, "is_empty", False)
    assert result.summary()


def finite_or_refused(call):
    """Whether the call gives a fit. If it does not, a FastIVError must say why."""
    try:
        result = call()
    except fi.FastIVError as error:
        assert len(str(error).split()) >= 4, f"{error!r} explains nothing"
        return False
    assert_finite(result)
    return True


def array_call(name, n, changes, defaults, has_control, is_weighted):
    """A call of the function, with `changes` made to y, x, w, the control and the weights."""
    data = base(name, n).assign(pop=lambda d: d.z.abs())
    y, x, w, c, weights = (
        CHANGES[how](data[key].to_numpy(float))
        for how, key in zip(changes, ["y", "x", "w", "c", "pop"], strict=True)
    )
    tuning = ("basis", "bandwidth", "iterations") if defaults else ()
    options = {key: value for key, value in OPTIONS.get(name, {}).items() if key not in tuning}
    if name == "partially_linear_iv":
        x, w = np.c_[data.z, np.resize(x, n)], np.c_[data.z, np.resize(w, n)]
        options = {"linear": "x1"}
    if name == "local_sieve_iv":
        has_control, options = True, {**options, "given": "c"}
    arrays = fi.Arrays(
        y,
        x,
        None if name == "manski_pepper_bounds" else w,
        c if has_control else None,
        weights if is_weighted else None,
    )
    return lambda: getattr(fi, name)(arrays, **options)


@pytest.mark.parametrize("name", ALL)
@for_all(
    short=3,
    long=15,
    n=ample_size,
    changes=st.tuples(*[any_storage] * 5),
    defaults=st.booleans(),
    has_control=st.booleans(),
    is_weighted=st.booleans(),
)
def test_valid_arrays_are_fitted(name, n, changes, defaults, has_control, is_weighted):
    has_control &= name not in ("chesher_bounds", "manski_pepper_bounds")  # they take none
    assert_finite(array_call(name, n, changes, defaults, has_control, is_weighted)())


@pytest.mark.parametrize("name", ALL)
@short_and_long(12, 120)
def test_odd_arrays(name, examples):
    fitted = []

    @settings(max_examples=examples)
    @example(400, ("outlier", "plain", "plain", "plain", "gaps"), False, False, True)
    @given(any_size, st.tuples(*[any_change] * 5), st.booleans(), st.booleans(), st.booleans())
    def check(n, changes, defaults, has_control, is_weighted):
        call = array_call(name, n, changes, defaults, has_control, is_weighted)
        fitted.append(finite_or_refused(call))

    check()
    assert np.mean(fitted) >= FITTED_SHARE


def curve_call(n, changes, order):
    """A call of functional_iv, with `changes` made to y, the curves and the instruments."""
    data = fi.simulate.functional(max(n, 1), points=6, rng=0).data
    for how, key in zip(changes, ("y", "curves", "instruments"), strict=True):
        changed = np.asarray(CHANGES[how](data[key].ravel()))
        data[key] = changed.reshape(data[key].shape) if changed.size == data[key].size else changed
    return lambda: fi.functional_iv(**data, penalty_order=order)


@for_all(n=ample_size, changes=st.tuples(*[any_storage] * 3), order=st.integers(0, 2))
def test_valid_curves_are_fitted(n, changes, order):
    assert_finite(curve_call(n, changes, order)())


@short_and_long(40, 150)
def test_odd_curves(examples):
    fitted = []

    @settings(max_examples=examples)
    @given(any_size, st.tuples(*[any_change] * 3), st.integers(0, 2))
    def check(n, changes, order):
        fitted.append(finite_or_refused(curve_call(n, changes, order)))

    check()
    assert np.mean(fitted) >= FITTED_SHARE


@pytest.mark.parametrize("name", ALL)
def test_nonsense_in_any_option(name):
    data, parameters = base(name), inspect.signature(getattr(fi, name)).parameters
    options = [key for key in parameters if key not in ("model", "data", "rng")]
    assert_finite(run(name, data))  # so a refusal is the option's doing
    for option, value in product(options, [-1, np.nan, np.inf, "word", 1e300, [], np.ones(2)]):
        finite_or_refused(partial(run, name, data, **{option: value}))


@for_all(
    short=8,
    long=30,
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
@pytest.mark.slow
def test_oversized_requests_are_refused_under_a_two_gigabyte_cap():
    printed = subprocess.run(
        [sys.executable, "-c", OVERSIZED], capture_output=True, text=True, check=True
    )
    assert printed.stdout.count("refused:") == OVERSIZED.count("lambda:")
