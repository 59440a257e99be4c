"""Panels on which a standard error, a set or a prediction can be confidently wrong."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from tests import dense
from tests.catalogue import ALL, DISCRETE, TREATMENT, base, run
from tests.dense import close

JACKKNIFE = {"cluster": "g", "cov": "jackknife"}


def states(seed=0, count=12):
    """The slope is 1."""
    g, t = np.divmod(np.arange(50 * count), 50)
    z, u, e, c = np.random.default_rng(seed).normal(size=(4, len(g)))
    columns = {"g": g, "t": t % 5, "z": z, "c": c, "x": z + u + e, "y": z + 2 * u + e}
    return pd.DataFrame(columns).eval("treated = 1.0 * (g == 0) * (t >= 3)")


@pytest.mark.parametrize("count", [12, 300])
@pytest.mark.parametrize("cov", ["robust", "jackknife"])
@pytest.mark.filterwarnings("ignore:The jackknife gives no standard error")
def test_one_treated_cluster_is_named_and_bounds_nothing(count, cov):
    data = states(count=count).eval("x = x + treated")
    with pytest.warns(fi.FastIVWarning, match=r"About 1 cluster\(s\) hold"):
        fit = fi.linear_iv("y ~ [x ~ treated] | g + t", data, cluster="g", cov=cov)
    assert fit.anderson_rubin().to_numpy().tolist() == [[-np.inf, np.inf]]
    assert "-inf to inf" in fit.summary()


@pytest.mark.parametrize("name", [name for name in ALL if name not in DISCRETE])
@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
def test_every_function_notices_an_instrument_in_one_cluster(name):
    data = base(name, 1200).assign(g=lambda d: np.maximum(np.arange(1200) // 20 - 20, 0))
    if name == TREATMENT:
        data["x"] = data.x.where(data.g == 0, 1.0 * (data.z > 0))
    else:
        data["x"] -= data.w * (data.g > 0) * 0.99
    data["w"] *= np.where(data.g > 0, 0.01, 1)
    assert "cluster(s) hold all" in " ".join(run(name, data, cluster="g").summary().split())


@pytest.mark.parametrize("name", ["x", "z", "c"])
def test_the_jackknife_refuses_what_it_has_no_digits_for(name):
    data, model = states(), "y ~ c + [x ~ z] | g + t"
    plain = fi.linear_iv(model, data, **JACKKNIFE)
    shifted = fi.linear_iv(model, data.eval(f"{name} = {name} + 1e3 * t"), **JACKKNIFE)
    close(shifted.std_errors, plain.std_errors, 1e-5)
    with pytest.raises(fi.FastIVError, match="too few digits"):
        fi.linear_iv(model, data.eval(f"{name} = {name} + 1e6 * t"), **JACKKNIFE)


def test_a_redundant_nested_factor_changes_no_correction():
    rng, firm = np.random.default_rng(0), np.arange(1200) // 3
    columns = {"f": firm, "p": rng.permutation(1200) // 4, "industry": firm // 2, "g": firm // 4}
    data, sets = states(count=24).assign(**columns), []
    for factors in ("f + p", "f + p + industry + g"):
        with pytest.warns(fi.FastIVWarning, match="use up 25% of the rows"):
            sets.append(fi.linear_iv(f"y ~ [x ~ z] | {factors}", data, cluster="g"))
    close(sets[1].anderson_rubin(), sets[0].anderson_rubin(), 1e-6)


def test_two_smaller_factors_that_no_rows_connect_predict_nothing():
    data = states().assign(t=np.arange(600) % 8)
    data["era"] = data.t // 4 * 2 + np.random.default_rng(1).integers(2, size=600)
    fit = fi.sieve_iv("y ~ [x ~ z] | g + t + era", data)
    new = pd.DataFrame({"x": 0.0, "g": 0, "t": 0, "era": [1, 3]})
    assert np.isnan(fit.predict(new)).tolist() == [False, True]
    np.testing.assert_array_equal(fit.predict(new.set_index(["g", "t", "era"])), fit.predict(new))


@pytest.mark.parametrize("count", [5, 20, 50, 100])
@pytest.mark.parametrize("function", [fi.linear_iv, fi.smooth_iv])
def test_trends_in_calendar_years_beside_year_effects(count, function):
    data, fits = states(count=count).eval("year = 1997 + t"), []
    for trend in ("year", "t"):
        with pytest.warns(fi.FastIVWarning, match="Dropped as constant, or as a combination"):
            fits.append(function(f"y ~ C(g):{trend} + [x ~ z] | g + year", data))
    close(fits[0].params, fits[1].params, 1e-5)
    close(fits[0].std_errors, fits[1].std_errors, 1e-5)


@pytest.mark.parametrize("function", [fi.linear_iv, fi.smooth_iv, fi.oliva])
def test_an_absorbed_outcome_is_refused(function):
    with pytest.raises(fi.FastIVError, match="outcome 'y' is absorbed"):
        function("y ~ [x ~ z] | g + t", states().eval("y = sin(g)"))


def test_a_lag_across_units_is_warned_of():
    data = states().eval("x = x + z.shift()")
    with pytest.warns(fi.FastIVWarning, match="of any unit"):
        fi.linear_iv("y ~ [x ~ lag(z)] | g", data)
    assert fi.linear_iv("y ~ [x ~ I(z.groupby(g).shift())] | g", data).nobs == 12 * 49


def test_limls_overidentification_is_from_its_own_residuals():
    data = states()
    fit = fi.linear_iv("y ~ [x ~ z + c + t]", data, method="liml", cov="classical")
    residuals = (data.y - fit.params.Intercept - fit.params.x * data.x).to_numpy()
    instruments = np.column_stack([np.ones(600), data[["z", "c", "t"]]])
    explained = instruments @ dense.two_stage(residuals, instruments, instruments)[0]
    close(fit.overidentification.statistic, 600 * (explained @ explained) / (residuals @ residuals))


@pytest.mark.parametrize(
    "model, options, hint",
    [
        ("y ~ i(t) + [x ~ z]", {}, r"Write C\("),
        ("y ~ i.t + [x ~ z]", {}, r"write C\(t\)"),
        ("y ~ c + (x = z)", {}, "in a bracket"),
        ("y ~ x | z", {}, "in a bracket"),
        ("y ~ [x ~ z]", {"cluster": "g+t"}, r"give cluster=\["),
    ],
)
def test_other_programs_habits_get_the_right_hint(model, options, hint):
    with pytest.raises(fi.FastIVError, match=hint):
        fi.linear_iv(model, states(), **options)
