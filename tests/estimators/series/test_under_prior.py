"""The estimators whose defaults have smooth_iv's bases and prior."""

import numpy as np
import pytest

import fastiv as fi
from bench.studies import hard
from tests.catalogue import base, formula, numbers
from tests.dense import close
from tests.hard import Setting
from tests.storage import STREAMS

DEFAULTS = {
    "local_sieve_iv": {"given": "z", "at": 0.1, "bandwidth": 2.0},
    "control_function": {},
    "quantile_iv": {"quantile": 0.3},
    "single_index_iv": {},
    "transformation_iv": {},
}
every = pytest.mark.parametrize("name", DEFAULTS)
pytestmark = pytest.mark.filterwarnings("ignore:The overidentifying restrictions")


def sample(name):
    return (
        base(name, 800)
        .eval("y = y + x2 / 2")
        .assign(g=np.arange(800) // 5, pop=1 + np.arange(800) % 3)
    )


def fit(name, data, two=False, **options):
    sides = ("x + x2", "w + w2") if two or name == "single_index_iv" else ()
    model = formula(name, "c +", *sides)
    return getattr(fi, name)(model, data, rng=0, **DEFAULTS[name], **options)


@every
@pytest.mark.parametrize("two", [False, True])
def test_the_reported_bases_ask_for_the_same_fit(name, two):
    first = fit(name, sample(name), two)
    again = fit(name, sample(name), two, basis=first.basis, instrument_basis=first.instrument_basis)
    close(numbers(again), numbers(first))


@every
def test_units_and_the_order_of_rows_do_not_matter(name):
    data, design = sample(name), {"cluster": "g", "weights": "pop"}
    first = fit(name, data, **design)
    moved = data.eval("w = 1e4 - 30 * w").eval("c = c / 7 + 0").sample(frac=1, random_state=0)
    other = fit(name, moved, **design)
    close(other.band().estimate, first.band().estimate, 1e-4)
    close(other.band().std_error, first.band().std_error, 1e-4)


@pytest.mark.parametrize("name", [name for name in DEFAULTS if name != "single_index_iv"])
@pytest.mark.parametrize("source", STREAMS)
def test_a_stream_gives_the_fit_in_memory(name, store):
    data = sample(name)
    close(numbers(fit(name, store(data), cluster="g")), numbers(fit(name, data, cluster="g")), 1e-6)


def test_an_index_of_one_regressor_is_the_smooth_curve():
    data = sample("")
    index, plain = (f("y ~ c + [x ~ w]", data, rng=0) for f in (fi.single_index_iv, fi.smooth_iv))
    close(numbers(index)[:200], numbers(plain)[:200], 1e-7)


def test_a_transformation_is_the_smooth_curve_of_the_turned_model():
    data = sample("").eval("y = sinh((x + c / 2 + z / 4) / 2)")
    turned = fi.smooth_iv("x ~ c + [y ~ w]", data)
    found = fi.transformation_iv("y ~ c + [x ~ w]", data)
    close(found.params.c, -turned.params.c, 1e-7)
    close(found.std_errors.c, turned.std_errors.c, 1e-7)
    close(found.residuals(data), -turned.residuals(data), 1e-7)


COVERING = (
    hard.local_sieve_iv,
    hard.control_function,
    hard.quantile_iv,
    hard.single_index_iv,
    hard.transformation_iv,
    hard.oliva,
    hard.discrete_iv,
    hard.misspecification_bounds,
)


@pytest.mark.parametrize("trial", COVERING, ids=lambda trial: trial.__name__)
def test_coverage_with_a_skewed_regressor_and_correlated_controls(trial):
    settings = Setting("skewed", 2), Setting("normal", 2, "clusters")
    found = [hard.outcomes(trial, setting, seed) for setting in settings for seed in range(15)]
    rates = {key: np.mean([own[key] for own in found]) for key in found[0]}
    assert rates.pop("warned") <= 0.15
    assert min(rates.values()) >= 0.85
