"""A text file's dialect is guessed from its first lines, but an odd line counts wherever it is."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from fastiv.cli import main
from fastiv.sources.files import delimited
from tests.storage import base

ROWS = 10_000
DATA = base(ROWS)[["y", "x", "w", "g"]].assign(n=np.arange(ROWS))
LINES = DATA.to_csv(index=False).splitlines()
PLACES = [1, 4097, ROWS - 1]


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_FIELDS", 1)


def read(tmp_path, lines, encoding="utf-8"):
    (tmp_path / "table.csv").write_text("\n".join(lines), encoding)
    return fi.read_table(tmp_path / "table.csv")


def with_line(place, line):
    return [*LINES[: place + 1], line, *LINES[place + 1 :]]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("line", ["", ",,,,", LINES[0], " y , x ,w,g,n"])
def test_a_filler_is_removed(tmp_path, place, line):
    pd.testing.assert_frame_equal(read(tmp_path, with_line(place, line)), DATA, check_exact=True)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("line", "values"),
    [
        (".,#N/A,nA,,7", [np.nan, np.nan, np.nan, np.nan, 7]),
        ('"1,234.5",−2,1\u00a0000, a ,7', [1234.5, -2, 1000, "a", 7]),
        ('1,2,3,"two\nlines",7', [1, 2, 3, "two lines", 7]),
        (f"1,2,3,a,{10**17 + 1}", [1, 2, 3, "a", 10**17 + 1]),
        (f"1,2,3,a,{10**17 + 1}.0", [1, 2, 3, "a", 10**17 + 1]),
    ],
)
def test_an_odd_cell_is_read(tmp_path, place, line, values):
    table = read(tmp_path, with_line(place, line))
    np.testing.assert_equal(table.iloc[place].tolist(), values)
    others = table.drop(index=place).reset_index(drop=True)
    pd.testing.assert_frame_equal(others, DATA, check_exact=True)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2,3,a,4,5", "Line {} has 6 fields"),
        ("1,2,3", "Line {} has 3 fields"),
        ('1,"2"3,3,a,4', "quotation mark .* line {}"),
        ("1,twelve,3,a,4", "'x' holds the text 'twelve'"),
        ("1,True,3,a,4", "'x' holds the text 'True'"),
    ],
)
def test_an_odd_line_is_named(tmp_path, place, line, message):
    with pytest.raises(fi.FastIVError, match=message.format(place + 2)):
        fi.linear_iv("y ~ [x ~ w]", read(tmp_path, with_line(place, line)))


def test_a_code_page_shows_in_the_last_line(tmp_path):
    with pytest.warns(fi.FastIVWarning, match="Köln"):
        assert read(tmp_path, [*LINES, "1,2,3,Köln,4"], "cp1252").g.iloc[-1] == "Köln"


@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_decimal_commas(tmp_path, separator):
    lines = DATA.to_csv(index=False, sep=separator, decimal=",").splitlines()
    pd.testing.assert_frame_equal(read(tmp_path, lines), DATA, check_exact=True)


def test_a_title_brings_no_warning_from_pandas(tmp_path):
    with warnings.catch_warnings(action="error"):
        pd.testing.assert_frame_equal(read(tmp_path, ["Survey, 1995", "", *LINES]), DATA)


def test_a_file_of_megabytes_is_mapped_and_let_go(tmp_path):
    table = read(tmp_path, [*LINES, *LINES[1:] * 7])
    assert (tmp_path / "table.csv").stat().st_size > 1 << 22
    (tmp_path / "table.csv").write_text("")
    pd.testing.assert_frame_equal(table, pd.concat([DATA] * 8, ignore_index=True), check_exact=True)


@pytest.mark.parametrize(
    ("suffix", "reader", "argument"),
    [("csv", "read_csv", "usecols"), ("dta", "read_stata", "columns")],
)
@pytest.mark.filterwarnings("ignore:lag.z. reads")
def test_the_command_reads_only_the_columns_used(
    tmp_path, monkeypatch, capsys, suffix, reader, argument
):
    data, path = base(500).assign(town=np.arange(500) // 5), tmp_path / f"table.{suffix}"
    data.to_stata(path, write_index=False) if suffix == "dta" else data.to_csv(path, index=False)
    original, seen = getattr(pd, reader), set()

    def spy(*arguments, **options):
        if not options.get("iterator"):
            seen.update(options[argument])
        return original(*arguments, **options)

    monkeypatch.setattr(pd, reader, spy)
    model = "y ~ lag(z) + [x ~ w]"
    assert main(["linear-iv", str(path), model, "--cluster", "town"]) == 0
    assert capsys.readouterr().out.strip() == str(fi.linear_iv(model, data, cluster="town")).strip()
    assert {data.columns[k] if suffix == "csv" else k for k in seen} == {*"yzxw", "town"}
