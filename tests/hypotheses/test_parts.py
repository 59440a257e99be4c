"""`parametric_test` with controls and effects: what it smooths over, and which part fails."""

import numpy as np
import pytest

import fastiv as fi
from tests.dense import close
from tests.panels import panel

DATA = panel("balanced").eval("age = 40 + 10 * c").eval("y = y - sin(x) + x")
NOISE = np.random.default_rng(1).normal(size=len(DATA)) / 2


@pytest.mark.parametrize("function", [fi.parametric_test, fi.no_effect_test, fi.exogeneity_test])
@pytest.mark.parametrize(
    "controls, variables",
    [
        ("age + I(age**2)", {"age"}),
        ("bs(age, df=4)", {"age"}),
        ("I(age**2) + I(age**3)", {"age"}),
        ("age * w2", {"age", "w2"}),
        ("log(age**2)", {"log(age ** 2)"}),
    ],
)
def test_the_terms_of_one_variable_are_smoothed_over_once(function, controls, variables):
    assert set(function(f"y ~ {controls} + [x ~ w]", DATA[:400]).bandwidth) == {
        "x",
        "w",
        *variables,
    }


@pytest.mark.parametrize("effects", ["", "| a + b"])
@pytest.mark.parametrize("controls", ["linear", "nonparametric"])
def test_the_part_that_fails_is_named(effects, controls):
    def parts(outcome):
        data, model = DATA.assign(y=outcome + NOISE), f"y ~ age + I(age**2) + [x ~ w] {effects}"
        test = fi.parametric_test(model, data, controls=controls)
        assert "With smooth functions of age" in test.summary()
        return test.parts

    bent = parts(DATA.x + DATA.x**2 / 3)
    assert bent["curve"] < 1e-4
    if controls == "nonparametric":  # a linear control's form shows only through the instruments
        cube = parts(DATA.x + DATA.c**3 / 2)
        assert cube["controls"] < 1e-4 and cube["curve"] > 0.01


def test_a_model_that_holds_has_no_parts():
    assert fi.parametric_test("y ~ c + [x ~ w] | a + b + t", DATA).parts is None


@pytest.mark.parametrize("function", [fi.parametric_test, fi.no_effect_test, fi.exogeneity_test])
def test_no_effect_changes_a_test_that_absorbs_it(function):
    moved = DATA.eval("y = y + 50 * sin(a) - b**2")
    found = [function("y ~ c + [x ~ w] | a + b", data) for data in (DATA, moved)]
    close(*([own.statistic, own.pvalue] for own in found), 1e-6)


@pytest.mark.parametrize(
    "null, start",
    [(lambda x, z, t: t[0] + t[1] * x, [0, 1]), (lambda x, z, t: t[0] * x, [1])],
    ids=["with a constant", "without"],
)
def test_a_given_line_beside_effects_is_the_polynomial(null, start):
    model, data = "y ~ [x ~ w] | a + b", DATA.eval("y = y + 5")
    given = fi.parametric_test(model, data, null=null, start=start)
    close(given.pvalue, fi.parametric_test(model, data).pvalue, 1e-5)
