"""Instruments, controls and outcomes that are not what they seem."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from tests.catalogue import numbers, run
from tests.dense import close
from tests.panels import panel


def judges(caseloads, seed=0):
    """x has no effect. z is the mean of x in a judge's other cases, and r that of its residuals."""
    rng = np.random.default_rng(seed)
    judge = rng.permutation(np.repeat(np.arange(len(caseloads)), caseloads))
    (u, v, e), year = rng.normal(size=(3, len(judge))), rng.integers(5, size=len(judge))
    x = 0.7 * rng.normal(size=len(caseloads))[judge] + u + v + 0.1 * year
    data = pd.DataFrame({"y": u + e / 2, "x": x, "judge": judge, "year": year, "c": e + v})
    for name, own in (("z", data.x), ("r", data.x - data.groupby("year").x.transform("mean"))):
        groups = own.groupby(judge)
        data[name] = (groups.transform("sum") - own) / (groups.transform("size") - 1)
    return data


UNEQUAL = np.geomspace(3, 200, 40).astype(int)


@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
@pytest.mark.parametrize("name", ["linear_iv", "smooth_iv", "no_effect_test", "reduced_form"])
@pytest.mark.parametrize(
    "caseloads, model",
    [
        ([30] * 40, "y ~ [x ~ z] | judge"),
        ([2] * 500, "y ~ [x ~ z] | judge"),
        (UNEQUAL, "y ~ c + [x ~ I(100 * z)] | year + judge"),
        (UNEQUAL, "y ~ C(judge) + [x ~ r]"),
    ],
)
def test_a_leave_out_mean_within_its_own_groups(name, caseloads, model):
    with pytest.warns(fi.FastIVWarning, match="as a leave-out mean of x is"):
        run(name, judges(caseloads), model)


def test_sound_instruments_are_not_taken_for_one(tmp_path):
    data = judges(UNEQUAL).eval("falling = c / 4 - x")
    assert abs(fi.linear_iv("y ~ [x ~ z] | year", data).params.x) < 0.15
    assert fi.linear_iv("y ~ [x ~ falling] | judge", data).effective_f.x > 1000
    data.to_parquet(tmp_path / "d.parquet", row_group_size=300)
    with pytest.warns(fi.FastIVWarning, match="leave-out mean"):
        fi.linear_iv("y ~ [x ~ z] | judge", tmp_path / "d.parquet")


def running(instrument, n=1500):
    r, v, e = np.random.default_rng(0).normal(size=(3, n))
    data = pd.DataFrame({"r": r, "q": np.round(8 * r).clip(-12, 12), "e": e}).eval(
        f"w = {instrument}"
    )
    return data.assign(x=data.w + v, y=data.w + 2 * v + e)


@pytest.mark.parametrize("name", ["smooth_iv", "quantile_iv"])
@pytest.mark.parametrize(
    "instrument, z", [("r**2", "r"), ("sin(2 * r)", "r"), ("1.0 * (q > 0)", "q")]
)
def test_an_instrument_that_is_a_function_of_a_regressor_identifies_nothing(name, instrument, z):
    with pytest.raises(fi.IdentificationError, match=f"w is a function of {z}"):
        getattr(fi, name)(f"y ~ [x + {z} ~ w + {z}]", running(instrument))


def test_a_fit_that_only_its_smoothing_identifies_says_so():
    with pytest.warns(fi.FastIVWarning, match="nothing but the smoothing identifies"):
        fi.kernel_iv("y ~ [x + r ~ w + r]", running("r**2", 500), iterations=5)
    assert abs(fi.linear_iv("y ~ r + [x ~ w]", running("r**2")).params.x - 1) < 0.15


def test_two_variables_of_the_same_clusters_are_not_functions_of_each_other():
    state = np.arange(1500) % 60
    data = running("r").assign(**{name: lambda d, n=name: d[n].to_numpy()[state] for name in "we"})
    data["x"] = data.w + data.r / 2
    assert fi.smooth_iv("y ~ [x + e ~ w + e]", data.eval("y = x + r / 4 + q / 9")).nobs == 1500


def test_mortgages_with_a_free_running_variable(data_folder):
    data = fi.read_table(data_folder / "mortgages.csv.gz")
    model = "home_ownership ~ [vet_wwko + qob_minus_kw ~ above + qob_minus_kw] | bpl + qob"
    with pytest.raises(fi.IdentificationError, match="above is a function of qob_minus_kw"):
        fi.smooth_iv(model, data)


ROUNDED = panel("balanced").assign(
    k=lambda d: (np.log(d.a + 3) - np.sqrt(d.b + 1)).astype("float32"),
    far=lambda d: (d.k + 1000).astype("float32"),
    text=lambda d: d.k.map("{:.7g}".format).astype(float),
)


@pytest.mark.parametrize("name", ["linear_iv", "sieve_iv", "parametric_test"])
@pytest.mark.parametrize("column", ["k", "far", "text"])
def test_what_the_effects_absorb_up_to_single_precision(name, column):
    with pytest.warns(fi.FastIVWarning, match=f"absorbed by the effects of a and b: '{column}'"):
        fit = run(name, ROUNDED, f"y ~ {column} + [x ~ w] | a + b")
    close(numbers(fit), numbers(run(name, ROUNDED, "y ~ [x ~ w] | a + b")), 1e-6)


@pytest.mark.parametrize("model", ["y ~ [x ~ k]", "y ~ [far ~ w]", "k ~ [x ~ w]"])
def test_the_bracket_and_the_outcome_too(model):
    with pytest.raises(fi.FastIVError, match="is absorbed by the effects"):
        fi.linear_iv(f"{model} | a + b", ROUNDED)


def test_copies_and_constants_in_single_precision():
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], len(ROUNDED)).astype("float32")
    data = ROUNDED.assign(total=shares.sum(axis=1), near=(ROUNDED.c + 1000).astype("float32"))
    with pytest.warns(fi.FastIVWarning, match="other controls: 'near', 'total'"):
        fit = fi.linear_iv("y ~ c + near + total + [x ~ w]", data)
    close(fit.params, fi.linear_iv("y ~ c + [x ~ w]", data).params)
    small = data.assign(k=(data.k + data.c / 1000).astype("float32"))
    assert "k" in fi.linear_iv("y ~ k + [x ~ w] | a + b", small).params


@pytest.mark.parametrize("function", [fi.quantile_iv, fi.duration_iv])
@pytest.mark.parametrize("step", [1, 0.25])
def test_an_outcome_in_steps_that_the_band_cannot_hold(function, step):
    rng = np.random.default_rng(0)
    w, u = rng.integers(2, size=20_000), rng.exponential(size=20_000)
    x = w * (np.log(u) / 2 + rng.normal(size=20_000) > -1)
    data = pd.DataFrame({"time": step * np.ceil(10 * u * (1 + x)), "x": x, "w": w})
    with pytest.warns(fi.FastIVWarning, match=f"moves in steps of {step}"):
        function("time ~ [x ~ w]", data)
    assert function("time ~ [x ~ w]", data[:300]).converged  # whose band is wider than a step
