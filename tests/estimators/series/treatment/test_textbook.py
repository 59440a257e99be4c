"""With `degree`, against a dense version and published figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.polynomial import polyval, polyvander

import fastiv as fi
from tests.dense import close
from tests.dense_treatment import textbook

from .samples import DATA, U, fit, sample

FULL = "y ~ c + kind + [x ~ w + w2]"


def columns(data):
    controls = np.c_[data.c, data.kind == "b", data.kind == "c"]
    return data.y.to_numpy(), data.x.to_numpy(), data[["w", "w2"]].to_numpy(), controls


def effects_of(result, data):
    policy = result.policy_effect(data, {"w": 0.2}).tidy()
    return pd.concat([result.effects.tidy(), policy])


def assert_same_estimates(result, dense, data):
    close(result.propensity(data), dense.propensity, 1e-7)
    close(result.curve(U), polyval(U, dense.treated - dense.untreated), 1e-6)
    close(result.treated_outcome.curve(U), polyval(U, dense.treated), 1e-6)
    close(result.untreated_outcome.curve(U), polyval(U, dense.untreated), 1e-6)
    close(result.params[["x:c", "x:kind[T.b]", "x:kind[T.c]"]], dense.interactions, 1e-6)
    close(effects_of(result, data).estimate, dense.effects, 1e-6)


def curve_errors(dense):
    powers = polyvander(U, len(dense.treated) - 1)
    return np.sqrt(np.diag(powers @ dense.curve_covariance @ powers.T))


@pytest.mark.parametrize(("degree", "link"), [(1, "logit"), (2, "probit"), (4, "linear")])
def test_weights_and_clusters(degree, link):
    result = fit(FULL, degree=degree, propensity=link, weights="pop", cluster="g")
    design = {"weights": DATA["pop"].to_numpy(), "clusters": DATA.g.to_numpy()}
    dense = textbook(*columns(DATA), degree, link, **design)
    assert_same_estimates(result, dense, DATA)
    ratios = result.band(U).std_error / curve_errors(dense)
    close(ratios, np.full(len(U), ratios[0]), 1e-5)
    assert 1 < ratios[0] < 1.015  # the small-sample factor
    # The rows' own variation is taken as uncorrelated with the scores, as it is in expectation.
    np.testing.assert_allclose(effects_of(result, DATA).std_error, dense.effect_errors, 0.04)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_independent_rows(link):
    result, dense = fit(FULL, degree=2, propensity=link), textbook(*columns(DATA), 2, link)
    assert_same_estimates(result, dense, DATA)
    np.testing.assert_allclose(result.band(U).std_error, curve_errors(dense), 0.02)
    np.testing.assert_allclose(effects_of(result, DATA).std_error, dense.effect_errors, 0.02)
    slopes = (dense.treated - dense.untreated)[1:]
    statistic = slopes @ np.linalg.solve(dense.curve_covariance[1:, 1:], slopes)
    assert result.flatness.df == 2
    np.testing.assert_allclose(result.flatness.statistic, statistic, 0.03)


def test_absorbed_effects_are_dummies_that_both_states_share():
    result = fit(f"{FULL} | place", degree=2)
    dense = textbook(*columns(DATA), 2, "linear", common=np.eye(12)[DATA.place][:, 1:])
    assert_same_estimates(result, dense, DATA)
    np.testing.assert_allclose(result.band(U).std_error, curve_errors(dense), 0.02)
    np.testing.assert_allclose(effects_of(result, DATA).std_error, dense.effect_errors, 0.03)


def test_an_instrument_may_be_a_product():
    written = fit("y ~ c + [x ~ w + w:c]", degree=1)
    stored = fit("y ~ c + [x ~ w + wc]", DATA.eval("wc = w * c"), degree=1)
    close(written.effects.tidy(), stored.effects.tidy(), 1e-7)
    moved = stored.policy_effect(DATA.eval("wc = w * c"), {"w": 1, "wc": lambda d: d.wc + d.c})
    close(written.policy_effect(DATA, {"w": 1}).tidy(), moved.tidy(), 1e-7)


def test_many_rows_start_from_some_and_reach_the_same_maximum():
    data = sample(140_000).assign(rare=lambda d: 1.0 * (d.index % 9000 == 7))
    results = [fit("y ~ c + rare + [x ~ w]", own, degree=1) for own in (data, data[::-1])]
    z = np.c_[np.ones(len(data)), data[["c", "rare", "w"]]]
    for result in results:
        p = result.propensity(data)
        score = z.T @ (data.x - p)
        assert score @ np.linalg.solve(z.T * (p * (1 - p)) @ z, score) < 1e-3
    close(*(result.effects.params for result in results), 1e-5)


def test_a_quartic_on_a_narrow_support_keeps_its_digits():
    data = sample(20_000, strength=0.05)
    with pytest.warns(fi.FastIVWarning, match="larger than the whole range of y"):
        result = fit("y ~ [x ~ w]", data, degree=4)
    p = result.propensity(data)
    treated = np.polynomial.Polynomial.fit(p[data.x == 1], data.y[data.x == 1], 4)
    at = np.linspace(*result.support, 5)
    close(result.treated_outcome.curve(at), treated(at) + at * treated.deriv()(at), 1e-5)


def test_angrist_and_evans_as_ivmte_prints_it(data_folder):
    data, model = pd.read_csv(data_folder / "angrist_evans.csv.gz"), "worked ~ [morekids ~ samesex]"
    lines = fit(model, data, degree=1).effects
    published = {"ATT": -0.0916044, "LATE": -0.0848422, "ATE": -0.0779104}
    assert lines.params[list(published)].round(7).to_dict() == published
    wald = fi.linear_iv(model, data)
    close(lines.std_errors["LATE"], wald.std_errors["morekids"], 1e-3)

    default = fit(model, data)
    close(default.effects.params["LATE"], wald.params["morekids"], 1e-3)
    close(default.support, data.groupby("samesex").morekids.mean(), 1e-7)
    assert default.effects.outside_support["ATE"] > 0.9 and default.flatness is None
    assert default.effects.std_errors["ATE"] > 4 * lines.std_errors["ATE"]
    assert default.band()[["lower", "upper"]].abs().max().tolist() == [1, 1]
