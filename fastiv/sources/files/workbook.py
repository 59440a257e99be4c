"""A workbook's table, with merged cells filled in and formulas without a value refused."""

import io
import posixpath
import re
import zipfile
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from ..._errors import FastIVError, unknown_name
from .cells import FileColumn, Written, clean, convert
from .tabulate import Body, Opening


class _Hidden(NamedTuple):
    """The merged ranges and uncomputed formulas of a sheet, which its values do not show."""

    merged: list[str]  # ranges, such as A2:A4
    uncomputed: list[str]  # cells that have a formula and no stored value


def read_workbook(
    raw: bytes, sheet: str | None, header_row: int | None, decimal: str | None
) -> pd.DataFrame:
    name, frame = _sheet(raw, sheet)
    grid = frame.to_numpy(object, copy=True)
    grid.flat = [clean(cell) for cell in grid.flat]
    hidden = _inspect(raw, name)
    rows = ((line, grid[line - 1].tolist()) for line in range(header_row or 1, len(grid) + 1))
    opening = Opening.of(rows, header_first=header_row is not None)
    for cell in hidden.uncomputed:
        if _bounds(cell)[0].start >= opening.line - 1:
            raise FastIVError(
                f"The cell {cell} of the sheet {name!r} has a formula but no stored value. Open "
                "the workbook in a spreadsheet program and save it, or paste the values."
            )
    for cells in hidden.merged:
        _fill(grid, *_bounds(cells), opening.line)
    lines = np.arange(opening.line, len(grid)) + 1
    columns: dict[int, FileColumn] = {
        place: Written(np.arange(len(lines)), column.tolist())
        for place, column in enumerate(grid[opening.line :].T)
    }
    body = Body(lines, columns, lambda line: grid[line - 1].tolist()).without_fillers(opening)
    body.check_last_row()
    return convert(body.named(opening), decimal, None, whole=True)


def _sheet(raw: bytes, name: str | None) -> tuple[str, pd.DataFrame]:
    options: dict[str, Any] = {"header": None, "dtype": object, "keep_default_na": False}
    sheets = pd.read_excel(io.BytesIO(raw), sheet_name=None, engine="openpyxl", **options)
    if name is None:
        tables = [key for key, cells in sheets.items() if min(cells.shape) > 1] or list(sheets)[:1]
        if len(tables) > 1:
            raise FastIVError(
                f"The workbook has the sheets {', '.join(tables)}; choose one with the option "
                "sheet."
            )
        name = tables[0]
    if name not in sheets:
        raise unknown_name(name, sheets, "sheet")
    return name, sheets[name]


def _bounds(cells: str) -> tuple[slice, slice]:
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(cells)
    return slice(top - 1, bottom), slice(left - 1, right)


def _fill(grid: np.ndarray, rows: slice, columns: slice, header_line: int) -> None:
    block = grid[rows, columns]
    if rows.start < header_line or not block.size:
        return
    is_note = isinstance(block[0, 0], str) and (grid[rows] != "").sum() == 1
    if not is_note:
        block[...] = block[0, 0]


def _inspect(raw: bytes, name: str) -> _Hidden:
    """Find a sheet's merged ranges and uncomputed formulas in its XML.

    openpyxl would have to load the sheet twice more to find them.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        entry = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == name)
        key = next(value for field, value in entry.items() if field.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        xml = archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
    hidden = _Hidden([], [])
    if not re.search(rb"[<:](?:f[ >/]|mergeCell )", xml):
        return hidden
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            hidden.merged.append(element.attrib["ref"])
        elif tag == "c" and _is_uncomputed(element) and "r" in element.attrib:
            hidden.uncomputed.append(element.attrib["r"])
        elif tag == "row":
            element.clear()
    return hidden


def _is_uncomputed(cell: ElementTree.Element) -> bool:
    value = cell.findtext("{*}v")
    is_empty_text = value is not None and cell.get("t") in ("str", "inlineStr")
    return cell.find("{*}f") is not None and not value and not is_empty_text
