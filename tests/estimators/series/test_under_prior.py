"""The estimators whose defaults have smooth_iv's bases and prior."""

import numpy as np
import pytest
from scipy import stats

import fastiv as fi
from tests.catalogue import base, formula, numbers
from tests.dense import close
from tests.storage import STREAMS

DEFAULTS = {
    "local_sieve_iv": {"given": "z", "at": 0.1, "bandwidth": 2.0},
    "control_function": {},
    "quantile_iv": {"quantile": 0.3},
    "single_index_iv": {},
    "transformation_iv": {},
}
every = pytest.mark.parametrize("name", DEFAULTS)
pytestmark = pytest.mark.filterwarnings("ignore:The overidentifying restrictions")


def sample(name):
    return (
        base(name, 800)
        .eval("y = y + x2 / 2")
        .assign(g=np.arange(800) // 5, pop=1 + np.arange(800) % 3)
    )


def fit(name, data, two=False, **options):
    sides = ("x + x2", "w + w2") if two or name == "single_index_iv" else ()
    model = formula(name, "c +", *sides)
    return getattr(fi, name)(model, data, rng=0, **DEFAULTS[name], **options)


@every
@pytest.mark.parametrize("two", [False, True])
def test_the_reported_bases_ask_for_the_same_fit(name, two):
    first = fit(name, sample(name), two)
    again = fit(name, sample(name), two, basis=first.basis, instrument_basis=first.instrument_basis)
    close(numbers(again), numbers(first))


@every
def test_units_and_the_order_of_rows_do_not_matter(name):
    data, design = sample(name), {"cluster": "g", "weights": "pop"}
    first = fit(name, data, **design)
    moved = data.eval("w = 1e4 - 30 * w").eval("c = c / 7 + 0").sample(frac=1, random_state=0)
    other = fit(name, moved, **design)
    close(other.band().estimate, first.band().estimate, 1e-4)
    close(other.band().std_error, first.band().std_error, 1e-4)


@pytest.mark.parametrize("name", [name for name in DEFAULTS if name != "single_index_iv"])
@pytest.mark.parametrize("source", STREAMS)
def test_a_stream_gives_the_fit_in_memory(name, store):
    data = sample(name)
    close(numbers(fit(name, store(data), cluster="g")), numbers(fit(name, data, cluster="g")), 1e-6)


def test_an_index_of_one_regressor_is_the_smooth_curve():
    data = sample("")
    index, plain = (f("y ~ c + [x ~ w]", data, rng=0) for f in (fi.single_index_iv, fi.smooth_iv))
    close(numbers(index)[:200], numbers(plain)[:200], 1e-7)


def test_a_transformation_is_the_smooth_curve_of_the_normalised_model():
    data = sample("").eval("y = sinh((x + c / 2 + z / 4) / 2)")
    normalised = fi.smooth_iv("x ~ c + [y ~ w]", data, confounding="any")
    found = fi.transformation_iv("y ~ c + [x ~ w]", data)
    close(found.params.c, -normalised.params.c, 1e-7)
    close(found.std_errors.c, normalised.std_errors.c, 1e-7)
    close(found.residuals(data), -normalised.residuals(data), 1e-7)


@every
@pytest.mark.filterwarnings("ignore:The variance of x")  # as it does after this transformation
def test_a_reported_basis_follows_a_transformed_regressor(name):
    basis, data = fit(name, sample(name)).basis, sample(name).eval("x = 100 * sinh(x / 2)")
    close(numbers(fit(name, data, basis=basis)), numbers(fit(name, data)))


def test_reported_bases_serve_a_model_with_other_names():
    data, model = sample(""), "y ~ [I(2 * x) + x2 ~ w + I(w2 + 1)]"
    first = fit("quantile_iv", data, two=True)
    bases = {"basis": first.basis, "instrument_basis": first.instrument_basis}
    close(
        fi.quantile_iv(model, data, **bases).curve([[0, 0]]),
        fi.quantile_iv(model, data).curve([[0, 0]]),
    )


def test_a_reported_basis_gives_its_degree():
    first = fit("quantile_iv", sample(""))
    other = fit("quantile_iv", sample(""), basis=first.instrument_basis)
    assert (first.basis.degree, other.basis.degree) == (3, 2)
    assert other.effective_parameters is not None


def test_the_null_of_linearity_says_whether_it_rules_out_an_interaction():
    model, data = "y ~ [x + z ~ w + z]", sample("")
    additive = fi.smooth_iv(model, data, combine="additive")
    assert additive.linearity.null == "g is linear in x and z"
    assert fi.smooth_iv(model, data).linearity.null == "g is linear in x and z, with no interaction"


@every
def test_the_summary_is_written_from_the_diagnostics(name):
    found = fit(name, sample(name))
    summary = found.summary()
    assert 1.5 < found.effective_parameters < 15
    assert f"Effective parameters  {found.effective_parameters:.1f}" in summary
    for test in (found.overidentification, found.linearity):
        if name == "control_function":  # its second stage is a regression
            assert test is None
            continue
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, test.df))
        assert f"J = {test.statistic:.1f} on {test.df:.1f} degrees of freedom" in summary


@every
def test_a_given_basis_has_no_prior_and_none_of_its_diagnostics(name):
    found = fit(name, sample(name), basis=fi.BSpline(3, 1))
    assert found.effective_parameters is found.overidentification is found.linearity is None


def test_the_linearity_test_of_a_discrete_instrument_is_nearly_hansens_j():
    """Its weights are shrunk, and come from the curve's residuals."""
    data = base("", 20_000).assign(w=lambda d: np.digitize(d.w, [-1, -0.3, 0.3, 1]))
    data = data.assign(y=data.x + data.z * (1 + data.w / 4))
    hansen = fi.linear_iv("y ~ [x ~ C(w)]", data, method="gmm").overidentification
    found = fi.smooth_iv("y ~ [x ~ C(w)]", data).linearity
    assert (found.statistic, found.df) == pytest.approx((hansen.statistic, hansen.df), rel=0.03)
