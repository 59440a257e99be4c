"""Every other method against its plain counterpart, and how time and memory grow."""

import compileall
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np

import fastiv as fi
from fastiv.smoothing.kernel_functions import KERNELS
from fastiv.smoothing.pair_sums import PairSums
from fastiv.smoothing.product_kernel import Product

from . import baselines
from .main_job import FOUR, engel, sample
from .timing import faster, in_turns, line, seconds, show, within


def arrays(n):
    return fi.Arrays(*sample(n))


def memory(job, function, target):
    tracemalloc.start()
    time, peak = seconds(function), tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    line(
        job,
        "memory beyond the input",
        show(time),
        "",
        f"{peak:,.0f} MB",
        f"≤ {target:,}" + " (missed)" * (peak > target) if target else "",
    )


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def pairs():
    y, x, w = sample(100_000)
    ours = partial(
        fi.sieve_iv, fi.Arrays(y, x, w), basis=FOUR, instrument_basis=FOUR, bootstrap="pairs"
    )
    bases = [baselines.design(values, 3, 4).toarray() for values in (x, w)]
    times = in_turns(ours, lambda: list(baselines.pairs_loop(y, *bases, 999)), 5)
    faster("Pairs bootstrap, n = 100,000, J = K = 7", "a NumPy loop", times, 25)
    memory("sieve_iv, n = 10 million", partial(fi.sieve_iv, arrays(10**7)), 100)


def oliva():
    for n, factor in ((1000, 1), (10**6, 4)):
        columns, sizes = sample(n), [(3 * factor, 9 * factor), (3 * factor, 12 * factor)]
        theirs = partial(
            baselines.oliva, *columns, sizes, np.logspace(-4, -1, 25) * (1000 / n) ** 0.75
        )
        ours = partial(fi.oliva, fi.Arrays(*columns))
        assert np.isclose(ours().params["x"], theirs()[0][1], 1e-6)
        (within if n == 1000 else faster)(
            f"oliva, n = {n:,}", "dense NumPy", in_turns(ours, theirs, 20), 2 if n == 1000 else 20
        )
    memory("oliva, n = 10 million", partial(fi.oliva, arrays(10**7)), 100)


def kernels():
    columns, fixed = sample(5000), {"method": "tikhonov", "alpha": 0.005, "bandwidth": 0.06}
    times = in_turns(
        partial(fi.kernel_iv, fi.Arrays(*columns), **fixed),
        partial(baselines.tikhonov, *columns, 0.06, 0.005),
        5,
    )
    faster("kernel_iv, fixed tuning, n = 5,000", "a dense solve", times, 100)
    small, big = arrays(10**5), arrays(10**6)
    within(
        "kernel_iv, fixed tuning, n = 1 million",
        "n = 100,000",
        in_turns(*(partial(fi.kernel_iv, a, **fixed) for a in (big, small)), 5),
        12,
    )
    within(
        "kernel_iv, defaults, n = 1 million",
        "sieve_iv",
        in_turns(partial(fi.kernel_iv, big), partial(fi.sieve_iv, big), 5),
        20,
    )
    memory("kernel_iv, n = 1 million", partial(fi.kernel_iv, big), 300)
    design = fi.simulate.partially_linear(100_000, rng=0)
    memory(
        "partially_linear_iv, n = 100,000",
        partial(fi.partially_linear_iv, design.formula, design.data, linear="x"),
        300,
    )
    points, values = np.split(np.random.default_rng(0).normal(size=(20_000, 5)), [3], axis=1)
    sums = PairSums(
        Product(KERNELS["gaussian"], dict.fromkeys("abc", 1.0)),
        dict(zip("abc", points.T, strict=True)),
    )
    times = in_turns(
        partial(sums.at_rows, values, [(0, 0, 0)]),
        partial(baselines.sums_over_others, points.copy(), values.copy()),
    )
    faster("U-statistic sums, n = 20,000", "chunked NumPy", times, 10)


def tests():
    columns = sample(10_000)
    times = in_turns(
        partial(fi.parametric_test, fi.Arrays(*columns), bandwidth=0.05),
        partial(baselines.parametric_statistic, *columns, 0.05),
        5,
    )
    faster("parametric_test, given bandwidth, n = 10,000", "dense NumPy", times, 30)
    for name, n in (
        ("parametric_test", 10**6),
        ("exogeneity_test", 10**6),
        ("no_effect_test", 200_000),
        ("validity_test", 10**6),
    ):
        formula = "y ~ z + [x ~ w]" if n < 10**6 else "y ~ [x ~ w]"
        calls = (
            partial(getattr(fi, name), formula, fi.simulate.varying(rows, rng=0).data)
            for rows in (n, n // 10)
        )
        within(
            f"{name}{' with z' * (n < 10**6)}, n = {n:,}",
            "a tenth of the rows",
            in_turns(*calls, 2),
            15,
        )
    big = arrays(10**6)
    times = in_turns(partial(fi.shape_test, big, shape="concave"), partial(fi.smooth_iv, big), 5)
    within("shape_test, n = 1 million", "smooth_iv", times, 3)


def bounds():
    label, columns = engel()
    options = {"violation": 0.02, "curvature": 2, "value_range": (0, 1)}
    if label != "Engel data":
        columns[0] = 0.5 + 0.05 * columns[0]
    times = in_turns(
        partial(fi.misspecification_bounds, fi.Arrays(*columns), **options),
        partial(baselines.envelopes, *columns, 0.02, 2),
        5,
    )
    faster(f"One panel of bounds, {label}", "a linprog loop", times, 8)


def quantile():
    big = fi.Arrays(*fi.simulate.location_scale(10**6, rng=0).data.to_numpy().T)
    times = in_turns(
        partial(fi.quantile_iv, big, basis=FOUR), partial(fi.sieve_iv, big, basis=FOUR), 5
    )
    within("quantile_iv, n = 1 million", "sieve_iv of the same size", times, 50)


def importing():
    compileall.compile_dir(fi.__path__[0], quiet=1)  # as an install does
    times = in_turns(
        partial(python, "import fastiv"), partial(python, "import pandas, scipy.linalg"), 7, 20
    )
    within("import fastiv", "import pandas, scipy.linalg", times, 1.3)


STREAMED = """
import os, resource, time
os.environ["MIMALLOC_ARENA_RESERVE"] = "64MiB"  # or pyarrow reserves the whole cap, unused
import pyarrow.dataset as ds, fastiv as fi

def timed(function, cap):
    resource.setrlimit(resource.RLIMIT_DATA, (cap, resource.RLIM_INFINITY))
    start = time.perf_counter()
    function()
    return time.perf_counter() - start

fit = lambda: fi.sieve_iv("y ~ [x ~ w]", {folder!r}, basis=fi.BSpline(3, {segments})).band()
read = lambda: [sum(b.num_rows for b in ds.dataset({folder!r}).to_batches()) for _ in range(3)]
print(*(min(timed(f, cap) for _ in range(2)) for f, cap in ((fit, 1 << 30), (read, 1 << 40))))
"""


def parquet():
    with tempfile.TemporaryDirectory() as folder:
        for k in range(20):
            data = fi.simulate.benchmark(5 * 10**6, rng=k).data
            data.to_parquet(f"{folder}/{k:02}.parquet")
        for segments, label in ((4, "4 × 16 segments"), (None, "Size from the data")):
            times = python(STREAMED.format(folder=folder, segments=segments)).split()
            job = f"{label}, 100 million rows of Parquet under a 1 GB cap"
            within(job, "pyarrow reading them three times", [*map(float, times)], 1.5)
