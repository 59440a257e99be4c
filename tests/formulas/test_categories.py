"""Categories and their interactions: dummies, cells, slopes and contrasts."""

import inspect

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS

import fastiv as fi
from tests import catalogue
from tests.dense import close, same_fit, same_slope
from tests.storage import SOURCES, base


def treated(n=900):
    data = base(n).assign(k=lambda d: np.digitize(d.w, [-1, -0.3, 0.3, 1]))
    return data.assign(t=np.digitize(data.x, [-0.6, 0.6]), h=np.where(data.z > 0, "up", "down"))


@pytest.mark.parametrize("source", SOURCES)
def test_without_a_constant_the_first_level_stays(store):
    model, data = "y ~ 0 + [C(t) ~ C(k)]", treated()
    fit, expected = fi.linear_iv(model, store(data)), IV2SLS.from_formula(model, data).fit()
    assert list(fit.params.index) == ["C(t)[0]", "C(t)[1]", "C(t)[2]"]
    close(fit.params, expected.params)
    close(fit.std_errors, expected.std_errors)


@pytest.mark.parametrize("constant", ["0", "1"])
@pytest.mark.parametrize(
    "controls",
    [
        "C(g)",
        "C(g) + C(h)",
        "C(g):C(h)",
        "C(g) * C(h)",
        "C(g) * c",
        "C(g):c",
        "c + C(g):C(h):c",
        "C(g) + C(g):C(h)",
        "C(g, contr.sum) * C(h)",
        "C(g, contr.poly):c + c",
        "C(g, contr.helmert)",
        "C(g, contr.treatment('c'))",
        "C(g):poly(c, 2)",
        "bs(c, df=4):C(h)",
    ],
)
def test_controls_have_the_labels_and_values_of_linearmodels(constant, controls):
    model, data = f"y ~ {constant} + {controls} + [x ~ w]", treated()
    fit, expected = fi.linear_iv(model, data), IV2SLS.from_formula(model, data).fit()
    assert sorted(fit.params.index) == sorted(expected.params.index)
    close(fit.params[expected.params.index], expected.params)
    close(fit.std_errors[expected.params.index], expected.std_errors)


BY_HAND = {
    "C(g):c": "I(c * (1 - g)) + I(c * g)",
    "C(g, contr.sum)": "I(1 - 2 * g)",
    "C(g):poly(c, 2, raw=True)": "I(c * (1 - g)) + I(c * g) + I(c**2 * (1 - g)) + I(c**2 * g)",
}
KERNEL_TESTS = ("parametric_test", "no_effect_test", "exogeneity_test")


def with_controls(name, controls, **options):
    data = catalogue.base(name, 300).assign(g=np.arange(300) % 2, town=np.arange(300) // 3)
    return catalogue.run(name, data, catalogue.formula(name, f"{controls} +"), **options), data


@pytest.mark.parametrize(
    "name", [n for n in catalogue.ALL if not n.endswith("r_bounds") and n not in KERNEL_TESTS]
)
@pytest.mark.parametrize("controls", BY_HAND)
def test_slopes_and_contrasts_in_every_function(name, controls):
    has_clusters = "cluster" in inspect.signature(getattr(fi, name)).parameters
    options = {"cluster": "town"} if has_clusters and "poly" in controls else {}
    coded, dense = (with_controls(name, c, **options)[0] for c in (controls, BY_HAND[controls]))
    close(catalogue.numbers(coded), catalogue.numbers(dense), 1e-6)


@pytest.mark.parametrize("name", KERNEL_TESTS)
def test_kernel_tests_condition_on_the_variables_behind_a_term(name):
    pairs = [("C(g, contr.sum)", "C(g)"), ("C(g, contr.sum) * c", "C(g) * c")]
    if name != "parametric_test":  # whose null model has the slopes
        pairs.append(("C(g):c", "g + c"))
    for pair in pairs:
        close(*(catalogue.numbers(with_controls(name, controls)[0]) for controls in pair), 1e-6)


@pytest.mark.parametrize("options", [{}, {"cluster": "town"}])
@pytest.mark.parametrize("controls", BY_HAND)
def test_slopes_and_contrasts_in_resamples_and_functionals(controls, options):
    # Rows are resampled in the order of their cells, so both models must have the same ones.
    found, cells = [], "" if "contr" in controls else "C(g) +"
    for terms in (controls, BY_HAND[controls]):
        fit, data = with_controls("sieve_iv", cells + terms, bootstrap="pairs", draws=50, **options)
        slope = fit.average_derivative(data)
        reported = np.sort(catalogue.numbers(fit))  # the controls come in another order
        found.append([*reported, *catalogue.numbers(slope), *fit.predict(data)])
    close(*found, 1e-6)


@pytest.mark.parametrize("name", [n for n in catalogue.ALL if n != "manski_pepper_bounds"])
@pytest.mark.filterwarnings("ignore:No function h")
@pytest.mark.filterwarnings("ignore:The overidentifying restrictions")  # b is made from x
def test_crossed_instruments_are_their_cells(name):
    data = catalogue.base(name, 600)
    data = data.assign(a=pd.qcut(data.w.rank(), 4, labels=False, duplicates="drop"))
    data = data.assign(b=1 * (data.x + data.z > data.x.mean()), z=data.c)
    data["cell"] = data.a + 4 * data.b
    crossed, single = (
        catalogue.run(name, data, catalogue.formula(name, instruments=instruments))
        for instruments in ("C(a):C(b)", "C(cell)")
    )
    close(catalogue.numbers(crossed), catalogue.numbers(single), 1e-7)


@pytest.mark.parametrize("name", ["linear_iv", "smooth_iv", "sieve_iv", "kernel_iv"])
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_angrist_and_krueger(data_folder, name):
    data = pd.read_csv(data_folder / "angrist_krueger.csv.gz")[::8]
    data["cell"] = data.qob + 4 * data.yob
    options = {} if name == "linear_iv" else {"rng": 0}
    crossed, single = (
        getattr(fi, name)(f"lwage ~ C(yob) + [education ~ {cells}]", data, **options)
        for cells in ("C(qob):C(yob)", "C(cell)")
    )
    close(catalogue.numbers(crossed), catalogue.numbers(single), 1e-7)


def test_cells_without_rows_have_no_dummy():
    data = treated().query("not (g == 'b' and h == 'up')")
    crossed = fi.linear_iv("y ~ g * h + [x ~ w]", data)
    same_slope(crossed, fi.linear_iv("y ~ cell + [x ~ w]", data.assign(cell=data.g + data.h)))


@pytest.mark.parametrize("options", [{"cluster": "town"}, {"lags": 3}])
@pytest.mark.filterwarnings("ignore:lags=. takes the rows")
def test_curves_by_category_with_dependent_rows(options):
    data = treated().assign(town=np.arange(900) // 10, up=lambda d: 1 * (d.z > 0))
    data = data.eval("a = c * up").eval("b = c**2 * up").eval("d = c - a").eval("e = c**2 - b")
    coded = fi.linear_iv("y ~ poly(c, 2, raw=True):C(h) + [x ~ w]", data, **options)
    same_fit(coded, fi.linear_iv("y ~ a + b + d + e + [x ~ w]", data, **options))


@pytest.mark.parametrize("constant", ["0", "1"])
def test_a_dose_that_is_zero_in_one_period_has_no_slope_there(constant):
    data = treated().assign(dose=lambda d: (d.c + 0.3) * (d.g != "a"))
    data = data.assign(b=data.dose * (data.g == "b"), later=data.dose * (data.g == "c"))
    with pytest.warns(fi.FastIVWarning, match=r"Dropped as constant.*'dose:C\(g\)\[a\]'"):
        coded = fi.linear_iv(f"y ~ {constant} + dose:C(g) + [x ~ w]", data)
    same_fit(coded, fi.linear_iv(f"y ~ {constant} + b + later + [x ~ w]", data))
