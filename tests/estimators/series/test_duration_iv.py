import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastiv as fi
from tests.durations import MODEL, clock, draw

POINTS = np.linspace(0.1, 0.9, 9)


@pytest.mark.parametrize("options", [{}, {"event": "ended"}, {"basis": fi.BSpline(2, 1)}])
def test_without_censoring_it_is_quantile_iv(options):
    rows, hazards = draw("uncensored", 2000, 0)[0], np.array([0.3, 1.2])
    fit = fi.duration_iv(MODEL, rows, hazard=hazards, rng=0, **options)
    others = {key: options[key] for key in options.keys() - {"event"}}
    same = fi.quantile_iv(MODEL, rows, quantile=1 - np.exp(-hazards), rng=0, **others)
    np.testing.assert_allclose(fit.band(POINTS).iloc[:, 1:], same.band(POINTS).iloc[:, 1:], 1e-7)
    assert list(fit) == [0.3, 1.2] and fit[0.3].quantile == pytest.approx(1 - np.exp(-0.3))


def test_an_exogenous_binary_regressor_gives_the_kaplan_meier_medians():
    rows = draw("censored", 40_000, 0, binary=True)[0]
    fit = fi.duration_iv("time ~ [x ~ x]", rows, event="ended")
    for x, own in rows.groupby("x"):
        law = stats.ecdf(stats.CensoredData.right_censored(own.time, ~own.ended)).cdf
        assert fit.curve([x])[0] == pytest.approx(law.quantiles[law.probabilities >= 0.5][0], 0.015)


def test_repeated_events_give_the_time_at_which_the_mean_count_is_the_hazard():
    rows, options = draw("repeated", 5000, 0, binary=True)
    fit = fi.duration_iv("time ~ [x ~ x]", rows, hazard=2, **options)
    for x, own in rows.groupby("x"):
        expected = np.sort(own.time[own.ended])[2 * own.id.nunique()]
        assert fit.curve([x])[0] == pytest.approx(expected, 0.01)
    assert "5,000 units" in fit.summary() and "clustered by id" in fit.summary()


def test_weights_clusters_and_the_order_of_rows():
    rows, options = draw("repeated and censored", 1000, 0)
    rows = rows.assign(pop=1 + rows.id % 3, town=rows.id // 10)
    options |= {"basis": fi.BSpline(2, 1), "bandwidth": 0.3, "penalty": 0, "cluster": "town"}
    copies = rows.loc[rows.index.repeat(rows["pop"])]
    copies["id"] = 10 * copies.id + copies.groupby(level=0).cumcount()
    weighted = fi.duration_iv(MODEL, rows, weights="pop", **options).band(POINTS)
    repeated = fi.duration_iv(MODEL, copies.sample(frac=1, random_state=0), **options).band(POINTS)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(weighted[columns], repeated[columns], 2e-3)


def test_levels_beyond_the_follow_up():
    rows = draw("uncensored", 4000, 0)[0]
    rows = rows.assign(ended=rows.time < 1.4, time=np.minimum(rows.time, 1.4))
    with pytest.raises(fi.IdentificationError, match="follow-up ends"):
        fi.duration_iv(MODEL, rows, hazard=2, event="ended")
    with pytest.warns(fi.FastIVWarning) as caught:
        fi.duration_iv(MODEL, rows, hazard=0.9, event="ended")
    assert any("beyond the follow-up" in str(own.message) for own in caught)
    fit = fi.duration_iv(MODEL, rows, hazard=0.3, event="ended")
    np.testing.assert_allclose(fit.curve(POINTS), clock(POINTS, 0.3), atol=0.1)


def test_units_whose_follow_up_is_not_closed_are_warned_of():
    rows = draw("repeated and censored", 1000, 0)[0]
    with pytest.warns(fi.FastIVWarning, match="after their last row"):
        fi.duration_iv(MODEL, rows[rows.ended], unit="id", hazard=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ended": 2}, "must be 1 where"),
        ({"ended": 0}, "no spell has ended"),
        ({"x": lambda rows: rows.x + rows.time}, "changes within"),
    ],
)
def test_bad_spells_are_refused(change, message):
    rows, options = draw("repeated", 200, 0)
    with pytest.raises(fi.FastIVError, match=message):
        fi.duration_iv(MODEL, pd.DataFrame(rows).assign(**change), **options)


def test_a_unit_is_dropped_whole_or_not_at_all():
    rows, options = draw("repeated", 600, 0)
    rows = rows.assign(id=lambda own: "u" + own.id.astype(str)).sample(frac=1, random_state=0)
    is_lost = rows.id.str.endswith("7")
    fit = fi.duration_iv(MODEL, rows.assign(x=rows.x.mask(is_lost)), **options)
    same = fi.duration_iv(MODEL, rows[~is_lost], **options)
    np.testing.assert_allclose(fit.curve(POINTS), same.curve(POINTS), 1e-6)
    with pytest.raises(fi.FastIVError, match="some of their rows"):
        fi.duration_iv(MODEL, rows.assign(x=rows.x.mask(is_lost & rows.ended)), **options)


@pytest.mark.parametrize("options", [{}, {"start": "begin", "unit": "id"}])
def test_censoring_that_differs_by_arm_is_warned_of(options):
    rng, arm = np.random.default_rng(0), np.arange(4000) % 2
    wait, treated = rng.exponential(size=4000), 1 * (arm + rng.normal(0, 0.5, 4000) > 0.5)

    def fit(limit):
        columns = {"time": np.minimum(wait, limit), "ended": wait < limit, "x": treated, "w": arm}
        rows = pd.DataFrame(columns).assign(begin=0.0, id=np.arange(4000))
        return fi.duration_iv("time ~ [x ~ w]", rows, event="ended", hazard=0.4, **options)

    fit(rng.exponential(4, 4000))
    earliest = np.where(arm, 0.8, 2)
    limit = earliest + rng.exponential(size=4000)
    with pytest.warns(fi.FastIVWarning, match="being censored varies with 'w'"):
        fit(limit)
    assert fit(np.minimum(limit, 0.8)).contrast(0, 1).pvalue > 0.01  # as the warning advises
