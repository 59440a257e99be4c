"""Stata and Parquet files, which store their columns' types."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from ..._errors import FastIVError
from ..arrow_tables import noted_labels
from ..columns import EXACT
from .tabulate import Choose


def read_stata(raw: bytes, choose: Choose | None) -> pd.DataFrame:
    """Read a Stata file. Integers get 64 bits, since Stata's arithmetic does not wrap round."""

    def read(columns: list[str] | None, **options: Any) -> pd.DataFrame:
        return pd.read_stata(
            io.BytesIO(raw), convert_categoricals=False, columns=columns, **options
        )

    try:
        with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
            names = list(reader.variable_labels())
        table = read(choose(names) if choose else None)
        times = [name for name in table if table[name].dtype.kind == "M"]
        stored = read(times, convert_dates=False) if times else {}
    except FastIVError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise FastIVError(f"This is not a readable Stata file: {str(error)[:100]}") from None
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


def read_parquet(path: Path, choose: Choose | None) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.dataset as ds
    import pyarrow.parquet as pq

    dataset = ds.dataset(path, format="parquet", partitioning="hive")
    schemas = [fragment.physical_schema for fragment in dataset.get_fragments()]
    options = {"columns": choose(dataset.schema.names) if choose else None}
    try:
        if any(not schema.equals(schemas[0]) for schema in schemas):
            every = [dataset.schema, *schemas]
            options["schema"] = pa.unify_schemas(every, promote_options="permissive")
        # Read partition keys as a stream does, and not as categories, which is pq's default.
        parts = dataset.partitioning if path.is_dir() else None
        table = pq.read_table(path, use_pandas_metadata=True, partitioning=parts, **options)
    except pa.ArrowException as error:
        raise ValueError(str(error)) from None
    frame = table.to_pandas()
    if indexed := [name for name in options["columns"] or () if name in frame.index.names]:
        frame = frame.reset_index(indexed)
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_rounded = pa.types.is_integer(column.type) and 0 < column.null_count < len(column)
        if (
            is_rounded
            and name in frame
            and max(map(abs, pc.min_max(column).as_py().values())) > EXACT
        ):
            kind = pd.Int64Dtype() if column.type == pa.int64() else pd.UInt64Dtype()
            frame[name] = column.to_pandas(types_mapper={column.type: kind}.get).array
    for name, note in noted_labels(dataset.schema).items():
        if note["pandas_type"] == "categorical" and name in frame:
            frame[name] = frame[name].astype("category")
    return frame
