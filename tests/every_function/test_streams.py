"""Parquet, Arrow datasets and Dask give the numbers of a frame in memory."""

import os
import signal
import traceback
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import pytest
from dask.distributed import Client, LocalCluster

import fastiv as fi
from fastiv.sources.streams import ArrowStream
from tests.catalogue import ALL, OPTIONS, TREATMENT, base, formula, numbers, run
from tests.dense import close
from tests.tiers import slow

IN_MEMORY = (
    "kernel_iv",
    "partially_linear_iv",
    "single_index_iv",
    "parametric_test",
    "no_effect_test",
    "exogeneity_test",
)
CUTS = [0, 0, 3, 400, 400, 1100, 1500]


def awkward(name):
    """Levels and missing values that only some pieces hold, and clusters that span them."""
    data = base(name, 1500).sort_values("w" if name == TREATMENT else "x", ignore_index=True)
    data = data.assign(pop=np.arange(1500) % 3 + 1.0, g=[f"g{k % 97}" for k in range(1500)])
    data["kind"] = np.where(
        data.index > 1200, np.where(data.z > 0, "a", "late"), np.where(data.z > 0, "b", "c")
    ).tolist()
    data.loc[data.index % 5 == 0, "kind"] = "b"
    data.loc[:2, "y"] = data.loc[700, "c"] = np.nan
    data.loc[800, "kind"] = data.loc[900, "g"] = None
    return data


def pieces(data):
    return [data.iloc[a:b] for a, b in pairwise(CUTS)]


@pytest.fixture(params=["file", "folder", "dataset", "dask"])
def stream(request, tmp_path):
    def make(data):
        if request.param == "dask":
            return dd.from_delayed(
                [dask.delayed(piece) for piece in pieces(data)], meta=data.head(0)
            )
        if request.param == "file":
            data.to_parquet(tmp_path / "all.parquet", row_group_size=211)
            return str(tmp_path / "all.parquet")
        for k, piece in enumerate(pieces(data)[1:]):
            piece.to_parquet(tmp_path / f"{k}.parquet")
        return tmp_path if request.param == "folder" else ds.dataset(tmp_path)

    return make


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    "stream", ["folder", slow("file"), slow("dataset"), slow("dask")], indirect=True
)
def test_every_function_agrees_or_refuses(name, stream):
    data, model = (
        awkward(name),
        formula(name, "" if name.endswith("r_bounds") else "kind + center(c) +"),
    )
    if name in IN_MEMORY:
        with pytest.raises(fi.FastIVError, match=f"{name} needs the rows in memory"):
            run(name, stream(data), model)
        return
    streamed, loaded = (
        run(name, rows, model, weights="pop", cluster="g") for rows in (stream(data), data)
    )
    close(numbers(streamed), numbers(loaded), 1e-9)
    assert streamed._facts()[:2] == loaded._facts()[:2]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("y ~ [x ~ w]", {}),
        ("y ~ [x ~ w]", {"lags": 5, "basis": fi.BSpline(transform="rank")}),
        (
            "y ~ scale(c) * kind + poly(z, 3) + standardize(center(w2) ** 2) + [np.exp(x / 4) ~ w]",
            {"basis": fi.BSpline(3, 2)},
        ),
    ],
)
def test_chosen_sizes_transforms_and_functionals(stream, model, options):
    data = awkward("")
    rows = stream(data)
    streamed, loaded = (fi.sieve_iv(model, source, rng=0, **options) for source in (rows, data))
    close(numbers(streamed), numbers(loaded), 1e-9)
    close(
        streamed.average_derivative(rows).conf_int(),
        loaded.average_derivative(data).conf_int(),
        1e-9,
    )
    close(streamed.predict(data.tail(5)), loaded.predict(data.tail(5)), 1e-9)


@pytest.mark.parametrize(
    "term", ["lag(c)", "I(c - c.mean())", "I(x > np.median(x))", "bs(c, df=5)", "C(c.rank())"]
)
def test_terms_that_need_other_rows_are_refused(stream, term):
    with pytest.raises(fi.FastIVError, match=r"in memory|Store it as a column"):
        fi.sieve_iv(f"y ~ {term} + [x ~ w]", stream(awkward("")))


def test_filtered_and_hive_partitioned_datasets(tmp_path):
    data = awkward("").dropna()
    data.to_parquet(tmp_path / "hive", partition_cols=["kind"])
    filtered = ds.dataset(tmp_path / "hive", partitioning="hive").filter(ds.field("z") > -1)
    for rows, frame in ((tmp_path / "hive", data), (filtered, data[data.z > -1])):
        close(
            numbers(fi.linear_iv("y ~ kind + [x ~ w]", rows)),
            numbers(fi.linear_iv("y ~ kind + [x ~ w]", frame)),
        )


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_answer(tmp_path):
    data, marker = awkward(""), tmp_path / "killed"

    def load(piece, k):
        calls = tmp_path / f"calls{k}"
        with calls.open("a") as log:
            log.write(".")
        if k == 5 and len(calls.read_text()) == 4:  # in the middle of the fit
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return piece

    frame = dd.from_delayed(
        [dask.delayed(load)(piece, k) for k, piece in enumerate(pieces(data))],
        meta=pd.DataFrame(data.head(0)),
    )
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(processes=True, **options) as cluster, Client(cluster):
        fit = fi.sieve_iv("y ~ kind + [x ~ w]", frame, cluster="g", rng=0)
    assert marker.exists()
    close(numbers(fit), numbers(fi.sieve_iv("y ~ kind + [x ~ w]", data, cluster="g", rng=0)), 1e-9)


@pytest.fixture
def reads(monkeypatch):
    """For each reading of a Parquet file, the functions that were running."""
    found, reduce = [], ArrowStream.reduce

    def counted(*given):
        found.append({frame.f_code.co_qualname for frame, _ in traceback.walk_stack(None)})
        return reduce(*given)

    monkeypatch.setattr(ArrowStream, "reduce", counted)
    return found


@pytest.mark.parametrize("name, passes", [("linear_iv", 3), ("smooth_iv", 4), ("oliva", 5)])
def test_the_instruments_strength_takes_no_pass_of_its_own(name, passes, tmp_path, reads):
    base(name, 2000).to_parquet(file := tmp_path / "rows.parquet")
    assert run(name, file).effective_f.x > 100 and len(reads) == passes


@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
@pytest.mark.parametrize("name", [name for name in ALL if name not in IN_MEMORY])
@pytest.mark.slow
def test_the_defaults_read_eight_times_at_most_and_labels_once_more(name, tmp_path, reads):
    """With enough rows that quantiles come from histograms."""
    data = base(name, 40_000).assign(g=np.arange(40_000) % 500, h=np.arange(40_000) % 701)
    data = data.assign(kind=np.where(data.x2 > 0, "a", "b"), pop=1 + data.c**2)
    data.to_parquet(file := tmp_path / "rows.parquet", row_group_size=15_000)
    tuning = ("basis", "bandwidth")
    needed = {key: value for key, value in OPTIONS.get(name, {}).items() if key not in tuning}
    takes_more = not name.endswith("_bounds")
    instruments = "w + w2" if takes_more else "w"

    def passes(controls, **options):
        reads.clear()
        model = formula(name, controls if takes_more else "", instruments=instruments)
        streamed = getattr(fi, name)(model, file, **needed, **options)
        close(numbers(streamed), numbers(getattr(fi, name)(model, data, **needed, **options)), 1e-7)
        solvers = ("QuantileProblem.solve", "maximum")  # whose steps depend on the data
        return sum(not any(own in running for own in solvers) for running in reads)

    plain = passes("c +", weights="pop")
    # The reduced form is six fits here: for x and for y, a curve and each instrument's bins.
    assert 3 <= plain <= (6 * 5 if name == "reduced_form" else 8)
    clustered_mean_fit = name in ("quantile_iv", "duration_iv")
    assert passes("c + kind +", weights="pop", cluster="g") <= plain + 1 + clustered_mean_fit


def test_all_labels_are_found_in_one_pass(tmp_path, reads):
    data = base("", 4000).assign(firm=np.arange(4000) % 50, year=np.arange(4000) % 7)
    data.assign(kind=np.where(data.z > 0, "a", "b")).to_parquet(file := tmp_path / "rows.parquet")
    fi.smooth_iv("y ~ kind + [x ~ w] | firm + year", file, cluster="firm")
    assert len(reads) == 7
