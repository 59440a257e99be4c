"""What it costs to get the data in: text files, and interactions of categories."""

import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import fastiv as fi

from .timing import in_turns, line, within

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
