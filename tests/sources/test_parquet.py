"""A Parquet column is of one kind, whether it is streamed or loaded."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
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


def parent_folder(folder):
    (folder := folder / "step=9").mkdir()
    DATA.to_parquet(folder / "table.parquet")
    return folder / "table.parquet", DATA


def partitions_by_polars(folder):
    pl.from_pandas(DATA).write_parquet(folder / "step=9", partition_by=["town", "k"])
    return folder / "step=9", DATA.sort_values(["town", "k"], kind="stable")


def partitions_with_gaps_and_odd_names(folder):
    data = DATA.assign(g=DATA.g.map({"a": "R&D/2", "b": "b"}), step=DATA.step - 2)
    pq.write_to_dataset(pa.Table.from_pandas(data), folder, ["step", "g"])
    return folder, data.sort_values(["step", "g"], kind="stable")


def numbered_parts(folder):
    for k in range(20):
        DATA[20 * k :][:20].to_parquet(folder / f"part.{k}.parquet")
    (folder / "_SUCCESS").touch()
    return folder, DATA


def stored_index(folder):
    DATA.set_index(["g", "step"]).to_parquet(folder / "table.parquet")
    return folder, DATA


def described_index(folder):
    data = DATA.drop(columns="c").set_axis(pd.RangeIndex(5, 805, 2, name="c"))
    for k in range(2):
        data[200 * k :][:200].to_parquet(folder / f"{k}.parquet", row_group_size=70)
    return folder, data.reset_index()


def conflicting_orders(folder):
    for k, order in enumerate(("cba", "abc")):
        part = DATA[200 * k :][:200].astype({"g": pd.CategoricalDtype(list(order))})
        part.to_parquet(folder / f"{k}.parquet")
    return folder, DATA


def one_order(folder):
    data = DATA.astype({"g": pd.CategoricalDtype(list("cab"))})
    data.to_parquet(folder / "table.parquet", row_group_size=150)
    return folder, data


def no_order(folder):
    pl.from_pandas(DATA).cast({"g": pl.Categorical}).reverse().write_parquet(folder / "t.parquet")
    return folder, DATA[::-1]


def changing_schemas(folder):
    parts = [DATA[:100].drop(columns="c"), DATA[100:200].assign(g=None), DATA[200:]]
    parts[0] = parts[0].astype({"step": "int8", "g": "category"})
    parts[2] = parts[2].assign(step=parts[2].step + 0.5)
    pq.ParquetWriter(folder / "0.parquet", pa.schema({"y": pa.float64()})).close()
    for k, part in enumerate(parts):
        part.to_parquet(folder / f"{k + 1}.parquet", index=False)
    return folder, pd.concat([part.astype({"g": object}) for part in parts])


@READERS
@pytest.mark.filterwarnings("ignore:lags=3 takes the rows")
@pytest.mark.parametrize(
    "write",
    [
        parent_folder,
        partitions_by_polars,
        partitions_with_gaps_and_odd_names,
        numbered_parts,
        stored_index,
        described_index,
        conflicting_orders,
        one_order,
        no_order,
        changing_schemas,
    ],
)
def test_a_path_has_one_meaning(tmp_path, read, write):
    """With lags, the standard errors also depend on the rows' order."""
    path, meant = write(tmp_path)
    fits = [fi.linear_iv("y ~ step + c + g + [x ~ w]", d, lags=3) for d in (read(path), meant)]
    same_fit(*fits)
    assert list(fits[0].params.index) == list(fits[1].params.index)


@READERS
@pytest.mark.parametrize("model", ["y ~ [x ~ w]", "y ~ g + center(c) + [x ~ w] | town"])
def test_no_rows_no_files_and_stray_files(tmp_path, read, model):
    with pytest.raises(fi.FastIVError, match="holds no files"):
        fi.linear_iv(model, read(tmp_path))
    pq.ParquetWriter(tmp_path / "empty.parquet", pa.Table.from_pandas(DATA).schema).close()
    with pytest.raises(fi.FastIVError, match=r"[Nn]o rows"):
        fi.linear_iv(model, read(tmp_path))
    (tmp_path / "notes.txt").write_text("some notes")
    with pytest.raises(fi.FastIVError, match=r"notes.txt' is not Parquet"):
        fi.linear_iv(model, read(tmp_path))
