"""`smooth_iv` with hundreds of instruments, which give way to their leave-out fit."""

import numpy as np
import pytest

import fastiv as fi
from fastiv.inference.many_instruments import leave_out, leverage
from tests.dense import close
from tests.judges import cases, leave_out_instrument
from tests.panels import dummies

DATA, MODEL = cases(110, 8, strength=1.5), "y ~ c + [x ~ C(judge)]"
pytestmark = pytest.mark.filterwarnings("ignore:The overidentifying")


def test_without_the_pairs_it_is_a_fit_on_the_instrument_by_hand(monkeypatch):
    monkeypatch.setattr(leave_out.LeaveOut, "with_pairs", lambda self, sample, pilot, own: own)
    controls, x = np.c_[np.ones(len(DATA)), DATA.c], DATA[["x"]].to_numpy()
    z = leave_out_instrument(x, dummies(DATA, ["judge"]), controls, np.ones(len(x)), DATA.day)
    expected = fi.smooth_iv("y ~ c + [x ~ z]", DATA.assign(z=z), cluster="day", rng=0)
    close(fi.smooth_iv(MODEL, DATA, cluster="day", rng=0).band(), expected.band(), 1e-6)


def test_the_fit_answers_as_any_other(tmp_path):
    fit = fi.smooth_iv(MODEL + " | kind", DATA, weights="pop", rng=0)
    assert "C(judge); the fit on 109 functions" in " ".join(fit.summary().split())
    slope = fit.average_derivative(DATA)
    assert abs(slope.estimate - 1) < 3 * slope.std_error < 0.25
    assert np.isfinite(fit.residuals(DATA.drop(columns="judge"))).all()
    DATA.to_parquet(tmp_path / "d.parquet", row_group_size=200)
    streamed = fi.smooth_iv(MODEL + " | kind", tmp_path / "d.parquet", weights="pop", rng=0)
    close(streamed.band(), fit.band(), 1e-6)


def test_numeric_instruments_and_groups():
    rng = np.random.default_rng(0)
    w, (v, e), group = rng.normal(size=(4000, 120)), rng.normal(size=(2, 4000)), np.arange(4000) % 2
    x = w.mean(axis=1) * 12 + v
    arrays = fi.Arrays(x * (1 + group) + v + e, np.c_[x, group], np.c_[w, group])
    fit = fi.smooth_iv(arrays, rng=0)
    slopes = fit.average_derivative(arrays, "x1", by="x2")
    assert (abs(slopes.params - [1, 2]) < 3 * slopes.std_errors).all()
    assert slopes.std_errors.max() < 0.1


@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
def test_every_instrument_stays_if_asked_or_if_no_row_can_be_left_out(monkeypatch):
    model = MODEL + " | kind + month"
    kept = fi.smooth_iv(model, DATA, reduce_instruments=False, rng=0)
    assert "Not reduced" in kept.summary()
    for options in ({"lags": 2}, {"cluster": ["day", "court"]}):
        assert "Not reduced" in fi.smooth_iv(MODEL, DATA, **options).summary()
    monkeypatch.setattr(leverage, "MAX_COLUMNS", 3)
    assert fi.smooth_iv(model, DATA, rng=0).band().equals(kept.band())
