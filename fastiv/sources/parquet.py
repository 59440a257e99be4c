"""What a Parquet path means, whether it is streamed or loaded.

- Its parts are its files, at any depth, in natural order: part.2 comes before part.10. Names that
  start with a dot or an underscore are left out.
- Its columns are those of any part, missing in the parts that lack them. A named pandas index is
  a column too.
- A folder below the path, named like year=2020, gives a column, unless the files have their own.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from .._errors import FastIVError
from .arrow_tables import holds_numbers

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class Counter(NamedTuple):
    """A pandas RangeIndex, which a file describes and does not store."""

    start: int
    step: int


Counters = dict[str, Counter]


@dataclass(frozen=True)
class ParquetPath:
    dataset: Any  # pyarrow's, with the parts in order and the schema of them all
    counters: dict[str, Counters]  # by file

    @classmethod
    def open(cls, path: Path) -> "ParquetPath":
        import pyarrow as pa
        import pyarrow.dataset as ds
        import pyarrow.parquet as pq

        path = path.expanduser().absolute()
        root, files = (path, list(_parts(path))) if path.is_dir() else (path.parent, [path])
        if not files:
            raise FastIVError(f"The folder {str(path)!r} holds no files.")
        schemas = [pq.ParquetFile(file).schema_arrow for file in map(_checked, files)]
        counters = {f.as_posix(): _counters(own) for f, own in zip(files, schemas, strict=True)}
        types = _column_types(schemas)
        types |= {n: pa.int64() for own in counters.values() for n in own if n not in types}
        keys = {
            name: types.get(name, kind)
            for name, kind in _partition_types(root, files).items()
            if not all(name in schema.names for schema in schemas)
        }
        dataset = ds.dataset(
            list(counters),
            schema=pa.schema(types | keys, next((s.metadata for s in schemas if s.metadata), None)),
            format="parquet",
            partitioning=ds.partitioning(pa.schema(keys), flavor="hive") if keys else None,
            partition_base_dir=root.as_posix() if keys else None,
        )
        return cls(dataset, counters)

    def load(self, columns: list[str]) -> Any:
        import pyarrow as pa

        tables = [
            with_counters(part.to_table(self.dataset.schema, columns), self.counters[part.path], 0)
            for part in self.dataset.get_fragments()
        ]
        return pa.concat_tables(tables).replace_schema_metadata(self.dataset.schema.metadata)


def with_counters(rows: Any, counters: Counters, first_row: int) -> Any:
    """Fill in the counters of a table or batch that starts at this row of its file."""
    import pyarrow as pa

    for name in counters.keys() & set(rows.schema.names):
        start, step = counters[name]
        field = rows.schema.field(name)
        values = pa.array(start + step * (first_row + np.arange(rows.num_rows))).cast(field.type)
        rows = rows.set_column(rows.schema.get_field_index(name), field, values)
    return rows


def _parts(folder: Path) -> Iterator[Path]:
    for name in sorted(os.listdir(folder), key=_natural):
        if not name.startswith((".", "_")):
            yield from _parts(folder / name) if (folder / name).is_dir() else [folder / name]


def _natural(name: str) -> tuple[list[Any], str]:
    pieces = re.split(r"((?:(?<==)-)?[0-9]+)", unquote(name))  # text and numbers, in turn
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)], name


def _checked(file: Path) -> Path:
    with file.open("rb") as stream:
        if stream.read(4) != b"PAR1":
            raise FastIVError(
                f"{str(file)!r} is not Parquet. Load one file of another format with "
                "fastiv.read_table, and keep such files out of a Parquet folder."
            )
    return file


def _counters(schema: Any) -> Counters:
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    ranges = (own for own in indexes if isinstance(own, dict) and isinstance(own["name"], str))
    return {
        r["name"]: Counter(r["start"], r["step"]) for r in ranges if r["name"] not in schema.names
    }


def _column_types(schemas: list[Any]) -> dict[str, Any]:
    found: dict[str, list[Any]] = defaultdict(list)
    for schema in schemas:
        if repeated := [name for name in set(schema.names) if schema.names.count(name) > 1]:
            raise FastIVError(f"The data have two columns named {repeated[0]!r}; rename one.")
        for field in schema:
            if field.type not in found[field.name]:
                found[field.name].append(field.type)
    return {name: _common_type(types) for name, types in found.items()}


def _common_type(types: list[Any]) -> Any:
    """Return an Arrow type that can hold all of these.

    If there is none, numbers become floats. Anything else takes the first type, so that one file's
    "1" matches another's 1.
    """
    import pyarrow as pa

    types = [kind for kind in types if kind != pa.null()] or types
    if len(types) == 1:
        return types[0]
    if not all(map(pa.types.is_dictionary, types)):
        types = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types]
    try:
        schemas = [pa.schema({"column": kind}) for kind in types]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.float64() if all(map(holds_numbers, types)) else types[0]


def _partition_types(root: Path, files: list[Path]) -> dict[str, Any]:
    import pyarrow as pa

    values: dict[str, set[str]] = defaultdict(set)
    for folder in {part for file in files for part in file.relative_to(root).parts[:-1]}:
        name, is_key, value = map(unquote, folder.partition("="))
        if is_key:
            values[name] |= {value} - {NO_VALUE}
    depths = [unquote(part.partition("=")[0]) for part in files[0].relative_to(root).parts]
    patterns = {pa.int64(): r"-?[0-9]{1,18}", pa.float64(): r"-?[0-9]{1,15}(\.[0-9]+)?"}

    def kind(texts: set[str]) -> Any:
        fitting = (k for k, own in patterns.items() if all(re.fullmatch(own, t) for t in texts))
        return next(fitting, pa.string())

    order = dict.fromkeys([*depths, *sorted(values)])
    return {name: kind(values[name]) for name in order if name in values}
