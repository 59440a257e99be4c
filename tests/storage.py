"""One table, stored in every way that fastiv reads."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

import fastiv as fi

FRAMES = ("pandas", "nullable", "arrow-backed", "objects", "dict", "polars", "arrow")
STREAMS = ("parquet", "folder", "dask")
FILES = ("csv", "xlsx", "dta", "loaded parquet")
IN_MEMORY = (*FRAMES, *FILES)
SOURCES = (*FRAMES, *STREAMS, *FILES)


def base(n=2000, seed=0):
    """x = w + v and y = x + 0.5 v + e, with spare numbers c and z and spare labels g and k."""
    rng = np.random.default_rng(seed)
    w, v, e, c, z = rng.normal(size=(5, n))
    labels = {"g": rng.choice(["a", "b", "c"], n), "k": rng.choice(["p", "q"], n)}
    return pd.DataFrame({"y": w + 1.5 * v + e, "x": w + v, "w": w, "c": c, "z": z, **labels})


def stored(data, source, folder):
    """From a pandas frame or an Arrow table, whose types are kept where the source has them."""
    table = pa.Table.from_pandas(data, preserve_index=False) if hasattr(data, "iloc") else data
    table = table.replace_schema_metadata()
    third = len(table) // 3 + 1
    match source:
        case "pandas":
            shuffled = np.random.default_rng(0).permutation(len(table))
            return table.to_pandas(integer_object_nulls=True).set_axis(shuffled)
        case "nullable":
            return table.to_pandas(types_mapper=_nullable)
        case "arrow-backed":
            return table.to_pandas(types_mapper=pd.ArrowDtype)
        case "objects":
            return pd.DataFrame(table.to_pydict(), dtype=object)
        case "dict":
            return table.to_pydict()
        case "polars":
            return pl.from_arrow(table)
        case "arrow":
            return pa.concat_tables([table[:third], table[third:]])
        case "dask":
            return dd.from_pandas(stored(table, "nullable", folder), npartitions=3)
        case "folder":
            (folder / "parts").mkdir(exist_ok=True)
            for k in range(3):
                pq.write_table(table.slice(k * third, third), folder / "parts" / f"{k}.parquet")
            return folder / "parts"
        case "parquet" | "loaded parquet":
            pq.write_table(table, folder / "table.parquet", row_group_size=third)
            path = folder / "table.parquet"
            return path if source == "parquet" else fi.read_table(path)
    path = folder / f"table.{source}"
    if source == "dta":
        frame = table.to_pandas()
        texts = [name for name in frame if frame[name].dtype.kind == "O"]
        frame[texts] = frame[texts].astype(object).infer_objects()
        frame.rename(columns=lambda name: name.replace(" ", "_")).to_stata(
            path, write_index=False, version=118
        )
        return fi.read_table(path).set_axis(frame.columns, axis=1)
    frame = stored(table, "objects", folder)
    (frame.to_csv if source == "csv" else frame.to_excel)(path, index=False)
    return fi.read_table(path)


def _nullable(kind):
    if pa.types.is_decimal(kind):  # as objects, Dask would turn them into text
        return pd.ArrowDtype(kind)
    if pa.types.is_integer(kind):
        return pd.api.types.pandas_dtype(str(kind).capitalize().replace("Ui", "UI"))
    named = {"bool": "boolean", "float": "Float32", "double": "Float64", "string": "string"}
    return pd.api.types.pandas_dtype(named[str(kind)]) if str(kind) in named else None
