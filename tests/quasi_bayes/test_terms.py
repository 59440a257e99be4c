"""Terms that no default states, on functions that need them."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from fastiv.formulas.reading import read_sample
from fastiv.inference.series_posterior.conditions import rich_conditions
from fastiv.inference.series_posterior.fitting import measure
from fastiv.inference.series_posterior.rich_axes import polynomial_axis
from fastiv.quasi_bayes.terms import (
    FreeCells,
    FreeLevels,
    Interaction,
    VaryingCoefficient,
    design_of,
    main_effect,
)
from fastiv.rows.blocks import Block


def error(fit, data, truth):
    """The standard deviation of the fit's error at the rows."""
    design = design_of(fit.terms)
    rows = Block({name: data[name].to_numpy() for name in design.variables})
    return np.std(design.dot(rows, fit.coefficients) - truth)


@pytest.mark.parametrize("is_binary", [False, True])
def test_a_varying_coefficient_finds_a_slope_that_changes_with_another_variable(is_binary):
    w, z, v, e = np.random.default_rng(0).uniform(-2, 2, (4, 20_000))
    x, z = w + v / 2, 1.0 * (z > 0) if is_binary else z
    truth = z**2 / 2 + np.sin(2 * z) * x
    data = pd.DataFrame({"y": truth + v / 2 + e / 2, "x": x, "z": z, "w": w})
    sample = read_sample("y ~ [x + z ~ w + z]", data, None, None)
    default = rich_conditions(sample)
    level = default.terms[1]
    line = polynomial_axis(sample, "x", 1)
    slope = FreeCells((level.axis, line)) if is_binary else VaryingCoefficient(level.axis, (line,))

    fit = measure(sample, default._replace(terms=(FreeLevels(line), level, slope))).fit()
    assert error(fit, data, truth) < 0.04
    assert [term.columns for term in fit.terms] == [("x",), ("z",), ("z", "x")]
    parameters = fit.estimate.effective_parameters
    assert parameters["x"] + parameters["z × x"] > parameters["z"]


@pytest.mark.parametrize(("order", "least", "most"), [(2, 1, 2), (3, 0, 0.1)])
def test_a_product_of_three_variables_needs_an_interaction_of_three(order, least, most):
    a, b, c, e = np.random.default_rng(0).uniform(-2, 2, (4, 5000))
    data = pd.DataFrame({"y": a * b * c + e / 2, "a": a, "b": b, "c": c})
    sample = read_sample("y ~ [a + b + c ~ a + b + c]", data, None, None)
    axes = tuple(polynomial_axis(sample, name, 3) for name in "abc")
    terms = (*map(main_effect, axes), *map(Interaction, combinations(axes, order)))
    conditions = rich_conditions(sample)._replace(terms=terms, instruments=design_of(terms))
    assert least < error(measure(sample, conditions).fit(), data, a * b * c) < most
