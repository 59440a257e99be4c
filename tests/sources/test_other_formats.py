"""R, SPSS, SAS and Feather files, told by their first bytes. R wrote those in files/."""

import csv
import gzip
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fastiv as fi
from fastiv.cli import main
from tests.storage import base

FILES, DATA = Path(__file__).with_name("files"), base(50)
R_FILES = ("survey.rds", "survey-text.rds", "survey.rda")
OTHERS = ("survey.sav", "survey.zsav", "survey.xpt", "survey.sas7bdat.gz")


def values(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("name", [*R_FILES, *OTHERS])
def test_values_and_every_kind_of_missing_one(name, tmp_path):
    (misnamed := tmp_path / "table.csv").write_bytes((FILES / name).read_bytes())
    table = fi.read_table(misnamed)
    assert values(table.y) == [1.5, None, None, 4] and values(table.n) == [1, None, 3, 4]
    assert values(table.town) == ["a", None, "b", "Zürich"]
    assert values(table.day.dt.year) == [2001, None, 1950, 2020]
    if "answer" in table:
        assert values(table.answer) == [1, 2, None, None]
        assert table.attrs["value_labels"]["answer"] == {1: "yes", 2: "no"}


@pytest.mark.parametrize("name", R_FILES)
def test_the_classes_of_r(name):
    table = fi.read_table(FILES / name)
    assert values(table.kind) == ["lo", "hi", None, "lo"] and not table.kind.cat.ordered
    assert list(table.kind.cat.categories) == ["lo", "mid", "hi"]
    assert table["rank"].cat.ordered and table["rank"].max() == "a"
    assert values(table.ok) == [True, None, False, True]
    assert table.moment[0] == pd.Timestamp("2001-03-31 12:30", tz="Europe/Paris")
    assert values(table.spell / pd.Timedelta("1D")) == [1, 2, None, 0.5]
    assert values(table.id[:3]) == [2**53 + 1, None, 1]
    assert values(table.scaled) == [-1, -1, 1, 1] and "nested" not in table


def test_a_workspace_with_a_function_and_a_matrix():
    with pytest.raises(fi.FastIVError, match="the tables d, grid; choose"):
        fi.read_table(FILES / "workspace.RData")
    grid = fi.read_table(FILES / "workspace.RData", sheet="grid")
    assert grid.to_dict("list") == {"a": [1, 2], "b": [3, 4]}
    assert fi.read_table(FILES / "latin.rds", encoding="latin-1").town[0] == "Zürich"


def test_the_patents_as_they_were_published(data_folder):
    table = fi.read_table(data_folder / "raw" / "fhl.rda")
    prepared = fi.read_table(data_folder / "patents.csv.gz")
    shared = [name for name in prepared if name in table and table[name].dtype.kind in "fi"]
    assert len(table) == 34_435 and len(shared) > 1
    np.testing.assert_allclose(table[shared].astype(float), prepared[shared], rtol=1e-5)


def test_the_command_reads_only_its_columns_of_an_spss_file(tmp_path, capsys):
    import pyreadstat

    pyreadstat.write_sav(DATA, tmp_path / "d.sav")
    assert main(["linear-iv", str(tmp_path / "d.sav"), "y ~ g + [x ~ w]"]) == 0
    assert fi.linear_iv("y ~ g + [x ~ w]", DATA).summary() in capsys.readouterr().out


def zipped(path):
    with zipfile.ZipFile(path.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, path.name)
    path.with_suffix(".zip").replace(path)


def squeezed(codec):
    def write(path):
        with pa.CompressedOutputStream(path, codec) as stream:
            stream.write(DATA.to_csv(index=False).encode())

    return write


WRITERS = {
    "feather": DATA.to_feather,
    "zstd": squeezed("zstd"),
    "lz4": squeezed("lz4"),
    "old Stata, zipped": lambda p: (DATA.to_stata(p, version=114, write_index=False), zipped(p)),
    "Parquet, zipped": lambda path: (DATA.to_parquet(path), zipped(path)),
    "workbook, zipped": lambda p: (DATA.to_excel(p, index=False, engine="openpyxl"), zipped(p)),
    "text": lambda path: DATA.to_csv(path, index=False),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_the_name_says_nothing_of_the_format(kind, tmp_path, monkeypatch):
    WRITERS[kind](path := tmp_path / "auto.xlsx")
    path.rename(tmp_path / "auto.dta.csv")
    monkeypatch.setenv("HOME", str(tmp_path))
    pd.testing.assert_frame_equal(fi.read_table("~/auto.dta.csv"), DATA)


@pytest.mark.parametrize("name", ["survey.rda", *OTHERS])
def test_a_damaged_file_is_named_and_no_encoding_is_blamed(name, tmp_path):
    raw = (FILES / name).read_bytes()
    raw = gzip.decompress(raw) if name.endswith("gz") else raw
    (tmp_path / "d").write_bytes(raw[:200])
    with pytest.raises(fi.FastIVError, match="Cannot read") as caught:
        fi.read_table(tmp_path / "d")
    assert "encoding" not in str(caught.value)


@pytest.mark.parametrize(
    "raw, message",
    [
        (pickle.dumps(DATA), "a Python pickle"),
        (DATA.to_json(orient="records").encode(), "a JSON file"),
        (DATA.to_html().encode(), "an HTML or XML file"),
        (b"SQLite format 3\0" + bytes(99), "an SQLite database"),
        (gzip.compress(b"\x89HDF\r\n\x1a\n" + bytes(99)), "an HDF5 file"),
        (bytes(range(256)), "not a text table, or in any format"),
    ],
    ids=range(6),
)
def test_any_other_format_is_named(raw, message, tmp_path):
    (tmp_path / "d.csv").write_bytes(raw)
    with pytest.raises(fi.FastIVError, match=message):
        fi.read_table(tmp_path / "d.csv")


@pytest.mark.parametrize("library, name", [("rdata", "survey.rds"), ("pyreadstat", "survey.sav")])
def test_a_missing_library_is_named(library, name, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(fi.FastIVError, match=f"needs {library}, which comes with"):
        fi.read_table(FILES / name)


@pytest.mark.parametrize("separator, inner", [(",", ";"), (",", "\t"), (";", ","), ("\t", "|")])
def test_the_header_decides_between_separators(separator, inner, tmp_path):
    data = DATA.assign(jel=f"C14{inner} C26")
    data.to_csv(tmp_path / "d.csv", sep=separator, index=False)
    pd.testing.assert_frame_equal(fi.read_table(tmp_path / "d.csv"), data)


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("row", [0, 40])
def test_a_very_long_cell_and_the_hosts_limit(separator, row, tmp_path):
    data, limit = DATA.assign(shape="POINT(1 2)"), csv.field_size_limit()
    data.loc[row, "shape"] = "POLYGON(" + "1.5 2.5," * 20_000 + ")"
    data.to_csv(tmp_path / "d.csv", sep=separator, index=False)
    pd.testing.assert_frame_equal(fi.read_table(tmp_path / "d.csv"), data)
    assert csv.field_size_limit() == limit


def test_row_names_that_the_header_omits(tmp_path):
    assert values(fi.read_table(FILES / "survey.txt").n) == [1, None, 3, 4]
    named = DATA.rename(index="row {}".format)
    named.to_csv(tmp_path / "d.txt", sep="\t", index_label=False)
    pd.testing.assert_frame_equal(fi.read_table(tmp_path / "d.txt").iloc[:, 1:], DATA)


def test_names_that_python_would_normalise():
    micro, mu = "\N{MICRO SIGN}g", "\N{GREEK SMALL LETTER MU}g"
    expected = fi.linear_iv("y ~ I(c**2)", DATA).params
    data = DATA.rename(columns={"c": micro})
    np.testing.assert_allclose(fi.linear_iv(f"y ~ I({micro}**2)", data).params, expected)
    data[mu] = DATA.z
    np.testing.assert_allclose(fi.linear_iv(f"y ~ I(`{micro}`**2)", data).params, expected)
    with pytest.raises(fi.FastIVError, match="cannot tell the columns"):
        fi.linear_iv(f"y ~ I({micro}**2)", data)


def test_negative_numbers_in_brackets_are_pointed_out():
    text = [f"({-x:.2f})" if x < 0 else f"{x:.2f}" for x in DATA.x]
    with pytest.raises(fi.FastIVError, match=r"numbers in brackets, like '\("):
        fi.linear_iv("y ~ [x ~ w]", DATA.assign(x=text))
