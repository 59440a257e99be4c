import numpy as np
import pytest

from bench.studies.models import _error, _slope


@pytest.mark.parametrize("name", ["single_index", "transformation"])
def test_intervals_for_the_slope_cover(name):
    assert np.mean([_slope(name, {}, seed)[2] for seed in range(40)]) >= 0.85


@pytest.mark.parametrize(
    "name",
    ["location_scale", "single_index", "transformation", "additive", "markov", "panel", "duration"],
)
@pytest.mark.filterwarnings("ignore:No smooth curve fits")  # said of the naive fits
def test_errors_fall_where_ignoring_endogeneity_stays_biased(name):
    small, large = (
        np.median([_error(name, n, False, seed) for seed in range(3)]) for n in (2000, 60_000)
    )
    assert large < small and _error(name, 60_000, True, 0) > 2 * large
