"""duration_iv on start–stop rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import fastiv as fi
from bench.studies.running import covers, rmse
from fastiv.estimators.series._hazard.equations import Equations
from fastiv.estimators.series._hazard.fitting import fit_hazard
from fastiv.estimators.series._hazard.histories import Histories
from fastiv.formulas.reading import read_curve
from tests import durations
from tests.dense import close
from tests.durations import MODEL, START_STOP, draw_changing, held_clock

POINTS = np.linspace(0.1, 0.9, 9)


def fitted(data, model=MODEL, **options):
    return fi.duration_iv(model, data, **{"hazard": 0.5, "rng": 0, **START_STOP, **options})


def integrated_hazard(fit, x, start, stop):
    """The fit's own hazard at a fixed x, integrated step by step."""
    edges = np.clip(fit.log_hazard._domain.variable("time").rug, start, stop)
    middles = np.clip(
        (edges[1:] + edges[:-1]) / 2, None, fit.log_hazard._domain.variable("time").high
    )
    rates = np.exp(fit.log_hazard.curve({"x": np.full(len(middles), x), "time": middles}))
    return rates @ np.diff(edges)


@pytest.mark.parametrize("kind", ["censored", "repeated"])
def test_the_moments_are_equation_5_8_integrated_over_the_levels(kind):
    data = draw_changing(kind, 150, 0)
    sample = read_curve(MODEL, data, None, "id", None, extra=("ended", "begin"))
    fit = fit_hazard(Histories.of(sample, **START_STOP))
    instruments = np.column_stack([np.ones(150), data.groupby("id").w.first()])
    equations = Equations(fit.clock, np.full(150, 0.6), instruments, np.array([4, 4]), np.eye(4))
    values, jacobian = equations.at(fit.coefficients)

    result, ends = fitted(data), data.groupby("id").last()
    steps = [integrated_hazard(result, row.x, row.begin, row.time) for row in data.itertuples()]
    data["clock"] = pd.Series(steps).groupby(data.id).cumsum()
    events = data[data.ended & (data.time <= fit.clock.histories.follow_up)]
    levels = events.clock if kind == "repeated" else 1 - np.exp(-events.clock)

    def followed(time):
        cuts = ends.time[~ends.ended & (ends.time < time)]
        return np.prod([1 - 1 / (ends.time >= cut).sum() for cut in cuts])

    counts, expected = 1 / events.time.map(followed), []
    for frequency in np.pi * np.arange(1, 5):
        # ∫ (the count by the level r, less r) ω sin ωs ds, with r = 0.6 s.
        weight = lambda s, w=frequency: w * np.sin(w * s)  # noqa: E731
        shares = [quad(weight, min(level / 0.6, 1), 1)[0] for level in levels]
        errors = np.bincount(events.id, counts * shares, 150)
        expected += list(
            (errors - quad(lambda s, f=weight: 0.6 * s * f(s), 0, 1)[0]) @ instruments / 150
        )
    close(values, expected, 1e-7)
    direction = 1e-6 * np.cos(np.arange(len(fit.coefficients)))
    moved = [equations.at(fit.coefficients + sign * direction)[0] for sign in (1, -1)]
    close(jacobian @ direction, (moved[0] - moved[1]) / 2, 1e-5)


def test_the_curve_is_where_the_hazard_integrates_to_the_level():
    fits = fitted(draw_changing("uncensored", 3000, 0), hazard=[0.3, 0.9])
    for level, fit in fits.items():
        found = [integrated_hazard(fit, x, 0, fit.curve([x])[0]) for x in POINTS]
        close(found, np.full(9, level), 0.003)


def test_it_removes_the_confounding_and_finds_a_controls_hazard_ratio():
    data, truth = draw_changing("censored", 20_000, 0, control=0.5), held_clock("", POINTS, 0.5)
    fit, naive = (fitted(data, f"time ~ c + [x ~ {name}]") for name in ("w", "x"))
    assert covers(fit.band(POINTS), truth).all()
    assert not covers(naive.band(POINTS), truth).all()
    assert rmse(fit.curve(POINTS), truth) < rmse(naive.curve(POINTS), truth) / 2
    assert abs(fit.log_hazard.params["c"] - 0.5) < 3 * fit.log_hazard.std_errors["c"]


def test_fixed_regressors_give_about_the_usual_curve():
    data, options = durations.draw("censored", 20_000, 0)
    usual = fi.duration_iv(MODEL, data, hazard=0.5, **options).curve(POINTS)
    close(fitted(data.assign(begin=0.0, id=data.index)).curve(POINTS), usual, 0.08)


def test_the_rows_order_and_the_clocks_origin_and_unit_do_not_matter():
    data = draw_changing("censored", 1000, 0)
    moved = data.eval("begin = 7 + 12 * begin\ntime = 7 + 12 * time").sample(frac=1, random_state=0)
    first, second = fitted(data).band(POINTS), fitted(moved).band(POINTS)
    close(second.estimate, 7 + 12 * first.estimate, 1e-5)
    close(second.std_error, 12 * first.std_error, 1e-5)


def test_weights_clusters_and_several_regressors_work():
    data = draw_changing("uncensored", 6000, 0).eval("pop = 1 + id % 3\ntown = id // 4\nb = id % 2")
    fit = fitted(data, "time ~ [x + b ~ w + b]", weights="pop", cluster="town")
    close(fit.curve({"x": POINTS}), held_clock("", POINTS, 0.5), 0.15)
    assert "town (1,500 clusters)" in fit.summary()
    assert len(fit.log_hazard.plot()) == 3


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(index=d.index[d.begin == 0][:3]), {}, "leave no gaps"),
        (lambda d: d.assign(time=d.begin), {}, "must be later"),
        (lambda d: d.assign(pop=1 + d.begin), {"weights": "pop"}, "the same in all"),
        (lambda d: d[d.id < 30], {}, "at least 50 events"),
        (lambda d: d.assign(w=d.w * d.begin), {}, "do not differ in w as they start"),
        (lambda d: d.assign(c=d.c * d.begin), {"model": "time ~ c + [x ~ w]"}, "differ in c"),
        (lambda d: d, {"unit": None}, "also give unit"),
        (lambda d: d, {"penalty": 1.0}, "Leave out penalty"),
        (lambda d: d, {"hazard": 3}, "follow-up ends"),
    ],
)
def test_what_cannot_be_fitted_is_refused(change, options, message):
    with pytest.raises(fi.FastIVError, match=message):
        fitted(change(draw_changing("cut off", 400, 0)), **options)


def test_whole_periods_are_warned_of_and_spreading_the_events_mends_them():
    exact = draw_changing("cut off", 20_000, 0)
    coarse = exact.assign(time=exact.begin + durations.PERIOD)
    with pytest.warns(fi.FastIVWarning) as caught:
        biased = fitted(coarse, hazard=0.3).curve(POINTS)
    assert any("different times" in str(own.message) for own in caught)
    shortening = durations.PERIOD * coarse.ended * np.random.default_rng(0).random(len(coarse))
    spread = fitted(coarse.assign(time=coarse.time - shortening), hazard=0.3).curve(POINTS)
    reference = fitted(exact, hazard=0.3).curve(POINTS)
    assert rmse(spread, reference) < rmse(biased, reference) / 2
