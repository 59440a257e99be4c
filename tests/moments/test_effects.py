"""Absorbed effects against pyfixest, dense regressions on dummies, and published figures."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from fastiv.moments.fixed_effects import normal_equations as effects_system
from tests import dense
from tests.dense import close, same_fit
from tests.panels import SHAPES, dummies, panel, residualise, without_singletons

pytestmark = pytest.mark.filterwarnings("ignore:The absorbed effects use up")
MODEL = "y ~ c + [x ~ w + w2]"


def pyfixest_fit(data, factors, weights, cluster):
    """With no small-sample correction, and its effects solved to many digits."""
    pf = pytest.importorskip("pyfixest")
    # Its plain iteration is slow on a chain of firms, and its other solver fails on singletons.
    demeaner = pf.MapDemeaner(fixef_tol=1e-13, fixef_maxiter=10**7)
    if "^" not in factors and len(without_singletons(data, factors.split(" + "))) == len(data):
        demeaner = pf.LsmrDemeaner(fixef_atol=1e-14, fixef_btol=1e-14)
    return pf.feols(
        f"y ~ c | {factors} | x ~ w + w2",
        data,
        vcov={"CRV1": "+".join(cluster)} if cluster else "hetero",
        weights=weights,
        ssc=pf.ssc(k_adj=False, G_adj=False),
        demeaner=demeaner,
    )


@pytest.mark.filterwarnings("ignore:::pyfixest")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("factors", ["a", "a + b", "t + b + a", "a + g^t"])
@pytest.mark.parametrize(
    "weights, cluster", [(None, None), ("pop", ["a"]), (None, ["g", "h"]), ("pop", ["a", "g"])]
)
def test_slopes_and_errors_are_pyfixests(shape, factors, weights, cluster):
    data = panel(shape)
    theirs = pyfixest_fit(data, factors, weights, cluster)
    ours = fi.linear_iv(f"{MODEL} | {factors}", data, weights=weights, cluster=cluster)
    assert ours.nobs == theirs._N and list(ours.params.index) == ["x", "c"]
    np.testing.assert_allclose(ours.params, theirs.coef()[["x", "c"]], 1e-8)
    np.testing.assert_allclose(ours.std_errors, theirs.se()[["x", "c"]], 1e-8)


def dense_fit(data, factors, weights=None):
    data = without_singletons(data, factors)
    weights = None if weights is None else data[weights]
    y, x, c, w, w2 = residualise(
        data[["y", "x", "c", "w", "w2"]], dummies(data, factors), weights
    ).T
    slopes, covariance = dense.two_stage(y, np.c_[x, c], np.c_[w, w2, c], weights)
    return len(data), slopes, np.sqrt(np.diag(covariance))


def assert_dense(data, factors, weights=None, tolerance=1e-8):
    fit = fi.linear_iv(f"{MODEL} | {' + '.join(factors)}", data, weights=weights)
    rows, slopes, errors = dense_fit(data, factors, weights)
    assert fit.nobs == rows
    np.testing.assert_allclose([fit.params, fit.std_errors], [slopes, errors], tolerance)


@pytest.mark.parametrize("seed", range(25))
def test_random_factors_equal_dense_dummies(seed):
    """Sparse, disconnected, nested and collinear factors, with weights of many sizes."""
    rng, data = np.random.default_rng(seed), panel(n=400, seed=seed)
    data["a"], data["b"] = rng.integers(rng.integers(20, 90, 2), size=(400, 2)).T
    data["b"] += 100 * (data.a % rng.integers(1, 5))
    data["age"], data["coarse"] = data.t - data.a % 7, data.a // 4
    data["pop"] **= rng.integers(1, 6)
    factors = ["a", *rng.choice(["b", "t", "age", "coarse"], rng.integers(1, 5), replace=False)]
    assert_dense(data, factors, "pop" if seed % 2 else None)


def test_a_long_chain_of_firms_takes_few_steps(monkeypatch):
    """Plain conjugate gradients need about a step for each of the 1,500 firms."""
    monkeypatch.setattr(effects_system, "MOST_STEPS", 40)
    data = panel("poorly connected", 30_000)
    shifted = data.assign(y=data.y + data.b**1.5 / 100, x=data.x + np.sin(data.b / 200))
    for factors in ("a + b", "a + b + t"):
        same_fit(*(fi.linear_iv(f"{MODEL} | {factors}", own) for own in (shifted, data)), 1e-7)


def test_failure_to_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(effects_system, "MOST_STEPS", 2)
    with pytest.raises(fi.FastIVError, match="did not converge"):
        fi.linear_iv(f"{MODEL} | a + b + t", panel())


@pytest.mark.parametrize("factors", ["a", "a + b"])
@pytest.mark.parametrize("column", ["y", "x", "w", "c"])
def test_huge_effects_cost_no_digits(factors, column):
    data = panel()
    shifted = data.assign(**{column: data[column] + 1e6 * np.sin(data.a) + 1e8})
    same_fit(*(fi.linear_iv(f"{MODEL} | {factors}", own) for own in (shifted, data)), 1e-6)


def test_many_blocks_levels_and_threads():
    """Too many levels for a block's own table, in order and shuffled, against pandas' means."""
    data = panel("balanced", 96_000)
    y, x, c, w, w2 = (
        (own - own.groupby(data.a).transform("mean")).pipe(
            lambda v: v - v.groupby(data.b).transform("mean")
        )
        for own in (data.y, data.x, data.c, data.w, data.w2)
    )
    slopes, covariance = dense.two_stage(y, np.c_[x, c], np.c_[w, w2, c], cluster=data.a)
    for rows in (data, data.sample(frac=1, random_state=0)):
        fits = []
        for threads in (1, 3):
            with fi.config(threads=threads):
                fits.append(fi.linear_iv(f"{MODEL} | a + b", rows, cluster="a"))
        close(fits[0].params, slopes), close(fits[0].cov, covariance)
        assert fits[0].tidy().equals(fits[1].tidy())


def test_singletons_go_repeatedly_and_are_counted():
    """A path of 300 rows hangs on the panel, and unravels from its end."""
    data, steps = panel("balanced"), np.arange(300)
    tail = data[:300].assign(a=1000 + steps // 2, b=np.where(steps, 100 + (steps + 1) // 2, 0))
    both = pd.concat([data, tail, data[:2].assign(y=np.nan)])
    fit = fi.linear_iv(f"{MODEL} | a + b", both)
    same_fit(fit, fi.linear_iv(f"{MODEL} | a + b", data))
    assert "302 dropped (2 missing or without weight, 300 singletons)" in fit.summary()
    assert "a (100 levels), b (12 levels)" in fit.summary()
    with pytest.raises(fi.FastIVError, match="each is alone in its level of y"):
        fi.linear_iv(f"{MODEL} | y", data)


def test_singletons_and_lone_dummies_make_one_another():
    data = panel("balanced").assign(k="common")
    extra = data[:4].assign(a=[500, 500, 501, 0], k=["rare", "odd", "common", "odd"])
    with pytest.warns(fi.FastIVWarning, match="Dropped 2 rows that a dummy"):
        fit = fi.linear_iv("y ~ k + [x ~ w] | a", pd.concat([data, extra]))
    same_fit(fit, fi.linear_iv("y ~ [x ~ w] | a", data))


def test_the_degrees_of_freedom_count_connected_sets():
    data = panel("balanced").eval("b = b + 12 * (a % 3)")
    absorbed = fi.linear_iv(f"{MODEL} | a + b", data)
    with pytest.warns(fi.FastIVWarning, match="Dropped as constant"):
        written = fi.linear_iv(f"{MODEL} + C(a) + C(b)", data)
    close(absorbed.first_stage_f, written.first_stage_f)


def test_airfare_with_route_effects(real):
    model = "lpassen ~ y98 + y99 + y00 + [lfare ~ concen] | id"
    with pytest.warns(fi.FastIVWarning, match="absorbed by the effects of id: 'ldist'"):
        fit = fi.linear_iv(model.replace("~", "~ ldist +", 1), real("airfare"), cluster="id")
    assert fit.params.lfare == pytest.approx(-0.30158, abs=5e-6)
    assert fit.std_errors.lfare == pytest.approx(0.61241, abs=5e-6)
