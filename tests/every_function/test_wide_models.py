"""Models with many columns: the quicker algebra that they get equals the plain one."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from fastiv import _products
from fastiv.diagnostics import strength
from fastiv.quasi_bayes import specification as spec
from fastiv.solvers import two_stage
from tests.dense import close
from tests.judges import cases

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")


def wide(n, regressors, instruments):
    rng = np.random.default_rng(0)
    w, v = rng.normal(size=(n, instruments)), rng.normal(size=(n, regressors))
    x = w @ rng.normal(size=(instruments, regressors)) * 2 / np.sqrt(instruments) + v
    return np.sin(x).sum(axis=1) + v[:, 0] + rng.normal(size=n), x, w


@pytest.mark.parametrize("density", [(1, 1), (0.005, 1), (1, 0.005)])
def test_a_large_product_is_the_plain_one(density):
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(401, 401)) * (rng.random((401, 401)) < p) for p in density)
    close(_products.times(left, right.T), left @ right.T)


@pytest.mark.parametrize("function", [fi.linear_iv, fi.sieve_iv])
@pytest.mark.parametrize("instruments", ["w", "w + x2"])
def test_many_controls_are_partialled_out_to_the_same_effect(function, instruments, monkeypatch):
    data, model = cases(40, 20), f"y ~ C(judge) + c + [x ~ {instruments}]"
    plain = function(model, data, rng=0)
    monkeypatch.setattr(two_stage, "MANY_CONTROLS", 1)
    partialled = function(model, data, rng=0)
    close(partialled.tidy(), plain.tidy())
    close(partialled.average_derivative(data).tidy(), plain.average_derivative(data).tidy())
    with pytest.raises(fi.IdentificationError):
        function("y ~ C(judge) + [x ~ I(np.sin(judge))]", data)


@pytest.mark.parametrize("weights", [None, np.linspace(0.5, 2, 900)])
def test_the_effective_f_from_leverages_is_that_from_the_covariance(weights, monkeypatch):
    arrays = fi.Arrays(*wide(900, 3, 20), weights=weights)
    found = fi.linear_iv(arrays).effective_f
    close(fi.linear_iv(fi.Arrays(**vars(arrays) | {"cluster": np.arange(900)})).effective_f, found)
    monkeypatch.setattr(strength, "FEW_INSTRUMENTS", 20)
    close(fi.linear_iv(arrays).effective_f, found)


def test_ten_regressors_with_600_instruments():
    assert fi.linear_iv(fi.Arrays(*wide(2000, 10, 600))).effective_f.gt(0).all()


@pytest.mark.parametrize("confounding", ["generic", "any"])
def test_many_parts_are_mixed_as_few_are(confounding, monkeypatch):
    arrays, options = fi.Arrays(*wide(1500, 2, 2)), {"confounding": confounding, "rng": 0}
    full = fi.smooth_iv(arrays, **options).band()
    monkeypatch.setattr(spec, "MOST_PARTS_IN_FULL", 1)
    quick = fi.smooth_iv(arrays, **options).band()
    assert (abs(quick.estimate - full.estimate) < 0.02 * full.std_error).all()
    close(quick.std_error / full.std_error, np.ones(len(full)), 0.02)
    with fi.config(threads=1):
        assert fi.smooth_iv(arrays, **options).band().equals(quick)


def test_a_curve_with_too_many_dummies_is_refused_before_its_moments():
    data = pd.DataFrame(dict(zip("yxw", map(np.ravel, wide(8000, 1, 1)), strict=True)))
    with pytest.raises(fi.FastIVError, match=r"limit is 5,792.*absorb it"):
        fi.smooth_iv("y ~ C(g) + [x ~ w]", data.assign(g=np.arange(8000) % 4000))


@pytest.mark.slow
def test_a_curve_in_24_regressors():
    fit = fi.smooth_iv(fi.Arrays(*wide(8000, 24, 30)), rng=0)
    assert len(fit.effective_f) == 24 and np.isfinite(fit.mean_slopes.to_numpy()).all()
