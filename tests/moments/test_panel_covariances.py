"""Newey–West within units, and Driscoll–Kraay, against all pairs of rows and other packages."""

import numpy as np
import pyfixest as pf
import pytest
from linearmodels import PanelOLS

import fastiv as fi
from tests import dense
from tests.catalogue import numbers, run
from tests.dense import close, same_fit
from tests.panels import dated
from tests.storage import STREAMS

PANEL, DATA = ("firm", "year"), dated().assign(pop=lambda d: 1 + d["count"])
KINDS = {"robust": "NW", "driscoll-kraay": "DK"}
WITH_LAGS = ("smooth_iv", "sieve_iv", "linear_iv", "validity_test", "shape_test", "hausman_test")
KERNEL_TESTS = ("parametric_test", "no_effect_test", "exogeneity_test")
pytestmark = pytest.mark.filterwarnings("ignore:The overidentifying", "ignore:The regression")


@pytest.mark.parametrize("source", ["pandas", *STREAMS])
@pytest.mark.parametrize("cov", KINDS)
@pytest.mark.parametrize("lags", [0, 1, 5])
def test_every_pair_of_rows_has_bartletts_weight(store, cov, lags):
    fit = fi.linear_iv(
        "y ~ c + [x ~ w]", store(DATA), panel=PANEL, cov=cov, lags=lags, weights="pop"
    )
    ones, year, firm = np.ones(len(DATA)), DATA.year.to_numpy(), DATA.firm.to_numpy()
    x, z = np.c_[ones, DATA.x, DATA.c], np.c_[ones, DATA.w, DATA.c] * DATA[["pop"]].to_numpy()
    scores = (z * (DATA.y.to_numpy() - x @ fit.params)[:, None]) @ np.linalg.inv(z.T @ x).T
    weights = np.maximum(1 - np.abs(year - year[:, None]) / (lags + 1), 0)
    weights *= (firm == firm[:, None]) | (cov == "driscoll-kraay")
    close(fit.std_errors, np.sqrt(np.diag(scores.T @ weights @ scores)))


@pytest.mark.parametrize("cov", KINDS)
def test_pyfixest(cov):
    """It closes up the gaps, so here the firms only enter and leave."""
    data = dated(kept=1).assign(year=lambda d: d.year - (d.year > 2004))
    data = data[data.year.between(2000 + data.firm % 3, 2010 - data.firm % 4)]
    fit = fi.linear_iv("y ~ c + [x ~ w] | firm", data, panel=PANEL, cov=cov, lags=2)
    other = pf.feols("y ~ c | firm | x ~ w", data, ssc=pf.ssc(k_adj=False, G_adj=False))
    other.vcov(KINDS[cov], {"lag": 2, "time_id": "year", "panel_id": "firm"})
    close(fit.std_errors, other.se()[fit.params.index])


def test_linearmodels_with_its_default_lags():
    data = dated(20, 120).assign(year=lambda d: d.year - (d.year > 2004)).set_index(list(PANEL))
    fit = fi.linear_iv("y ~ x + c | firm", data, panel=PANEL, cov="driscoll-kraay")
    options = {"debiased": False, "auto_df": False, "count_effects": False}
    other = PanelOLS(data.y, data[["x", "c"]], entity_effects=True).fit(
        cov_type="kernel", **options
    )
    close(fit.std_errors, other.std_errors)
    assert "Driscoll–Kraay (Bartlett, 4 lags; 119 periods)" in fit.summary()


def test_all_the_lags_of_a_series_in_many_blocks():
    data = dated(1, 90_000, kept=1).sort_values("year").assign(year=np.arange(89_999))
    data[["y", "x"]] = data[["y", "x"]].diff()
    plain = fi.linear_iv("y ~ x", data, lags=7)
    shuffled = data.sample(frac=1, random_state=0)
    for cov in KINDS:
        same_fit(fi.linear_iv("y ~ x", shuffled, panel=(None, "year"), lags=7, cov=cov), plain)


@pytest.mark.parametrize("name", [*WITH_LAGS, *KERNEL_TESTS])
def test_no_result_depends_on_the_rows_order_and_lags_matter(name):
    model, options = "y ~ c + [x ~ w] | firm", {"panel": PANEL, "lags": 3}
    found = [numbers(run(name, data, model, **options)) for data in (DATA, DATA[::-1])]
    close(*found, 1e-6)
    assert not np.allclose(found[0], numbers(run(name, DATA, model)), rtol=1e-3, atol=0)


def test_the_pairs_bootstrap_resamples_stretches_of_one_unit():
    options = {"bootstrap": "pairs", "lags": 11, "draws": 99, "panel": PANEL}
    by_lags = run("sieve_iv", DATA, **options)
    close(numbers(by_lags), numbers(run("sieve_iv", DATA[::-1], **options)), 1e-6)


@pytest.mark.parametrize("cov", KINDS)
def test_an_average_has_the_fits_kind_of_error(cov):
    fit = fi.linear_iv("y ~ x + x:c", DATA, panel=PANEL, cov=cov, lags=2)
    x = np.c_[np.ones(len(DATA)), DATA.x, DATA.x * DATA.c]
    of_theta = (x * fit.residuals(DATA)[:, None]) @ np.linalg.inv(x.T @ x)
    of_mean = fit.params["x:c"] * (DATA.c - DATA.c.mean()).to_numpy() / len(DATA)
    scores, year, firm = (
        of_theta @ [0, 1, DATA.c.mean()] + of_mean,
        *DATA[["year", "firm"]].T.values,
    )
    weights = np.maximum(1 - np.abs(year - year[:, None]) / 3, 0)
    weights *= (firm == firm[:, None]) | (cov == "driscoll-kraay")
    found = fit.average_derivative(DATA, wrt="x", rows="sampled")
    dense.close(found.std_error, np.sqrt(scores @ weights @ scores))


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "needs panel="),
        ({"panel": PANEL, "cluster": "firm"}, "takes no cluster"),
        ({"panel": PANEL, "lags": 12}, "fewer than the 12 periods"),
    ],
)
def test_what_driscoll_kraay_refuses(options, message):
    with pytest.raises(fi.FastIVError, match=message):
        fi.linear_iv("y ~ x", DATA, cov="driscoll-kraay", **options)
