"""pytest bench: timings to compare between commits, with --benchmark-compare."""

import pytest

import fastiv as fi

from .main_job import main_job, sample


@pytest.mark.parametrize("n", [1655, 100_000, 10_000_000])
@pytest.mark.parametrize("name", ["smooth_iv", "sieve_iv"])
def test_main_job(benchmark, n, name):
    assert len(benchmark(main_job, sample(n), getattr(fi, name))[0]) == 100


@pytest.mark.parametrize(
    "name",
    ["linear_iv", "oliva", "kernel_iv", "quantile_iv", "control_function", "parametric_test"],
)
def test_other_methods(benchmark, name):
    assert benchmark(getattr(fi, name), fi.Arrays(*sample(100_000))).nobs == 100_000
