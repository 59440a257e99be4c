import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from fastiv.cli import main

CLEAN = pd.DataFrame(
    {
        "größe": [1234.5, -0.25, np.nan, 7.0],
        "count": [1, 20, 3000, 4],
        "town": ["Köln", "a,b", "c", "d"],
    }
)
TEXT = CLEAN.to_csv(index=False)
ROWS = TEXT.splitlines()
SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "Windows line ends": TEXT.replace("\n", "\r\n"),
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "separator hint": "sep=|\n" + CLEAN.to_csv(index=False, sep="|"),
    "spaces": CLEAN.to_string(index=False, na_rep="."),
    "thousands commas": TEXT.replace("1234.5", '"1,234.5"').replace("3000", '"3,000"'),
    "thousands points": CLEAN.to_csv(index=False, sep=";", decimal=",")
    .replace("1234", "1.234")
    .replace("3000", "3.000"),
    "thousands spaces": TEXT.replace("1234", "1\u00a0234")
    .replace("3000", "3'000")
    .replace("-", "−"),
    "title": "Survey, 1995\n\n" + TEXT,
    "padded title": "Survey,,\n,,\n" + TEXT,
    "blank rows": "\n".join([*ROWS[:2], "", ",,", *ROWS[2:], "", ""]),
    "empty columns": "\n".join(f",{row}," for row in ROWS),
    "padded header": "\n".join([" größe , count,town\u00a0", *ROWS[1:]]),
    "repeated header": "\n".join([*ROWS[:3], ROWS[0], *ROWS[3:]]),
    **{
        f"missing as {mark}": CLEAN.to_csv(index=False, na_rep=mark) for mark in (".", "NA", "#N/A")
    },
    **{pack.__name__: pack.compress(TEXT.encode()) for pack in (gzip, bz2, lzma)},
}


def saved(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return tmp_path / "table.csv"


@pytest.mark.parametrize("kind", SAVED)
def test_text_files(tmp_path, kind):
    pd.testing.assert_frame_equal(fi.read_table(saved(tmp_path, SAVED[kind])), CLEAN)


def test_a_legacy_code_page_is_guessed_aloud(tmp_path):
    with pytest.warns(fi.FastIVWarning, match="'größe' is garbled"):
        pd.testing.assert_frame_equal(fi.read_table(saved(tmp_path, TEXT.encode("cp1252"))), CLEAN)
    path = saved(tmp_path, "цена,n\n1,2\n".encode("cp1251"))
    assert list(fi.read_table(path, encoding="cp1251")) == ["цена", "n"]


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "parquet", "csv.zip"])
def test_other_formats(tmp_path, suffix):
    path, clean = tmp_path / f"table.{suffix}", CLEAN.rename(columns={"größe": "size"})
    if suffix == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"Survey": []}).to_excel(book, index=False)
            clean.astype({"count": str}).to_excel(
                book, startrow=2, startcol=1, index=False, na_rep="#N/A"
            )
    elif suffix == "dta":
        clean.to_stata(path, write_index=False)
    else:
        (clean.to_parquet if suffix == "parquet" else clean.to_csv)(path, index=False)
    pd.testing.assert_frame_equal(fi.read_table(path), clean, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("a;b\n1.234;2\n5;6\n", "option decimal", {"decimal": ","}, 1234),
        ('a,b\n"1,234",2\n5,6\n', "option decimal", {"decimal": ","}, 1.234),
        ("money,size\na,b\n1,2\n", "option header_row", {"header_row": 2}, 1),
        ("a,b\n1,2\n1,5,2\n3,4\n", "Line 3 has 3 fields", None, None),
        ("1,2\n3,4\n", "not column names", None, None),
        ("a,a\n1,2\n", "Two columns", None, None),
        ("t,a\nx,1\ny,2\nTotal,3\n", "labelled 'Total'", None, None),
        ('a,b\n"1,2\n3,4\n', "quotation mark", None, None),
        ("", "no table", None, None),
        (b"\x1f\x8b broken", "Cannot read", None, None),
    ],
)
def test_unclear_files_name_the_cause(tmp_path, content, message, options, first):
    with pytest.raises(fi.FastIVError, match=message):
        fi.read_table(saved(tmp_path, content))
    if options:
        assert fi.read_table(saved(tmp_path, content), **options).iloc[0, 0] == first


@pytest.mark.parametrize("cell", ["unknown", "12%", "$3.50"])
def test_a_stray_word_makes_no_category(tmp_path, rich, cell):
    rich = rich.astype({"c": object})
    rich.loc[5, "c"] = cell
    with pytest.raises(fi.FastIVError, match=r"'c' holds .*C\(c\)"):
        fi.sieve_iv("y ~ c + [x ~ w]", fi.read_table(saved(tmp_path, rich.to_csv())))


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_files_as_their_authors_published_them(data_folder):
    fit = fi.linear_iv(
        "dc ~ [rrf ~ z1 + z2 + z3 + z4]", fi.read_table(data_folder / "raw" / "USAQ.txt")
    )
    assert (fit.nobs, round(fit.params["rrf"], 3)) == (206, 0.060)
    assert main(["linear-iv", str(data_folder / "raw" / "final4.dta"), "avgverb ~ classize"]) == 0
