"""From a grid of cells to a table: the header, missing values, and numbers in any local style."""

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FastIVError

MISSING = {"", ".", "na", "n/a", "#n/a", "#na", "#nv", "nan", "null", "<na>"}
TRUTH = {"true": 1.0, "false": 0.0}
_GROUPING = " \u00a0\u202f\u2009'’"


def _number(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[" + _GROUPING + ("," if decimal == "." else ".") + "]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|[-+]?[iI]nf", re.ASCII
    )


NUMBERS = {decimal: _number(decimal) for decimal in ".,"}


def _clean(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = cell if cell.isascii() else unicodedata.normalize("NFC", cell)
        return " ".join(cell.split()) if "\n" in cell else cell.strip().strip("\u200b")
    return None if pd.isna(cell) else cell


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell) for pattern in NUMBERS.values())
    return isinstance(cell, int | float)


def _find_header(rows: list[list[Any]]) -> int:
    """The last full row before the numbers begin; what is above it is a title."""
    filled = [[cell for cell in row if cell not in (None, "")] for row in rows]
    width = Counter(len(cells) for cells in filled[::-1]).most_common(1)[0][0]
    full = [k for k, cells in enumerate(filled) if len(cells) >= max(width - 1, min(width, 2))]
    numeric = [k for k in full if any(map(_is_number, filled[k]))]
    if len(full) > 1 and len(filled[full[0]]) < width and full[1] not in numeric:
        numeric = [k for k in numeric if k != full[0]]  # a title such as "Survey, 1995"
    worded = [k for k in full if not numeric or k < numeric[0]]
    worded = [k for k in worded if not all(str(cell).lower() in MISSING for cell in filled[k])]
    if not worded:
        if 2 * sum(map(_is_number, filled[full[0]])) >= len(filled[full[0]]):
            raise FastIVError(
                "The first row holds numbers, not column names. Add a header, or give its line "
                "with the option header_row."
            )
        return full[0]
    widest = max(len(filled[k]) for k in worded)
    worded = [k for k in worded if len(filled[k]) == widest]
    if numeric and len(worded) > 1:
        raise FastIVError(
            f"Several rows could be the header, such as {filled[worded[0]][:3]} and "
            f"{filled[worded[1]][:3]}. Give its line with the option header_row, and remove any "
            "row of units below it."
        )
    return worded[0]


def tabulate(
    grid: pd.DataFrame, header_row: int | None, decimal: str | None, separator: str | None
) -> pd.DataFrame:
    """A sheet has no separator. Under any but a semicolon, "1.234" alone is read as a decimal."""
    grid = grid.loc[header_row:].map(_clean).astype(object)
    absent = grid.isna()  # beyond the end of a line, or an empty cell of a sheet
    used = ~(absent | (grid == ""))
    grid, absent = (
        part.loc[used.any(axis=1), used.any(axis=0)] for part in (grid.where(~absent, None), absent)
    )
    if not len(grid):
        raise FastIVError("The file holds no table.")
    top = 0 if header_row else _find_header(grid.head(100).to_numpy().tolist())
    names, body = grid.iloc[top].tolist(), grid.iloc[top + 1 :]
    filled = used.loc[body.index, body.columns]
    body = body[[row != names for row in body.to_numpy().tolist()]] if len(body) else body
    _check_lines(body, absent.iloc[top], absent.loc[body.index], separator is not None)
    names = [
        f"unnamed_{k + 1}" if name in (None, "") else str(name) for k, name in enumerate(names)
    ]
    columns = [
        (name, body[key])
        for name, key in zip(names, body, strict=True)
        if filled[key].any() or not name.startswith("unnamed_")
    ]
    if repeated := [
        name for name, count in Counter(name for name, _ in columns).items() if count > 1
    ]:
        raise FastIVError(f"Two columns are named {repeated[0]!r}; rename one.")
    texts = {
        name: [c for c in column.unique() if isinstance(c, str) and c.lower() not in MISSING]
        for name, column in columns
    }
    fitting = {
        name: [mark for mark in decimal or ".," if all(map(NUMBERS[mark].fullmatch, cells))]
        for name, cells in texts.items()
    }
    evidence = {marks[0] for marks in fitting.values() if len(marks) == 1}
    table = {}
    for name, column in columns:
        marks = fitting[name]
        if len(marks) == 2 and (
            unclear := [cell for cell in texts[name] if "." in cell or "," in cell]
        ):
            if len(evidence) != 1 and (separator == ";" or evidence or "," in unclear[0]):
                raise FastIVError(
                    f"In the column {name!r}, {unclear[0]!r} could have a decimal mark or a "
                    "thousands separator. Say which mark is decimal with the option decimal."
                )
            marks = list(evidence) or ["."]
        table[name] = _convert(column, texts[name], marks[0] if marks else None)
    return pd.DataFrame(table)


def _check_lines(body: pd.DataFrame, unnamed: pd.Series, absent: pd.DataFrame, text: bool) -> None:
    if not len(body):
        raise FastIVError("The file has a header but no rows.")
    label = next(cell for cell in body.iloc[-1] if cell not in (None, ""))
    summary = re.fullmatch(r"(grand )?totals?:?|sum(me)?|mean|average", str(label).lower())
    if summary and (body == label).to_numpy().sum() == 1:
        raise FastIVError(
            f"Line {body.index[-1]} is labelled {label!r}, so it is no observation; remove it."
        )
    uneven = (absent != unnamed).any(axis=1) & ((~absent).sum(axis=1) > 1)
    if text and uneven.any():
        line = uneven.idxmax()
        raise FastIVError(
            f"Line {line} has {(~absent.loc[line]).sum()} fields but the header has "
            f"{(~unnamed).sum()}. Correct it, or give the options separator and header_row."
        )


def _convert(column: pd.Series, texts: list[str], decimal: str | None) -> pd.Series:
    """Numbers if every cell is one. Otherwise text, which a formula refuses if it is mostly
    numbers."""
    values: dict[str, Any] = {text: text for text in texts}
    if decimal is not None:
        plain = str.maketrans({**dict.fromkeys(_GROUPING + ".,"), decimal: ".", "−": "-"})
        digits = [text.translate(plain) for text in texts]
        values = {
            t: int(d) if d.isdecimal() and len(d) < 19 else float(d)
            for t, d in zip(texts, digits, strict=True)
        }
    elif all(text.lower() in TRUTH for text in texts):
        values = {text: TRUTH[text.lower()] for text in texts}
    cells = [
        values.get(c, np.nan) if isinstance(c, str) else np.nan if c is None else c for c in column
    ]
    return pd.Series(cells)
