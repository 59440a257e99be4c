"""Parquet and Feather files as pandas frames."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from ..arrow_tables import noted_labels
from ..columns import EXACT
from ..level_order import ordered_levels
from ..parquet import ParquetPath
from .tabulate import Choose


def read_parquet(path: Path, choose: Choose | None) -> pd.DataFrame:
    parquet = ParquetPath.open(path)
    names = parquet.dataset.schema.names
    frame = _as_frame(parquet.load(choose(names) if choose else names))
    for name in {name for own in parquet.counters.values() for name in own} & set(frame):
        frame = frame.drop(columns=name) if name in frame.index.names else frame.set_index(name)
    return frame


def read_arrow_bytes(raw: bytes) -> pd.DataFrame:
    """Read a Feather file, an Arrow stream, or a Parquet file that was in an archive."""
    import pyarrow as pa
    import pyarrow.feather as feather
    import pyarrow.parquet as pq

    if raw.startswith(b"PAR1"):
        return _as_frame(pq.read_table(io.BytesIO(raw)))
    if raw.startswith(b"FEA1"):
        return _as_frame(feather.read_table(pa.BufferReader(raw)))
    reader = pa.ipc.open_file if raw.startswith(b"ARROW1") else pa.ipc.open_stream
    return _as_frame(reader(raw).read_all())


def _as_frame(table: Any) -> pd.DataFrame:
    """Convert a table, with whole numbers exact and levels in the order that a stream gives."""
    import pyarrow as pa

    frame, notes = table.to_pandas(), noted_labels(table.schema)
    for name, column in zip(table.column_names, table.columns, strict=True):
        becomes_float = pa.types.is_integer(column.type) and 0 < column.null_count < len(column)
        if becomes_float and name in frame and _largest_size(column) > EXACT:
            kind = pd.Int64Dtype() if column.type == pa.int64() else pd.UInt64Dtype()
            frame[name] = column.to_pandas(types_mapper={column.type: kind}.get).array
        if pa.types.is_dictionary(column.type) and name in frame:
            is_declared = column.type.ordered or name in notes
            orders = {tuple(own.dictionary.to_pylist()) for own in column.chunks if is_declared}
            levels = frame[name].cat.categories
            order = pd.Index(ordered_levels(levels.tolist(), orders), dtype=levels.dtype)
            frame[name] = frame[name].cat.reorder_categories(order)
    for name, note in notes.items():
        if note["pandas_type"] == "categorical" and name in frame:
            frame[name] = frame[name].astype("category")
    return frame


def _largest_size(column: Any) -> int:
    """Return the largest absolute value in an Arrow column of integers."""
    import pyarrow.compute as pc

    return max(map(abs, pc.min_max(column).as_py().values()))
