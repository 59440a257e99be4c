"""Each function absorbs effects, with the result that dummies give, or refuses them."""

import pickle

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from tests.catalogue import ALL, TREATMENT, base, formula, numbers, run
from tests.dense import close, same_fit
from tests.panels import panel, without_singletons
from tests.storage import FRAMES, STREAMS

pytestmark = pytest.mark.filterwarnings(
    "ignore:The absorbed effects use up",
    "ignore:The overidentifying restrictions",
    "ignore:lags=. takes the rows",
)
KERNEL_TESTS = ("parametric_test", "no_effect_test", "exogeneity_test")
ABSORBING = (
    "smooth_iv",
    "sieve_iv",
    "linear_iv",
    "oliva",
    "hausman_test",
    "validity_test",
    "shape_test",
    "ill_posedness",
    "reduced_form",
    "control_function",
    *KERNEL_TESTS,
)
FOUR = {"basis": fi.BSpline(3, 2, "quantile"), "rng": 0}


def both_ways(function, factors, model="y ~ c + [x ~ w]", **options):
    data = without_singletons(panel(n=900), factors)
    written = " + ".join([model, *(f"C({name})" for name in factors)])
    absorbed = f"{model} | {' + '.join(factors)}"
    return data, *(function(own, data, **options) for own in (absorbed, written))


def assert_same(absorbed, written, tolerance=1e-6):
    close(absorbed.effective_f, written.effective_f, tolerance)
    if hasattr(absorbed, "params"):
        close(absorbed.tidy(), written.tidy().loc[absorbed.params.index], tolerance)
    if hasattr(absorbed, "band"):
        for options in ({}, {"deriv": 1, "wrt": "x"}):
            own, other = (fit.band(uniform=False, **options) for fit in (absorbed, written))
            close(own.estimate, other.estimate, tolerance)
            close(own.std_error, other.std_error, tolerance)
    elif not hasattr(absorbed, "params"):
        close(numbers(absorbed), numbers(written), tolerance)


@pytest.mark.parametrize("name", ABSORBING)
@pytest.mark.parametrize(
    "factors, options",
    [
        (["a"], {}),
        (["a", "t"], {"cluster": "a", "weights": "pop"}),
        (["b", "t", "h"], {"cluster": "a"}),
    ],
)
def test_the_result_is_that_of_dummies(name, factors, options):
    options = options | ({"bandwidth": 0.15} if name in KERNEL_TESTS else {})
    data, absorbed, written = both_ways(lambda m, d, **o: run(name, d, m, **o), factors, **options)
    if name == "control_function":  # with dummies, their own errors also pass through h′(v)
        close(absorbed.band().estimate, written.band().estimate, 1e-6)
        assert np.allclose(*(f.band(deriv=1).std_error for f in (absorbed, written)), rtol=0.05)
        return
    assert_same(absorbed, written)
    if name == "oliva":
        close(absorbed.curve([0, 1]), written.curve([0, 1]), 1e-6)
        close(absorbed.instrument([0, 1]), written.instrument([0, 1]), 1e-6)
    if hasattr(absorbed, "band"):
        close(absorbed.predict(data), written.predict(data), 1e-6)
        close(absorbed.residuals(data), written.residuals(data), 1e-6)
        for mean in (lambda fit: fit.average_derivative(data), lambda fit: fit.functional(data, 1)):
            close(mean(absorbed).conf_int(), mean(written).conf_int(), 1e-6)


@pytest.mark.parametrize(
    "function, model, options",
    [
        (fi.smooth_iv, "y ~ [x ~ w + w2]", {"shape": "concave"}),
        (fi.smooth_iv, "y ~ [x + c ~ w + c]", {"lags": 3}),
        (fi.smooth_iv, "y ~ C(t) + [x ~ x]", {}),
        (fi.sieve_iv, "y ~ [x ~ w]", {**FOUR, "penalty": "auto"}),
        (fi.sieve_iv, "y ~ [x + c ~ w + c]", {**FOUR, "combine": "additive", "lags": 2}),
        (fi.linear_iv, "y ~ c + [x ~ w + w2]", {"method": "gmm", "cluster": "b"}),
        (fi.linear_iv, "y ~ c + [x ~ w + w2]", {"method": "liml", "cov": "classical"}),
        (fi.linear_iv, "y ~ c + [x ~ w + w2]", {"ridge": 0.5}),
        (fi.linear_iv, "y ~ c + C(t):w2 + [x ~ w:C(t)]", {}),
        (fi.linear_iv, "y ~ x + c", {}),
        (fi.hausman_test, "y ~ c + [x ~ w]", {"against": "2sls", "cov": "classical"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The data contradict the shape", "ignore:No smooth curve")
def test_other_options(function, model, options):
    _, absorbed, written = both_ways(function, ["b"], model, **options)
    assert_same(absorbed, written, 1e-5 if "shape" in options else 1e-6)
    if getattr(absorbed, "overidentification", None):
        close(absorbed.overidentification.pvalue, written.overidentification.pvalue)


@pytest.mark.parametrize("factors", [["a"], ["a", "t"]])
@pytest.mark.parametrize("options", [{}, {"penalty": 0.5, "penalty_order": 0}])
def test_effects_within_clusters_add_nothing_to_their_scores(factors, options):
    """A penalty on g's size leaves residuals that do not sum to zero within a level."""
    data = without_singletons(panel(n=900), factors).eval("twin = a * 1.0")
    model = f"y ~ c + [x ~ w] | {' + '.join(factors)}"
    one_way, two_ways = (
        fi.sieve_iv(model, data, cluster=cluster, weights="pop", **FOUR, **options)
        for cluster in ("a", ["a", "twin"])  # the same clusters, with every effect looked up
    )
    assert_same(one_way, two_ways, 1e-8)


def test_effects_that_dwarf_the_variables_cost_no_digits():
    data = without_singletons(panel(n=900), ["a"])
    shifted = data.eval("y = y + 1e6 * sin(a)").eval("w = w + 1e6 * cos(a)")
    fits = [fi.linear_iv("y ~ c + [x ~ w] | a", own, cluster="a") for own in (data, shifted)]
    close(fits[1].std_errors, fits[0].std_errors, 1e-6)


def test_gmm_has_the_slopes_of_dummies():
    """The errors differ a little, as GMM would move the dummies' coefficients too."""
    _, absorbed, written = both_ways(fi.linear_iv, ["b"], "y ~ c + [x ~ w + w2]", method="gmm")
    close(absorbed.params, written.params[["x", "c"]])
    close(absorbed.overidentification.pvalue, written.overidentification.pvalue)


def test_the_size_from_the_data_is_that_of_dummies():
    data = without_singletons(panel(n=20_000), ["b"]).eval("y = y + sin(3 * x)")
    absorbed, written = (
        fi.sieve_iv(f"y ~ c + [x ~ w] {end}", data, cluster="a", rng=0) for end in ("| b", "+ C(b)")
    )
    assert absorbed.basis == written.basis and absorbed.basis.segments > 1
    assert_same(absorbed, written)
    close(absorbed.band().upper, written.band().upper, 0.05)


def test_the_pairs_bootstrap_needs_levels_within_clusters():
    data = panel("balanced", 6000)
    pairs, multiplier = (
        fi.sieve_iv("y ~ C(t) + [x ~ w] | a", data, cluster="a", bootstrap=kind, **FOUR)
        for kind in ("pairs", "multiplier")
    )
    deviations = [
        fit.bootstrap_curves([-1, 0, 1], deriv=1).std(axis=0) for fit in (pairs, multiplier)
    ]
    np.testing.assert_allclose(*deviations, 0.1)
    with pytest.raises(fi.FastIVError, match="within one cluster"):
        fi.sieve_iv("y ~ [x ~ w] | a + t", data, cluster="a", bootstrap="pairs")


@pytest.mark.parametrize("name", [name for name in ALL if name not in (*ABSORBING, TREATMENT)])
def test_the_others_refuse(name):
    data = base(name).assign(g=np.arange(200) % 5)
    with pytest.raises(fi.FastIVError, match="cannot absorb fixed effects"):
        run(name, data, f"{formula(name)} | g")
    with pytest.raises(fi.FastIVError, match="cannot absorb fixed effects"):
        run(name, None, fi.Arrays(data.y, data.x, data.w, absorb=data.g))


@pytest.mark.parametrize("name", [name for name in ABSORBING if name != "reduced_form"])
@pytest.mark.parametrize("absorbed", ["sin(a)", "sin(a) + t", "1 * (a > 50)"])
def test_what_the_effects_absorb_is_named(name, absorbed):
    data = panel("balanced").eval(f"z = {absorbed}")
    plain = run(name, data, "y ~ c + [x ~ w] | a + t")
    with pytest.warns(fi.FastIVWarning, match="absorbed by the effects of a and t: 'z'"):
        close(numbers(run(name, data, "y ~ z + c + [x ~ w] | a + t")), numbers(plain), 1e-6)
    with pytest.raises(fi.IdentificationError, match="The instrument 'z' is absorbed"):
        run(
            name,
            data,
            "y ~ [x ~ z] | a + t",
            **{"basis": fi.Legendre(2)} if name in ("sieve_iv", "validity_test") else {},
        )
    with pytest.raises(fi.IdentificationError, match="The regressor 'z' is absorbed"):
        run(
            name,
            data,
            "y ~ [z ~ w] | a + t",
            **{"basis": fi.Legendre(2)} if name in ("sieve_iv", "validity_test") else {},
        )


def test_absorbed_combinations_categories_and_spare_instruments():
    data = panel("balanced").eval("z = sin(a)").eval("age = c + z").assign(k=lambda d: d.a % 3)
    plain = fi.linear_iv("y ~ c + [x ~ w] | a", data)
    for model, message in (
        ("y ~ c + age + [x ~ w]", "other controls and the effects of a: 'age'"),
        ("y ~ c + C(k) + [x ~ w]", r"absorbed by the effects of a: 'C\(k\)\[T.1\]'"),
        ("y ~ c + [x ~ z + w]", "instrument 'z' is absorbed"),
        ("y ~ c + [x ~ w + C(k)]", r"instrument 'C\(k\)' is absorbed"),
    ):
        with pytest.warns(fi.FastIVWarning, match=message):
            fit = fi.linear_iv(f"{model} | a", data)
        same_fit(fit, plain)
        close(fit.effective_f, plain.effective_f)


@pytest.mark.parametrize("source", [*FRAMES, *STREAMS])
def test_any_source_and_any_labels(source, store):
    data = panel(n=2400)
    data = data.assign(a=data.a.mask(data.index % 97 == 0), y=data.y.mask(data.index % 89 == 0))
    labelled = data.assign(
        a=data.a.astype("Int64") + 10**17, b=[f"firm {b}" for b in data.b], t=data.t / 4
    )
    options = {"weights": "pop", "cluster": ["a", "g"], "rng": 0}
    expected = fi.smooth_iv("y ~ c + [x ~ w] | a + cell", data.eval("cell = 6 * b + t"), **options)
    stored = store(labelled)
    found = fi.smooth_iv("y ~ c + [x ~ w] | a + b^t", stored, **options)
    assert found.nobs == expected.nobs
    assert_same(found, expected)
    close(
        *(
            fit.average_derivative(rows).std_error
            for fit, rows in ((found, stored), (expected, data.eval("cell = 6 * b + t")))
        ),
        1e-6,
    )


def test_arrays():
    data = panel()
    expected = fi.smooth_iv("y ~ c + [x ~ w] | a + b", data, cluster=["a", "g"], rng=0)
    for pick in (lambda n: data[n], lambda n: data[n].to_numpy(), lambda n: [data[c] for c in n]):
        arrays = fi.Arrays(
            data.y, data.x, data.w, data.c, cluster=pick(["a", "g"]), absorb=pick(["a", "b"])
        )
        fit = fi.smooth_iv(arrays, rng=0)
        close(numbers(fit), numbers(expected))
        np.testing.assert_allclose(fit.predict(arrays), expected.predict(data), atol=1e-8)
    with pytest.raises(fi.FastIVError, match="same number of rows"):
        fi.linear_iv(fi.Arrays(data.y, data.x, data.w, absorb=data.a[1:].to_numpy()))


def test_prediction():
    data = panel().eval("b = b + 25 * (a % 2)")
    fit = pickle.loads(pickle.dumps(fi.smooth_iv("y ~ c + [x ~ w] | a + b", data)))
    used = without_singletons(data, ["a", "b"])
    assert np.isnan(fit.predict(data)).sum() == len(data) - len(used) > 0
    close(pd.Series(fit.residuals(used)).groupby(used.b.to_numpy()).mean() + 1, np.ones(50), 1e-7)
    at_mean = fit.predict(used[["x", "c"]])
    close(at_mean, fit.curve(used.x) + fit.params.c * (used.c - used.c.mean()))
    close(at_mean.mean(), used.y.mean())
    assert np.isnan(fit.predict(used[:5].eval("b = (b + 25) % 50"))).all()  # not connected
    with pytest.raises(fi.FastIVError, match="'a' has the level 9999, which the fit did not see"):
        fit.predict(used.assign(a=9999))
    with pytest.raises(fi.FastIVError, match="no column 'b'"):
        fit.predict(used.drop(columns="b"))
    assert fit.average_derivative(used.assign(a=9999)).nobs == len(used)


@pytest.mark.parametrize(
    "model, message",
    [
        ("y ~ c | a | x ~ w", "one '|'"),
        ("y ~ c | x ~ w", "one '|'"),
        ("y ~ [x ~ w] |", "names of columns"),
        ("y ~ [x ~ w] | a[t]", "slope for each level"),
        ("y ~ [x ~ w] | a:t", r"a\^b"),
        ("y ~ [x ~ w] | A", "Did you mean 'a'"),
        ("y ~ [x ~ w | a]", "`|` is incorrectly used"),
        ("y ~ 1 | a", "no regressors"),
    ],
)
def test_mistakes_after_the_bar_are_named(model, message):
    with pytest.raises(fi.FastIVError, match=message.replace("|", r"\|")):
        fi.linear_iv(model, panel())


def test_other_spellings():
    data = panel().assign(**{"my | id": lambda d: d.a})
    expected = fi.linear_iv("y ~ I((c > 0) | (t > 3)) + [x ~ w] | a + b", data)
    model = "y ~ 0 + I((c > 0) | (t > 3)) + [x ~ w]|`my | id`+C(b) + b^b"
    same_fit(fi.linear_iv(model, data), expected)
    assert expected.__maketables_fixef_string__ == "a+b"


@pytest.mark.parametrize("function, levels", [(fi.linear_iv, 5000), (fi.sieve_iv, 3000)])
def test_too_many_dummies_are_refused_before_any_is_built(function, levels, monkeypatch):
    monkeypatch.setattr("fastiv.moments.gram.mean_products", None)
    data = fi.simulate.benchmark(60_000, rng=0).data.assign(id=np.arange(60_000) % levels)
    with pytest.raises(fi.FastIVError, match=r"\| id'"):
        function("y ~ C(id) + [x ~ w]", data)


def test_a_short_panel_without_clusters_is_warned_of():
    data = panel("balanced").assign(a=np.arange(1200) // 2)
    with pytest.warns(fi.FastIVWarning, match="use up 50% of the rows.* 29% too small"):
        fi.linear_iv("y ~ [x ~ w] | a", data)
    assert "use up" not in fi.linear_iv("y ~ [x ~ w] | a", data, cluster="h").summary()
    assert "use up" not in fi.smooth_iv("y ~ [x ~ w] | a", data).summary()
