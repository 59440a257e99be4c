"""The effects are weighted means of the curve, and the result shows them."""

import json

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from fastiv.cli import main
from tests.dense import close

from .samples import DATA, MODEL, fit

GRID = (np.arange(4000) + 0.5) / 4000


@pytest.fixture(scope="module")
def plain():
    return fit("y ~ [x ~ w]")


@pytest.fixture(scope="module")
def result():
    return fit("y ~ c + kind + [x ~ w]", weights="pop", cluster="g")


def share_above(p):
    return 1 - np.searchsorted(np.sort(p), GRID) / len(p)


def test_heckman_and_vytlacils_weights(plain):
    p, curve = plain.propensity(DATA), plain.curve(GRID)
    weights = {
        "ATE": np.ones(len(GRID)),
        "ATT": share_above(p),
        "ATU": 1 - share_above(p),
        "LATE": np.array([(DATA.w - DATA.w.mean())[p > u].sum() for u in GRID]),
    }
    is_outside = (plain.support.low > GRID) | (plain.support.high < GRID)
    for name, own in weights.items():
        close(plain.effects.params[name], np.average(curve, weights=own), 1e-3)
        assert abs(plain.effects.outside_support[name] - np.average(is_outside, weights=own)) < 1e-3
    np.testing.assert_allclose(plain.support, np.quantile(p, [0.005, 0.995]), atol=0.003)


@pytest.mark.parametrize(
    ("change", "moved"),
    [
        ({"w": 0.3}, lambda p, of: (p, of(DATA.w + 0.3))),
        ({"w": -1}, lambda p, of: (p, of(DATA.w - 1))),
        ({"w": (0, 1)}, lambda p, of: (of(0), of(1))),
        ({"w": lambda d: d.w.clip(lower=0)}, lambda p, of: (p, of(DATA.w.clip(lower=0)))),
        ({"propensity": 0.1}, lambda p, of: (p, np.minimum(p + 0.1, 1))),
        ({"propensity": lambda d: 0.9 * d.propensity}, lambda p, of: (p, 0.9 * p)),
        ({"propensity": (0.2, 0.5)}, lambda p, of: (0 * p + 0.2, 0 * p + 0.5)),
    ],
)
def test_a_policy_weighs_those_whom_it_moves(plain, change, moved):
    before, after = moved(plain.propensity(DATA), lambda w: plain.propensity(DATA.assign(w=w)))
    effect = plain.policy_effect(DATA, change)
    weights = share_above(after) - share_above(before)
    close(effect.estimate, np.average(plain.curve(GRID), weights=weights), 2e-3)
    close(effect.share_moved, np.mean(after - before))
    assert "Share moved" in effect.summary()


def test_the_averages_over_the_fitted_rows_are_the_effects(result):
    for name, among in (("ATE", None), ("ATT", "treated"), ("ATU", "untreated")):
        found = result.average_effect(DATA, {"x": (0, 1)}, among=among)
        close(found.estimate, result.effects.params[name], 1e-9)
        close(found.std_error, result.effects.std_errors[name], 0.01)
    ate, att, atu, _ = result.effects.params
    treated = np.average(DATA.x, weights=DATA["pop"])
    close(ate, treated * att + (1 - treated) * atu, 1e-6)
    assert result.effects.wald("ATT = ATU").pvalue < 0.01


def test_groups_are_their_own_rows(result):
    data = DATA.assign(side=np.where(DATA.c > 0, "high", "low")).drop(columns=["x", "y"])
    for average in (
        lambda rows, **by: result.policy_effect(rows, {"w": 0.5}, **by),
        lambda rows, **by: result.average_effect(rows, among="treated", **by),
    ):
        groups = average(data, by="side")
        for side, rows in data.groupby("side"):
            alone = average(rows)
            close(groups[side].tidy(), alone.tidy(), 1e-8)
            close(groups.share_moved[side], alone.share_moved)
            close(groups.outside_support[side], alone.outside_support)
        assert groups.plot().get_xlabel() == "side" and "share_moved" in groups.summary()
    gains = result.average_effect(data, by="side")
    assert gains.equality.pvalue < 1e-6 and 0.5 < (gains["high"] - gains["low"]).estimate < 0.8


def test_effects_from_one_fit_combine(result):
    treated, untreated = (
        result.average_effect(DATA, among=own) for own in ("treated", "untreated")
    )
    expected = result.effects.wald("ATT = ATU").tidy().iloc[0]
    close((treated - untreated).tidy().iloc[0][:2], expected[:2], 0.01)
    assert "Share moved" not in (2 * treated).summary()


def test_rows_of_levels_that_the_fit_lacks_are_left_out():
    data = DATA.assign(place=DATA.place.where(DATA.index > 0, 99))
    result = fit(f"{MODEL} | place", data)
    assert np.isnan(result.propensity(data)).tolist() == [True] + [False] * (len(data) - 1)
    for rows in (data, data.assign(place=data.place.replace(99, 100))):
        effect = result.average_effect(rows)
        close(effect.estimate, result.effects.params["ATE"], 1e-9)
        assert effect.nobs == result.nobs
    assert "Rows with levels that the fit lacks are left out: 1." in effect.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": 1}, "cannot change 'c'"),
        ({"x": (0, 1)}, "cannot change 'x'"),
        ({"w": 1, "propensity": 0.1}, "cannot change 'propensity'"),
        ({"ww": 1}, "Did you mean 'w'"),
        ({"w": 0}, "share treated does not change"),
        ({"w": lambda d: d.w.where(d.w > 0)}, "missing or infinite"),
        ({"propensity": (0, 2)}, "between 0 and 1"),
        ({"propensity": lambda d: d.w}, "a frame with that one column"),
        (0.1, "change must map"),
    ],
)
def test_a_policy_that_is_refused(result, change, message):
    with pytest.raises(fi.FastIVError, match=message):
        result.policy_effect(DATA, change)


def test_a_policy_that_moves_people_both_ways(plain):
    with pytest.warns(fi.FastIVWarning, match="others out of it"):
        effect = plain.policy_effect(DATA, {"w": lambda d: 1.1 * d.w})
    assert "others out of it" in " ".join(effect.summary().split())


def test_the_curve_ends_at_zero_and_one(plain):
    assert np.isfinite(plain.band([0, 1])).all().all()
    close(plain.band().u, np.arange(1, 100) / 100)
    for call in (plain.curve, plain.band):
        with pytest.raises(fi.FastIVError, match=r"lie in \[0, 1\]"):
            call([1.2])


def test_the_summary_and_the_plot(result):
    summary = " ".join(result.summary().split())
    for number in (result.effects.params["ATT"], result.effects.outside_support["ATE"]):
        assert f"{number:.4g}" in summary
    assert "rests on the prior" in summary and f"χ² = {result.flatness.statistic:.1f}" in summary
    ax = result.plot()
    assert [text.get_text() for text in ax.texts] == ["treated", "untreated"]
    assert "ATE" in [text.get_text() for text in ax.get_legend().get_texts()]
    u, solid = ax.lines[0].get_data()
    close(u[np.isfinite(solid)][[0, -1]], np.clip(result.support, 0.01, 0.99))
    result.treated_outcome.plot(
        label="treated", ax=result.untreated_outcome.plot(label="untreated")
    )
    assert "slope of" in result.plot(deriv=1).get_ylabel() and "<img" in result._repr_html_()


def test_a_table_has_the_four_effects(result):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable([result, result.policy_effect(DATA, {"w": 1})]).make("tex")
    assert all(word in table for word in ("ATE", "LATE", "w + 1", "Flatness"))


def test_the_command_line(tmp_path, capsys):
    DATA.to_csv(file := tmp_path / "data.csv")
    command = ["marginal-treatment-effect", str(file), MODEL, "--json", "--propensity", "probit"]
    result = fit(propensity="probit")

    def printed(*flags):
        assert main([*command, *flags]) == 0
        return json.loads(capsys.readouterr().out)

    found = printed("--change", "propensity*1.1", "--wald", "ATT = ATU", "--points", "0.5")
    policy = result.policy_effect(DATA, {"propensity": lambda d: 1.1 * d.propensity})
    close(found["policy_effect"]["estimate"], policy.estimate)
    close(pd.DataFrame(found["effects"]["parameters"]).estimate, result.effects.params)
    close(found["wald"]["pvalue"], result.effects.wald("ATT = ATU").pvalue)
    close([*found["support"], found["table"][0]["estimate"]], [*result.support, *result.curve(0.5)])
    groups = printed("--by", "kind", "--among", "treated", "--out", str(tmp_path / "table.tex"))
    expected = result.average_effect(DATA, by="kind", among="treated").params
    close(pd.DataFrame(groups["table"]).estimate, expected)
    assert "LATE" in (tmp_path / "table.tex").read_text()
    assert main([*command, "--among", "treated"]) == 1
