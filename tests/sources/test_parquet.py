"""A Parquet column is of one kind, whether it is streamed or loaded."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from fastiv.cli import main
from tests.dense import same_fit
from tests.storage import base

DATA = base(400).assign(step=np.arange(400) % 4, town=np.arange(400) % 50)
MODEL = "y ~ t + [x ~ w]"
READERS = pytest.mark.parametrize("read", [str, fi.read_table])


@READERS
@pytest.mark.parametrize(
    "column",
    [DATA.step.astype("category"), pd.period_range("2000Q1", periods=4, freq="Q")[DATA.step]],
)
def test_labels_that_are_stored_as_whole_numbers(tmp_path, read, column):
    data = DATA.assign(t=column)
    data.to_parquet(path := tmp_path / "table.parquet", row_group_size=150)
    fit, expected = fi.linear_iv(MODEL, read(path)), fi.linear_iv(MODEL, data)
    assert len(fit.params) == 5
    pd.testing.assert_series_equal(fit.params, expected.params)


@READERS
def test_numbers_in_the_names_of_folders_stay_numbers(tmp_path, read):
    DATA.assign(t=DATA.step).to_parquet(tmp_path, partition_cols=["t"])
    same_fit(fi.linear_iv(MODEL, read(tmp_path)), fi.linear_iv("y ~ step + [x ~ w]", DATA))


@pytest.mark.parametrize("kinds", [(int, str), (str, int)])
def test_ids_as_numbers_in_one_file_and_text_in_another(tmp_path, kinds):
    parts = [DATA[200 * k :][:200].astype({"town": kind}) for k, kind in enumerate(kinds)]
    for k, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{k}.parquet")
    same_fit(*(fi.linear_iv("y ~ [x ~ w]", rows, cluster="town") for rows in (tmp_path, DATA)))
    frame = dd.from_map(lambda k: parts[k], range(2), meta=parts[0], enforce_metadata=False)
    if kinds[0] is int:  # otherwise Dask makes text of both
        with pytest.raises(fi.FastIVError, match="numbers in some pieces"):
            fi.linear_iv("y ~ [x ~ w]", frame, cluster="town")


def test_the_command_finds_a_column_that_was_saved_as_the_index(tmp_path, capsys):
    DATA.set_index("town").to_parquet(path := tmp_path / "table.parquet")
    assert main(["linear-iv", str(path), "y ~ lag(c) + [x ~ w]", "--cluster", "town"]) == 0
    assert "50 clusters" in capsys.readouterr().out
