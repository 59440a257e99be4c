"""The effective F: its formula, published values, and the designs that fool the classical F."""

import json
import warnings

import numpy as np
import pytest

import fastiv as fi
from tests import dense
from tests.catalogue import ALL, DISCRETE, TREATMENT, base, formula, run
from tests.conftest import make_rich
from tests.dense import close
from tests.panels import residualise

WITH_INSTRUMENTS = [name for name in ALL if name not in ("manski_pepper_bounds", "chesher_bounds")]


def effective_f(x, z, given, weights=None, cluster=None, lags=0):
    """π′Qπ / tr(VQ)."""
    x, z = residualise(x, given, weights)[:, 0], residualise(z, given, weights)
    slopes, covariance = dense.two_stage(x, z, z, weights, cluster, lags)
    gram = z.T * (1 if weights is None else np.asarray(weights)) @ z
    return slopes @ gram @ slopes / np.trace(covariance @ gram)


@pytest.mark.parametrize("count", [1, 3, 12])
@pytest.mark.parametrize("options", [{}, {"weights": "pop", "cluster": "group"}, {"lags": 4}])
def test_the_formula(rich, count, options):
    powers = {f"z{k}": np.sin((k + 1) / 2 * rich.w + k) for k in range(count)}
    fit = fi.linear_iv(f"y ~ c + [x ~ {'+'.join(powers)}]", rich.assign(**powers), **options)
    given = {key: rich[value] if key != "lags" else value for key, value in options.items()}
    z, controls = np.transpose([*powers.values()]), np.c_[np.ones(600), rich.c]
    if count < 12:
        close(fit.effective_f, [effective_f(rich.x, z, controls, **given)], 1e-6)
    else:  # its sparse way, on dummies
        rich = rich.assign(k=np.digitize(rich.w, np.linspace(-1.5, 1.5, 12)))
        fit = fi.linear_iv("y ~ c + [x ~ C(k)]", rich, **options)
        close(fit.effective_f, [effective_f(rich.x, np.eye(13)[rich.k][:, 1:], controls, **given)])


def test_it_follows_the_fits_covariance(rich):
    classical = fi.linear_iv("y ~ c + [x ~ w + w2]", rich, cov="classical")
    close(classical.effective_f, classical.first_stage_f)
    for options in ({"cov": "jackknife", "cluster": "group"}, {"cluster": ["group", "kind"]}):
        rich["kind"] = np.arange(600) % 25
        stage = fi.linear_iv("x ~ c + w", rich, **options).tidy()
        close(
            fi.linear_iv("y ~ c + [x ~ w]", rich, **options).effective_f,
            [stage.statistic.w**2],
            1e-7,
        )
    assert fi.linear_iv("y ~ x", rich).effective_f.empty


def test_several_regressors_are_each_judged_with_the_others_partialled_out(rich):
    """With the classical covariance it is Sanderson and Windmeijer's F."""
    given = np.c_[np.ones(600), rich.c]
    x, z = residualise(rich[["x", "x2"]], given), residualise(rich[["w", "w2", "pop"]], given)
    fit = fi.linear_iv("y ~ c + [x + x2 ~ w + w2 + pop]", rich, cov="classical")
    for j, name in enumerate(["x", "x2"]):
        other = x[:, [1 - j]]
        residual = x[:, j] - other @ dense.two_stage(x[:, j], other, z)[0]
        unexplained = np.sum(residualise(residual, z) ** 2)
        close(fit.effective_f[name], (residual @ residual - unexplained) / 2 / unexplained * 595)


@pytest.mark.parametrize("name, expected", [("adh", 49.2), ("gasoline", 49.3)])
@pytest.mark.filterwarnings("ignore:The overidentifying restrictions", "ignore:No function h")
def test_published_values(real, data_folder, name, expected):
    model = json.loads((data_folder / "models.json").read_text())[name]
    for function in (fi.linear_iv, fi.smooth_iv, fi.oliva):
        fit = function(model["formula"], real(name), **model["options"])
        assert fit.effective_f.round(1).tolist() == [expected]


@pytest.mark.parametrize(
    "name",
    [n for n in WITH_INSTRUMENTS if n not in (*DISCRETE, "local_sieve_iv", "partially_linear_iv")],
)
def test_every_function_measures_a_straight_first_stage_alike(name):
    data = base(name, 400).assign(g=np.arange(400) % 80, pop=np.arange(400) % 3 + 1)
    fit = run(name, data, "y ~ c + [x ~ w]", cluster="g", weights="pop")
    expected = effective_f(data.x, data.w, np.c_[np.ones(400), data.c], data["pop"], data.g)
    close(fit.effective_f.x, expected, 1e-6)


def flagged(fit_it):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        summary = " ".join(fit_it().summary().split())
    warned = any("instruments are weak" in str(warning.message) for warning in caught)
    assert warned == ("instruments are weak" in summary)
    return warned


@pytest.mark.parametrize("name", WITH_INSTRUMENTS)
def test_noise_at_the_level_of_the_clusters_is_weak(name):
    rng, data = np.random.default_rng(0), base(name, 2000).assign(g=np.arange(2000) % 40)
    data["w"], shock = rng.normal(size=(2, 40))[:, data.g]
    data["x"] = shock + data.z / 2 + data.c / 2
    if name in (*DISCRETE, TREATMENT):
        data["x"], data["w"] = 1 * (data.x > 0), 1 * (data.w > 0)
    assert flagged(lambda: run(name, data, cluster="g"))


@pytest.mark.parametrize("name", [n for n in WITH_INSTRUMENTS if n not in (*DISCRETE, TREATMENT)])
def test_regressors_with_one_first_stage_are_weak(name):
    data = base(name, 600)
    data["x"], data["x2"] = data.x + data.w2, data.w + data.w2 + data.c
    assert flagged(lambda: run(name, data, formula(name, "", "x + x2", "w + w2")))


def test_an_instrument_for_each_cluster_cannot_look_strong():
    data = make_rich(2000).assign(g=np.arange(2000) % 40)
    data["x"] = data.x + np.sin(data.g * 7.0)
    for function in (fi.linear_iv, fi.smooth_iv, fi.kernel_iv):
        assert flagged(lambda f=function: f("y ~ [x ~ C(g)]", data, cluster="g"))


@pytest.mark.parametrize("stage", ["w**2", "(w + w2) ** 2"])
def test_a_curved_first_stage_is_strong_for_curves_alone(stage):
    data = make_rich(3000).eval(f"x = {stage} + x2 - w2").eval("y = x + x2 - w2")
    model = "y ~ [x ~ w + w2]"
    assert flagged(lambda: fi.linear_iv(model, data))
    for function in (fi.smooth_iv, fi.sieve_iv):
        assert function(model, data).effective_f.x > 100


def test_functional_iv():
    data = fi.simulate.functional(2000, rng=0).data
    groups = np.arange(2000) % 40
    assert fi.functional_iv(**data, cluster=groups).effective_f.curves > 100
    rng = np.random.default_rng(0)
    data["curves"] = data["curves"] + data["curves"][:40][groups]
    data["instruments"] = rng.normal(size=(40, 5))[groups]
    assert flagged(lambda: fi.functional_iv(**data, cluster=groups))


@pytest.mark.parametrize("name", [name for name in ALL if name != "manski_pepper_bounds"])
def test_an_instrument_with_a_level_for_each_row_is_refused(name):
    data = base(name).assign(w=[f"row {k}" for k in range(200)])
    with pytest.raises(fi.FastIVError, match="200 rows"):
        run(name, data)
