import numpy as np
import pytest

import fastiv as fi
from fastiv.formulas.reading import read_sample
from fastiv.rows.column_statistics import rough_quantiles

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
