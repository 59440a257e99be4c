import numpy as np
import pytest

import fastiv as fi
from fastiv.formulas.reading import read_sample
from fastiv.rows.quantiles import exact_quantiles, near_quantiles, quantiles, rough_quantiles

LEVELS = np.array([0.002, 0.1, 0.5, 0.975])
MAPS = {
    "normal": lambda z: z,
    "far from zero": lambda z: 1e9 + z,
    "ties": np.round,
    "a mass at zero": lambda z: np.maximum(z - 1, 0),
    "an outlier": lambda z: np.r_[1e9, z[1:]],
}


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("n", [500, 200_000])
def test_rough_quantiles_ignore_weights_and_are_within_a_cell(name, n):
    z, y = np.random.default_rng(0).normal(size=(2, n))
    x = MAPS[name](z)
    sample = read_sample(fi.Arrays(y, x, y + z, weights=np.exp(z)), None, None, None)
    found = rough_quantiles(sample, {"x": LEVELS})["x"]
    low, high = (np.quantile(x, LEVELS + step / n) for step in (-1, 1))
    cell = 0 if n == 500 or name == "an outlier" else np.ptp(x) / 32_000
    assert ((low - cell <= found) & (found <= high + cell)).all()


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("n", [500, 200_000])
def test_several_columns_quantiles_are_those_of_the_repeated_rows(name, n):
    rng = np.random.default_rng(1)
    (z, w), counts = rng.normal(size=(2, n)), rng.integers(1, 4, size=n)
    columns = {"x": MAPS[name](z), "w": w}
    sample = read_sample(fi.Arrays(z + w, *columns.values(), weights=counts), None)
    levels = {"x": LEVELS, "w": LEVELS[1:]}
    exact, near = exact_quantiles(sample, levels), near_quantiles(sample, levels)
    for key, values in columns.items():
        wanted = np.quantile(np.repeat(values, counts), levels[key])
        np.testing.assert_allclose(exact[key], wanted, rtol=1e-14, atol=1e-12)
        np.testing.assert_allclose(near[key], wanted, rtol=0, atol=1e-3)


def test_a_new_column_needs_only_a_span_around_its_quantiles():
    y, x, w = np.random.default_rng(2).standard_cauchy(size=(3, 100_000))
    sample = read_sample(fi.Arrays(y, x, w), None)
    extended = sample.mapped(lambda block: block.with_columns({"sum": block["x"] + block["w"]}))
    found = quantiles(extended, "sum", LEVELS, span=(-7, 1))
    np.testing.assert_allclose(found, np.quantile(x + w, LEVELS), rtol=1e-13)
