"""pytest bench: timings to compare between commits, with --benchmark-compare."""

import pytest

import fastiv as fi

from .main_job import main_job, sample
from .smooth_job import with_band


@pytest.mark.parametrize("n", [1655, 100_000, 10_000_000])
@pytest.mark.parametrize("segments", [0, 4])
def test_main_job(benchmark, n, segments):
    assert len(benchmark(main_job, sample(n), segments)[0]) == 100


@pytest.mark.parametrize("n", [1655, 100_000, 10_000_000])
def test_smooth_iv(benchmark, n):
    assert len(benchmark(with_band, fi.smooth_iv, sample(n))) == 100


@pytest.mark.parametrize(
    "name",
    ["linear_iv", "oliva", "kernel_iv", "quantile_iv", "control_function", "parametric_test"],
)
def test_other_methods(benchmark, name):
    assert benchmark(getattr(fi, name), fi.Arrays(*sample(100_000))).nobs == 100_000
