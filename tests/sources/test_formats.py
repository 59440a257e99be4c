"""What Stata's and Excel's files mean, beyond the values that they store."""

import io
import struct

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fastiv as fi
from tests.dense import same_fit
from tests.storage import base

MODEL = "y ~ C(g) + [x ~ w]"
DATA = base(300)[["g", "y", "x", "w"]].sort_values("g", ignore_index=True)


def stata(tmp_path, data, **options):
    data.to_stata(tmp_path / "table.dta", write_index=False, **options)
    return fi.read_table(tmp_path / "table.dta")


def workbook(tmp_path, edit, data=DATA):
    book = openpyxl.Workbook()
    for row in (data.columns, *data.itertuples(index=False)):
        book.active.append(list(row))
    edit(book.active)
    book.save(tmp_path / "table.xlsx")
    return fi.read_table(tmp_path / "table.xlsx")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_empty_text_is_missing_in_stata(tmp_path, version):
    is_kept = DATA.index % 4 > 0
    read = stata(tmp_path, DATA.assign(g=DATA.g.where(is_kept, "")), version=version)
    same_fit(fi.linear_iv(MODEL, read), fi.linear_iv(MODEL, DATA[is_kept]))
    same_fit(*(fi.linear_iv("y ~ [x ~ w]", rows) for rows in (read, DATA)))


def test_lettered_missing_values_are_missing_in_stata(tmp_path):
    DATA.assign(age=np.where(DATA.index < 9, 12345, 30).astype("int16")).to_stata(
        saved := io.BytesIO(), write_index=False
    )
    dot_a = struct.pack("<h", 32742)
    (tmp_path / "table.dta").write_bytes(saved.getvalue().replace(struct.pack("<h", 12345), dot_a))
    assert fi.read_table(tmp_path / "table.dta").age.isna().sum() == 9


def test_stata_years_are_numbers_and_its_days_are_dates(tmp_path):
    years = 1990 + DATA.index.to_numpy() % 20
    dates = pd.to_datetime(years.astype(str), format="%Y")
    read = stata(
        tmp_path, DATA.assign(yr=dates, day=dates), convert_dates={"yr": "ty", "day": "td"}
    )
    model = "y ~ yr + [x ~ w]"
    same_fit(fi.linear_iv(model, read), fi.linear_iv(model, DATA.assign(yr=years)))
    assert (read.day == dates).all()


def test_merged_cells_have_the_merged_value(tmp_path):
    def merge(sheet):
        for rows in DATA.groupby("g").indices.values():
            sheet.merge_cells(f"A{rows[0] + 2}:A{rows[-1] + 2}")

    same_fit(fi.linear_iv(MODEL, workbook(tmp_path, merge)), fi.linear_iv(MODEL, DATA))


def test_a_merged_title_is_no_header(tmp_path):
    def entitle(sheet):
        sheet.insert_rows(1)
        sheet["A1"] = "Survey"
        sheet.merge_cells("A1:D1")

    pd.testing.assert_frame_equal(workbook(tmp_path, entitle), DATA)


@pytest.mark.parametrize("cell", ["B7", "D301", "E2"])
def test_a_formula_without_a_value_is_named(tmp_path, cell):
    def write(sheet):
        sheet[cell] = "=C2*2"

    with pytest.raises(fi.FastIVError, match=f"cell {cell} .* no stored value"):
        workbook(tmp_path, write)


@pytest.mark.parametrize(
    "spellings",
    [
        [(1, "1"), (2, 2.0), ("other", "other")],
        [(1, "1"), (2, " 2"), (3, "3")],
        [("New York", "New\u00a0York"), ("Ohio", "Ohio\u00a0"), ("Utah", " Utah")],
    ],
)
def test_two_spellings_in_a_workbook_are_one_level(tmp_path, spellings):
    labels = [spellings["abc".index(g)][row % 2] for row, g in enumerate(DATA.g)]
    data = DATA.assign(g=pd.Series(labels, dtype=object))
    read = workbook(tmp_path, lambda sheet: None, data)
    same_fit(fi.linear_iv(MODEL, read), fi.linear_iv(MODEL, DATA))
