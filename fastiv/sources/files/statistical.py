"""Stata, SPSS and SAS files. Labelled values keep their numbers, and empty text is missing."""

import io
from functools import partial
from typing import Any

import pandas as pd

from .tabulate import Choose

READSTAT = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def read_stata(raw: bytes, choose: Choose | None) -> pd.DataFrame:
    """Read a Stata file. Integers get 64 bits, since Stata's arithmetic does not wrap round."""

    def read(columns: list[str] | None, **options: Any) -> pd.DataFrame:
        return pd.read_stata(
            io.BytesIO(raw), convert_categoricals=False, columns=columns, **options
        )

    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        names = list(reader.variable_labels())
    table = read(choose(names) if choose else None)
    times = [name for name in table if table[name].dtype.kind == "M"]
    stored = read(times, convert_dates=False) if times else {}
    for name, column in table.items():
        if name in times:
            # Only in the yearly format is the stored number the date's own year.
            if ((stored[name] == column.dt.year) | column.isna()).all():
                table[name] = stored[name].astype(float)
        elif column.dtype.kind == "i":
            table[name] = column.astype("int64")
        elif column.dtype.kind != "f":
            table[name] = column.mask(column == "")  # which is Stata's missing text
    return table


def read_spss_or_sas(
    raw: bytes, kind: str, choose: Choose | None, encoding: str | None
) -> pd.DataFrame:
    """Read a file with pyreadstat, which makes NaN of user-defined and special missing values."""
    import pyreadstat

    read = partial(
        getattr(pyreadstat, READSTAT[kind]), **({"encoding": encoding} if encoding else {})
    )
    columns = choose(read(io.BytesIO(raw), metadataonly=True)[1].column_names) if choose else None
    table, about = read(io.BytesIO(raw), usecols=columns, dates_as_pandas_datetime=True)
    for name, column in table.items():
        if column.dtype.kind == "O":
            table[name] = column.mask(column == "")
    if labels := about.variable_value_labels:
        table.attrs["value_labels"] = dict(labels)
    return table
