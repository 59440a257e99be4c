"""The wild restricted efficient cluster bootstrap, against a loop that refits every draw."""

import pickle

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from tests.dense import close
from tests.judges import cases

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak")
DATA = cases(14, 25, strength=0.3).assign(w2=lambda d: d.x2 - 0.3 * d.x, x2=lambda d: d.x2 + d.w**2)
DATA = DATA.assign(w3=DATA.w**2, x=DATA.x + DATA.w)


def wild(model, data=DATA, **options):
    return fi.linear_iv(model, data, **{"cluster": "judge", "cov": "wild", "rng": 0, **options})


def two_stage(y, x, z):
    fitted = z @ np.linalg.lstsq(z, x, rcond=None)[0]
    influence = np.linalg.pinv(fitted)
    return influence @ y, influence


def refitted(y, x, z, clusters, place, null, weights):
    """Each draw's t, for rows that are already multiplied by the roots of their weights."""
    others = np.delete(x, place, axis=1)
    slopes = np.insert(two_stage(y - null * x[:, place], others, z)[0], place, null)
    u = y - x @ slopes
    fitted = z @ np.linalg.lstsq(np.column_stack([z, u]), x, rcond=None)[0][:-1]
    for draw in weights[:, clusters]:
        own_x = fitted + draw[:, None] * (x - fitted)
        own_y = own_x @ slopes + draw * u
        estimates, influence = two_stage(own_y, own_x, z)
        scores = np.bincount(clusters, influence[place] * (own_y - own_x @ estimates))
        yield (estimates[place] - null) / np.linalg.norm(scores)


@pytest.mark.parametrize("cluster", ["judge", "kind"])
@pytest.mark.parametrize(
    ("regressors", "instruments", "effects"),
    [
        (["x"], ["w"], []),
        (["x"], ["w", "w2", "w3"], ["judge"]),
        (["x", "x2"], ["w", "w2", "w3"], ["month"]),
        (["x", "w2"], ["w", "w2"], ["judge", "month"]),
        ([], [], []),
        ([], [], ["judge", "month"]),
    ],
)
def test_it_equals_a_refitting_loop_draw_for_draw(regressors, instruments, effects, cluster):
    bracket = f" + [{' + '.join(regressors)} ~ {' + '.join(instruments)}]" * bool(regressors)
    model = "y ~ c" + bracket + (" | " + " + ".join(effects)) * bool(effects)
    fit = wild(model, cluster=cluster, weights="pop", draws=39)
    data = DATA.assign(Intercept=1.0)
    given = [pd.get_dummies(data[name], drop_first=bool(k)) for k, name in enumerate(effects)]
    names, roots = list(fit.params.index), np.sqrt(data[["pop"]].to_numpy())
    exogenous = [name for name in names if name not in regressors]
    x = roots * np.hstack([data[names], *given])
    z = roots * np.hstack([data[exogenous + instruments], *given])
    y, clusters = roots[:, 0] * data.y.to_numpy(), data[cluster].to_numpy()
    weights = fit._wild.weights.matrix()
    assert [names[place] for place in fit._wild.tests] == (regressors or names)
    for place, test in fit._wild.tests.items():
        for null in (0.0, 0.9):
            expected = np.array(list(refitted(y, x, z, clusters, place, null, weights)))
            close(test.statistics(null - fit.params.iloc[place], weights), expected, 1e-7)
        at_zero = np.abs(list(refitted(y, x, z, clusters, place, 0.0, weights)))
        assert fit.pvalues.iloc[place] == np.mean(at_zero >= at_zero[0] - 1e-9)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_interval_has_the_values_that_the_test_accepts(level):
    fit = wild("y ~ c + [x ~ w + w2]", draws=999)
    nudge = 1e-3 * fit.std_errors.x
    for end, inward in zip(fit.conf_int(level).loc["x"], (nudge, -nudge), strict=True):
        inside, outside = (
            wild("y ~ c + [x ~ w + w2]", DATA.assign(y=DATA.y - null * DATA.x), draws=999).pvalues.x
            for null in (end + inward, end - inward)
        )
        assert outside <= 1 - level + 1e-12 < inside


def test_the_weights_suit_the_number_of_clusters():
    assert "all 16,384 patterns of Rademacher" in wild("y ~ x", draws=20_000).summary()
    assert "9,999 draws of Webb" in wild("y ~ x", cluster="month").summary()
    fits = [wild("y ~ w2", cluster="court", rng=seed) for seed in (0, 1)]
    assert "all 7,776 patterns of Webb" in fits[0].summary()
    assert fits[0].tidy().equals(fits[1].tidy())
    weights = wild("y ~ x")._wild.weights.matrix()
    assert (
        set(np.unique(weights)) == {-1, 1}
        and np.abs(np.corrcoef(weights.T) - np.eye(14)).max() < 0.05
    )


def test_an_irrelevant_instrument_gives_an_endless_interval():
    noise = np.random.default_rng(1).normal(size=len(DATA))
    assert np.isinf(wild("y ~ [x ~ noise]", DATA.assign(noise=noise)).conf_int().loc["x"]).any()


def test_it_streams_pickles_and_repeats(tmp_path):
    DATA.to_parquet(tmp_path / "d.parquet", row_group_size=100)
    fit = wild("y ~ c + [x ~ w] | month")
    table = fit.tidy()
    close(wild("y ~ c + [x ~ w] | month", tmp_path / "d.parquet").tidy(), table, 1e-5)
    assert len(stored := pickle.dumps(fit)) < 60_000
    assert pickle.loads(stored).tidy(0.9).equals(fit.tidy(0.9))
    close(fit.cov, fi.linear_iv("y ~ c + [x ~ w] | month", DATA, cluster="judge").cov)
    assert "not from the wild bootstrap" in fit.average_derivative(DATA).summary()


@pytest.mark.parametrize(
    "options",
    [{"cluster": None}, {"cluster": ["judge", "kind"]}, {"method": "liml"}, {"draws": 0}],
)
def test_what_it_cannot_do_is_refused(options):
    with pytest.raises(fi.FastIVError, match=r"wild bootstrap needs|draws"):
        wild("y ~ [x ~ w]", **options)
