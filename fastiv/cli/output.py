"""Results as tables, JSON and files."""

import dataclasses
import json
import math
import os
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FastIVError
from ..results.hypothesis import TestResult
from ..results.parameters import ParameterResult
from ..results.quantile_curves import QuantileResult
from ..results.reduced_form import ReducedForm
from ..results.report import Result
from ..results.tables import Tabulated
from .latex import as_latex

# Beside a result's fields, JSON holds these properties where it has them.
COMPUTED_ATTRIBUTES = (
    "comparison",
    "first_stage_f",
    "effective_parameters",
    "overidentification",
    "linearity",
    "mean_slopes",
    "equality",
    "support",
)


def check_destinations(source: str | None, *paths: str | None) -> None:
    """Check that each output's folder exists, and that it overwrites no input or other output."""
    taken = [] if source is None else [Path(source).expanduser().resolve()]
    for path in (Path(path).expanduser() for path in paths if path is not None):
        for other in taken:
            same = path.exists() and other.exists() and path.samefile(other)
            if same or path.resolve().is_relative_to(other):
                raise FastIVError(
                    f"Writing {str(path)!r} would overwrite the input or another output."
                )
        if not path.resolve().parent.is_dir() or (path.exists() and not path.is_file()):
            raise FastIVError(
                f"Cannot write {str(path)!r}: give a file's name in a folder that exists."
            )
        taken.append(path.resolve())


def write_atomically(path: str, write: Callable[[Path], Any]) -> None:
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        write(draft)
        os.replace(draft, target)
    except OSError as error:
        raise FastIVError(f"Cannot write {path!r}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def save_plot(path: str, draw: Callable[[], Any]) -> None:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure = np.ravel(draw())[0].figure
    try:
        write_atomically(path, lambda draft: figure.savefig(draft, dpi=150))
    finally:
        plt.close(figure)


def main_table(result: Any, band: dict[str, Any]) -> pd.DataFrame:
    """Return the table that --out writes. `band` holds the options of a curve's band."""
    if hasattr(result, "band"):
        return result.band(**band)
    if isinstance(result, ReducedForm):
        return result.bins.reset_index()
    if isinstance(result, TestResult):
        return pd.DataFrame(
            [{"null": result.null, "statistic": result.statistic, "pvalue": result.pvalue}]
        )
    if isinstance(result, ParameterResult):
        return result.tidy().rename_axis("term").reset_index()
    return result.table if hasattr(result, "table") else result._table()


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return "'" + cell if is_formula else cell


def save_table(path: str, result: Result, table: pd.DataFrame, derived: dict[str, Result]) -> None:
    if path.lower().endswith(".tex"):
        latex = as_latex([result, *(own for own in derived.values() if isinstance(own, Tabulated))])
        write_atomically(path, lambda draft: draft.write_text(latex, encoding="utf-8"))
    elif path.lower().endswith((".html", ".htm")):
        head = '<!doctype html>\n<meta charset="utf-8">'
        summaries = [own._repr_html_() for own in (result, *derived.values())]
        page = "\n".join([head, *summaries, table.to_html(index=False), ""])
        write_atomically(path, lambda draft: draft.write_text(page, encoding="utf-8"))
    else:
        save_csv(path, table)


def save_csv(path: str, table: pd.DataFrame) -> None:
    safe = table.rename(columns=_as_text)
    for place in np.flatnonzero([not pd.api.types.is_numeric_dtype(own) for own in safe.dtypes]):
        safe.isetitem(place, safe.iloc[:, place].astype(object).map(_as_text))
    write_atomically(path, lambda draft: safe.to_csv(draft, index=False))


def _plain(value: Any) -> Any:
    """Convert a value to strict JSON types: NaN becomes null, and infinity "inf" or "-inf"."""
    if isinstance(value, Result):
        return _fields(value)
    if isinstance(value, pd.DataFrame):
        if not isinstance(value.index, pd.RangeIndex):
            value = value if value.index.nlevels > 1 else value.rename_axis("term")
            value = value.reset_index(allow_duplicates=True)
        return _plain(value.to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _fields(result: Result) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(result) if not field.name.startswith("_")]
    found = {name: getattr(result, name) for name in names if getattr(result, name) is not None}
    if isinstance(result, ParameterResult) and len(result.params):
        found["parameters"] = result.tidy()
    for name in COMPUTED_ATTRIBUTES:
        if (value := getattr(result, name, None)) is not None:
            found[name] = value
    if len(result.effective_f):
        found["effective_f"] = result.effective_f
    if isinstance(result, QuantileResult):
        found[f"{result._kind}s"] = dict(result)
    return _plain(
        {
            "method": result._about.title,
            **found,
            "summary": dict(result._facts()),
            "notes": result._about.notes,
        }
    )


def as_json(result: Result, table: pd.DataFrame, derived: dict[str, Result]) -> str:
    fields = {**_fields(result), **_plain(derived), "table": _plain(table)}
    return json.dumps(fields, indent=1, allow_nan=False)
