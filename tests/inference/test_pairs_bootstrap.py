import tracemalloc

import numpy as np
import pytest

import fastiv as fi
from fastiv.inference.bootstrap.resamples import Counts
from tests import dense
from tests.conftest import make_rich
from tests.dense import close


def all_counts(units, draws, rng):
    counts = Counts.draw(units, int(np.random.default_rng(rng).integers(1 << 63)), slice(0, draws))
    return np.hstack([counts.of(b) for b in range(len(counts.batches))]).astype(float)


@pytest.mark.parametrize(
    ("n", "segments", "controls"),
    [(600, 2, False), (900, 5, False), (600, 5, True), (9000, 2, True)],
)
@pytest.mark.parametrize("options", [{}, {"cluster": "group"}, {"lags": 4}])
def test_equals_a_dense_refit_of_each_resample(n, segments, controls, options):
    data, points = make_rich(n), np.linspace(-2, 2, 7)
    weights, y = data["pop"].to_numpy(), data.y.to_numpy()
    psi, linear = dense.spline(data.x, 3, 2), dense.controls(data, weights)[:, : 3 * controls]
    regressors, instruments = (
        np.hstack([psi(data.x), linear]),
        np.hstack([dense.spline(data.w, 3, segments)(data.w), linear]),
    )
    unit = (
        data.group.factorize(sort=True)[0]
        if "cluster" in options
        else np.arange(n) // (options.get("lags", 0) + 1)
    )
    if not options:  # the counts go to the rows in the order of their cells
        cells = [
            np.minimum((v - v.min()) / np.ptp(v) * k // 1, k - 1)
            for v, k in ((data.x, 2), (data.w, segments))
        ]
        unit = np.argsort(
            np.lexsort([cells[0], *[data.kind.factorize(sort=True)[0]] * controls, cells[1]])
        )
    matrix, rows = (
        dense.influence(regressors, instruments, weights),
        np.pad(psi(points), ((0, 0), (0, 3 * controls))),
    )
    shifts, ratios = [], []
    for counts in all_counts(unit.max() + 1, 25, 3):
        shifts.append(rows @ matrix @ ((counts[unit] - 1) * (y - regressors @ (matrix @ y))))
        picked = np.repeat(np.arange(len(counts)), counts.astype(int))
        own = dense.influence(regressors, instruments, weights * counts[unit])
        scores = own * (y - regressors @ (own @ y)) / np.maximum(counts[unit], 1)
        by_unit = np.array([np.bincount(unit, score) for score in scores])[:, picked]
        ratios.append(shifts[-1] / dense.errors(rows, np.cov(by_unit, bias=True) * len(picked)))
    bases = {"basis": fi.BSpline(3, 2), "instrument_basis": fi.BSpline(3, segments)}
    fit = fi.sieve_iv(
        f"y ~ {'c + kind +' * controls} [x ~ w]",
        data,
        bootstrap="pairs",
        weights="pop",
        draws=25,
        rng=3,
        **bases,
        **options,
    )
    close(fit.bootstrap_curves(points) - fit.curve(points), shifts, 1e-9)
    for uniform, sizes in ((True, np.abs(ratios).max(axis=1)), (False, np.abs(ratios))):
        band = fit.band(points, uniform=uniform)
        close(band.upper - band.estimate, np.quantile(sizes, 0.95, axis=0) * band.std_error, 1e-9)


def test_counts_are_multinomial():
    counts = all_counts(20_001, 200, 0)
    assert (counts.sum(axis=1) == 20_001).all()
    close(
        np.bincount(counts.astype(int).ravel())[:4] / counts.size,
        np.exp(-1) / np.array([1, 1, 2, 6]),
        0.005,
    )
    assert abs(counts.mean(axis=0).std() * 200**0.5 - 1) < 0.03
    assert np.abs(np.corrcoef(counts) - np.eye(200)).max() < 0.04


def test_threads_change_nothing_and_memory_is_not_rows_times_draws():
    data, bands = fi.simulate.benchmark(200_000, rng=0).data, []
    fi.sieve_iv("y ~ [x ~ w]", data.head(200), bootstrap="pairs", basis=fi.Legendre(2), draws=5)
    for threads in (1, 2):
        tracemalloc.start()
        with fi.config(threads=threads):
            bands.append(
                fi.sieve_iv(
                    "y ~ [x ~ w]", data, bootstrap="pairs", basis=fi.Legendre(3), rng=0
                ).band()
            )
        assert tracemalloc.get_traced_memory()[1] < 200_000 * 999 / 4
        tracemalloc.stop()
    assert bands[0].equals(bands[1])


def test_singular_resamples_are_counted(rich):
    rich["x"] = np.where(np.arange(len(rich)) == 0, 2, rich.x > 0)
    with pytest.warns(fi.FastIVWarning, match=r"\d+ of 200 resamples are singular"):
        fit = fi.sieve_iv("y ~ [x ~ x]", rich, bootstrap="pairs", draws=200, rng=0)
    assert 50 < 200 - len(fit.bootstrap_curves([0])) < 100  # a row is missed with chance 1/e
