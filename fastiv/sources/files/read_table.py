"""One reader for the formats that economists keep data in."""

import lzma
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ..._checks import choice, integer
from ..._errors import FastIVError
from .delimited import read_delimited
from .records import find_records
from .tabulate import Choose
from .text import Text, as_utf8, decompress, mapped_plain_text
from .typed import read_parquet, read_stata
from .workbook import read_workbook


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV or TSV file (also compressed), or a Stata, Excel or Parquet one.

    Title rows, blank rows, padding and thousands separators are removed, and ".", "NA" and "#N/A"
    are missing values. The options are needed only when an error asks for one.

    Parameters
    ----------
    path : str or path
        A local file, or a folder of Parquet files.
    encoding : str, optional
        Of a text file. By default as its byte-order mark says, else UTF-8, else Windows-1252.
    separator : str, optional
        Of a text file; a space stands for any run of them.
    decimal : "." or ",", optional
    header_row : int, optional
        The line that holds the column names, counting from 1.
    sheet : str, optional
        Of a workbook with several.

    Returns
    -------
    DataFrame
        Stata's labelled values keep their numbers. Whole numbers too long for floats stay exact.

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
    """Read a table from a file. If `choose` is given, it picks from the column names, and the other
    columns may be left out."""
    decimal, header_row = options.get("decimal"), options.get("header_row")
    choice("decimal", decimal, None, ".", ",")
    if header_row is not None:
        integer("header_row", header_row, 1, 10**9)

    def only(kind: str, *names: str) -> None:
        if extra := [
            name for name, value in options.items() if value is not None and name not in names
        ]:
            raise FastIVError(f"The option {extra[0]} does not apply to {kind} file.")

    def as_text(text: Text) -> pd.DataFrame:
        only("a text", "encoding", "separator", "decimal", "header_row")
        records = find_records(text, options.get("separator"))
        return read_delimited(records, header_row, decimal, choose)

    file = Path(path)
    try:
        if is_parquet(file):
            only("a Parquet")
            return read_parquet(file.absolute(), choose)
        if options.get("encoding") is None and (text := mapped_plain_text(file)):
            return as_text(text)
        raw = file.read_bytes()
        if raw.startswith(b"PK") and b"xl/workbook" in raw:
            only("an Excel", "decimal", "header_row", "sheet")
            return read_workbook(raw, options.get("sheet"), header_row, decimal)
        raw = decompress(raw)
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise FastIVError(
                "This is an old or encrypted Excel file; save it as plain .xlsx or CSV."
            )
        if raw.startswith(b"<stata_dta>") or ".dta" in file.name.lower()[-8:]:
            only("a Stata")
            return read_stata(raw, choose)
        return as_text(as_utf8(raw, options.get("encoding")))
    except FastIVError:
        raise
    except ImportError:
        raise FastIVError(
            "Excel and Parquet files need fastiv's 'io' extra: openpyxl and pyarrow."
        ) from None
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        RuntimeError,
        SyntaxError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise FastIVError(f"Cannot read {os.fspath(path)!r}: {reason}") from None


def is_parquet(file: Path) -> bool:
    if file.is_file():
        with file.open("rb") as stream:
            return stream.read(4) == b"PAR1"
    return file.is_dir()
