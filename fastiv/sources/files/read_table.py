"""One reader for the formats that economists keep data in."""

import os
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ..._checks import choice, integer
from ..._errors import FastIVError
from .arrow_files import read_arrow_bytes, read_parquet
from .delimited import read_delimited
from .formats import HEAD, format_of
from .r_files import read_r
from .records import find_records
from .statistical import READSTAT, read_spss_or_sas, read_stata
from .tabulate import Choose
from .text import Text, as_utf8, decompress, long_cells, mapped_plain_text
from .workbook import read_workbook

MOST_LAYERS = 4  # of compression, as for a compressed R file in a zip archive
OPTIONS = {
    "text": ("encoding", "separator", "decimal", "header_row"),
    "Excel": ("decimal", "header_row", "sheet"),
    "R": ("encoding", "sheet"),
    **dict.fromkeys(("SPSS", "SAS", "SAS transport"), ("encoding",)),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, Excel, Parquet, Feather, R, SPSS or SAS file, also if compressed.

    The first bytes tell the format. In text and workbooks, title rows, blank rows, padding and
    thousands separators are removed, and ".", "NA" and "#N/A" are missing values. The options are
    needed only when an error asks for one.

    Parameters
    ----------
    path : str or path
        A local file, or a folder of Parquet files.
    encoding : str, optional
        Of a text file. By default as its byte-order mark says, else UTF-8, else Windows-1252.
        R, SPSS and SAS files name their own, which this overrides.
    separator : str, optional
        Of a text file; a space stands for any run of them.
    decimal : "." or ",", optional
    header_row : int, optional
        The line that holds the column names, counting from 1.
    sheet : str, optional
        Of a workbook with several; or the name of a data frame in an R file with several.

    Returns
    -------
    DataFrame
        R's factors are categoricals. Labelled values keep their numbers, and those of SPSS and of
        R's haven have their labels in ``attrs["value_labels"]``. Every kind of missing value is
        missing. Whole numbers too long for floats stay exact.

    Examples
    --------
    >>> path = getfixture("tmp_path") / "prices.csv"
    >>> _ = path.write_text("Survey of prices\\n\\nprice;size\\n1.234,5;2\\n7,25;#N/A\\n")
    >>> fi.read_table(path).to_dict("list")
    {'price': [1234.5, 7.25], 'size': [2.0, nan]}
    """
    return read_file(
        path,
        None,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header_row=header_row,
        sheet=sheet,
    )


def read_file(path: str | os.PathLike[str], choose: Choose | None, **options: Any) -> pd.DataFrame:
    """Read a table from a file.

    If `choose` is given, it picks from the column names, and the other columns may be left out.
    """
    decimal, header_row = options.get("decimal"), options.get("header_row")
    choice("decimal", decimal, None, ".", ",")
    if header_row is not None:
        integer("header_row", header_row, 1, 10**9)

    file, kind = Path(path).expanduser(), None
    try:
        if is_parquet(file):
            kind = "Parquet"
            _check_options(kind, options)
            return read_parquet(file, choose)
        text = mapped_plain_text(file) if options.get("encoding") is None else None
        if text and format_of(text[:HEAD]) is None:
            return _read_text(text, choose, options)
        raw, kind = _unpacked(file.read_bytes())
        if kind is None:
            return _read_text(as_utf8(raw, options.get("encoding")), choose, options)
        _check_options(kind, options)
        return _read_typed(raw, kind, choose, options)
    except (FastIVError, MemoryError, Warning):
        raise
    except ImportError as error:
        raise FastIVError(
            f"This file needs {error.name}, which comes with fastiv's 'io' extra."
        ) from None
    except Exception as error:  # a damaged file fails in as many ways as there are libraries
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200]
        as_kind = f" as {_with_article(kind)} file" if kind else ""
        raise FastIVError(
            f"Cannot read {os.fspath(path)!r}{as_kind}: {reason or 'it may be damaged.'}"
        ) from None


def _unpacked(raw: bytes) -> tuple[bytes, str | None]:
    """Undo any compression, and tell the format. That of text is None."""
    for _ in range(MOST_LAYERS):
        if raw.startswith(b"PK") and b"xl/workbook" in raw:
            return raw, "Excel"
        if kind := format_of(raw):
            return raw, kind
        raw, packed = decompress(raw), raw
        if raw is packed:
            break
    return raw, None


def _with_article(kind: str) -> str:
    return f"an {kind}" if kind.startswith(("Excel", "R", "SPSS")) else f"a {kind}"


def _check_options(kind: str, options: dict[str, Any]) -> None:
    given = (name for name, value in options.items() if value is not None)
    if extra := [name for name in given if name not in OPTIONS.get(kind, ())]:
        raise FastIVError(f"The option {extra[0]} does not apply to {_with_article(kind)} file.")


def _read_text(text: Text, choose: Choose | None, options: dict[str, Any]) -> pd.DataFrame:
    _check_options("text", options)
    with long_cells:
        records = find_records(text, options.get("separator"))
        return read_delimited(records, options.get("header_row"), options.get("decimal"), choose)


def _read_typed(
    raw: bytes, kind: str, choose: Choose | None, options: dict[str, Any]
) -> pd.DataFrame:
    sheet, encoding = options.get("sheet"), options.get("encoding")
    if kind == "Excel":
        return read_workbook(raw, sheet, options.get("header_row"), options.get("decimal"))
    if kind == "Stata":
        return read_stata(raw, choose)
    if kind == "R":
        return read_r(raw, sheet, encoding)
    if kind in READSTAT:
        return read_spss_or_sas(raw, kind, choose, encoding)
    return read_arrow_bytes(raw)


def is_parquet(file: Path) -> bool:
    file = file.expanduser()
    if file.is_file():
        with file.open("rb") as stream:
            return stream.read(4) == b"PAR1"
    return file.is_dir()
