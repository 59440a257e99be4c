"""fastiv inside a host program, with its own processes, threads and signals."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl

import fastiv as fi
from fastiv import _config
from fastiv import _pool as pool


def work(_=None):
    data = fi.simulate.benchmark(80_000, rng=0).data
    fit = fi.sieve_iv("y ~ [x ~ w]", data, bootstrap="pairs", draws=20, rng=0)
    return fit.band().to_numpy(), sum(
        thread.name.startswith("fastiv") for thread in threading.enumerate()
    )


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    )


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
@pytest.mark.slow
def test_process_pools_after_a_fit_in_the_parent(method, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with fi.config(threads=2):
        expected = work()[0]
    with multiprocessing.get_context(method).Pool(2) as children:
        found = children.map_async(work, range(2)).get(200)
    assert all((band == expected).all() and not threads for band, threads in found)


@pytest.mark.slow
def test_threads_and_joblib():
    expected, before = work()[0], threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(3) as threads:
        found = list(threads.map(work, range(3)))
    found += joblib.Parallel(2)(joblib.delayed(work)() for _ in range(2))
    assert all((band == expected).all() for band, _ in found)
    assert threadpoolctl.threadpool_info() == before


def test_importing_and_a_first_fit_load_nothing_heavy():
    code = (
        "import sys, fastiv as fi; fi.sieve_iv('y ~ [x ~ w]', "
        "fi.simulate.benchmark(99).data).band();"
        "print(*{'numba', 'matplotlib', 'highspy', 'dask'} & set(sys.modules))"
    )
    assert not python(code).stdout.strip()


@pytest.mark.slow
def test_numba_kernels_work_without_a_cache_folder():
    code = (
        "import numba.core.caching as caching; caching.CacheImpl._locator_classes = [];"
        "import numpy as np; from fastiv_ext.resampling import draw_counts;"
        "counts = np.empty((1, 3), np.uint8);"
        "draw_counts(np.ones(1, np.uint64), np.array([7]), counts); print(counts.sum())"
    )
    assert python(code).stdout.strip() == "7"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_stops_a_bootstrap_that_shows_progress():
    code = (
        "import signal, fastiv as fi; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "data = fi.simulate.benchmark(10**6).data\n"
        "with fi.config(progress=True): fi.sieve_iv('y ~ [x ~ w]', data, bootstrap='pairs', "
        "draws=10**5, basis=fi.BSpline(3, 4))"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as child:
        try:
            assert b"fastiv:" in child.stderr.read(8)  # the bar
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_threads_follow_the_environment(monkeypatch):
    def threads():
        return set(pool.map_over(lambda _: threading.get_ident(), range(50)))

    monkeypatch.setitem(os.environ, "OMP_NUM_THREADS", "1")
    assert threads() == {threading.get_ident()}
    with fi.config(threads=2):
        assert threading.get_ident() not in threads()
        assert np.array_equal(list(pool.map_over(abs, range(50))), range(50))


class Tee:
    def write(self, text): ...
    def flush(self): ...


@pytest.mark.parametrize("stream", [Tee(), None])
@pytest.mark.parametrize("progress", [None, True])
def test_any_error_stream(stream, progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    with fi.config(progress=progress):
        assert fi.linear_iv("y ~ [x ~ w]", fi.simulate.benchmark(80_000, rng=0).data).nobs == 80_000


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one():
    code = """
import threading, fastiv as fi
data = fi.simulate.benchmark(100_000, rng=0).data
def fit():
    threading.main_thread().join()
    with fi.config(threads=2):
        print(fi.smooth_iv("y ~ [x ~ w]", data).nobs)
threading.Thread(target=fit).start()
"""
    assert python(code).stdout.strip() == "100000"


@pytest.mark.parametrize(
    "groups, files, cpus",
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "400000 100000"}, 1),
        ("3:cpu,cpuacct:/docker/1", {"cpu,cpuacct/cpu.cfs_quota_us": "300000"}, 3),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, None),
        ("", {}, None),
    ],
)
def test_a_containers_quota_of_processors(groups, files, cpus, tmp_path):
    files = files | {"cpu,cpuacct/cpu.cfs_period_us": "100000"}
    paths = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **paths}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _config.cpu_quota(tmp_path) == cpus


def test_the_quota_limits_the_threads(monkeypatch):
    monkeypatch.setattr(_config, "cpu_quota", lambda: 1)
    assert _config.thread_count() == 1
