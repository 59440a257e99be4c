"""What it costs to get the data in: text files, Parquet, and interactions of categories."""

import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import fastiv as fi

from .timing import in_turns, line, python, within

DIALECTS = {"CSV": {}, "CSV with semicolons and decimal commas": {"sep": ";", "decimal": ","}}


def text_files():
    data = fi.simulate.benchmark(500_000, rng=0).data
    with tempfile.TemporaryDirectory() as folder:
        for name, dialect in DIALECTS.items():
            data.to_csv(path := Path(folder, "table.csv"), index=False, **dialect)
            times = in_turns(partial(fi.read_table, path), partial(pd.read_csv, path, **dialect), 9)
            within(f"read_table, 500,000 rows of {name}", "pandas.read_csv", times, 3)


def crossed_categories():
    if "FASTIV_DATA" not in os.environ:
        return line("Skipped: FASTIV_DATA does not name the folder of real data.")
    data = pd.read_csv(Path(os.environ["FASTIV_DATA"], "angrist_krueger.csv.gz"))
    data["cell"] = data.qob + 4 * data.yob
    for estimator in (fi.linear_iv, fi.sieve_iv, fi.smooth_iv, fi.kernel_iv):
        crossed, single = (
            partial(estimator, f"lwage ~ C(yob) + [education ~ {cells}]", data)
            for cells in ("C(qob):C(yob)", "C(cell)")
        )
        job = f"{estimator.__name__}, Angrist and Krueger's `C(qob):C(yob)`"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The instruments are weak")
            times = in_turns(crossed, single, 9)
        within(job, "the cells as one column", times, 2)


# The cap is set before any import, as `ulimit -d` would set it.
STREAMED = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, ({cap}, {cap}))
import pyarrow.dataset as ds, fastiv as fi
from bench.timing import seconds
folder = {folder!r}
print(seconds(lambda: {job}, 2))
"""
STREAMED_FITS = (
    ("smooth_iv", "smooth_iv", "", 4),
    ("sieve_iv, 4 × 16 segments", "sieve_iv", "basis=fi.BSpline(3, 4)", 3),
    ("sieve_iv, size from the data", "sieve_iv", "", 3),
)


def parquet():
    def timed(job, cap):
        return float(python(STREAMED.format(folder=folder, job=job, cap=cap)))

    with tempfile.TemporaryDirectory() as folder:
        for k in range(20):
            fi.simulate.benchmark(5 * 10**6, rng=k).data.to_parquet(f"{folder}/{k:02}.parquet")
        for label, name, options, reads in STREAMED_FITS:
            fit = f"fi.{name}('y ~ [x ~ w]', folder, {options}).band()"
            read = f"[sum(map(len, ds.dataset(folder).to_batches())) for _ in range({reads})]"
            turns = [(timed(fit, 1 << 30), timed(read, 1 << 40)) for _ in range(2)]
            times = [min(own) for own in zip(*turns, strict=True)]
            job = f"{label}, 100 million rows of Parquet under a 1 GB cap"
            within(job, f"pyarrow reading them {reads} times", times, 1.5)
