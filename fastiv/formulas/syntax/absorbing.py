"""The part of a formula after '|': the factors whose effects are absorbed."""

import re

from ..._errors import FastIVError
from .expressions import QUOTED

EXAMPLE = "as in 'y ~ control + [x ~ w] | firm + state^year'"
_NAME = re.compile(r"`([^`]*)`|([^\W\d][\w.]*)")
_MARKED = re.compile(r"C\((.*)\)", re.DOTALL)


def split_absorbed(formula: str) -> tuple[str, tuple[tuple[str, ...], ...]]:
    """Return the formula before any '|', and the columns of each factor after it."""
    model, *parts = _split(formula, "|")
    if not parts:
        return formula, ()
    if parts[1:] or len(_split(parts[0], "~")) > 1:
        raise FastIVError(
            "A formula has one '|', with the fixed effects after it. Regressors and instruments go "
            f"in a bracket before it, {EXAMPLE}."
        )
    factors: dict[frozenset[str], tuple[str, ...]] = {}
    for term in _split(parts[0], "+"):
        columns = tuple(dict.fromkeys(_column(part, term) for part in _split(term, "^")))
        factors.setdefault(frozenset(columns), columns)
    return model, tuple(factors.values())


def _split(text: str, sign: str) -> list[str]:
    """Split `text` at each `sign` that is outside quotes and brackets."""
    masked = QUOTED.sub(lambda match: " " * len(match[0]), text)
    parts, start, depth = [], 0, 0
    for place, character in enumerate(masked):
        depth += (character in "([{") - (character in ")]}")
        if character == sign and not depth:
            parts.append(text[start:place])
            start = place + 1
    return [*parts, text[start:]]


def _column(part: str, term: str) -> str:
    marked = _MARKED.fullmatch(part.strip())
    name = _NAME.fullmatch((marked[1] if marked else part).strip())
    if name is None:
        raise FastIVError(
            f"After '|' come the names of columns, with a^b for the cells of two, {EXAMPLE}; not "
            f"{term.strip()!r}. Store anything computed as a column. A slope for each level is a "
            "control, such as C(firm):year."
        )
    return name[2] or name[1]


def as_absorbed(name: str) -> str:
    """Rewrite a categorical term, such as C(a):C(b), as it would be written after '|'."""
    parts = (part.strip() for part in _split(name, ":"))
    return "^".join(_split(m[1], ",")[0] if (m := _MARKED.fullmatch(p)) else p for p in parts)


def absorb_advice(name: str) -> str:
    return (
        f"If {name} is a control, absorb it as fixed effects, which have no such limit: "
        f"'y ~ [x ~ w] | {as_absorbed(name)}'."
    )


def leave_out_advice(name: str) -> str:
    columns = as_absorbed(name).split("^")
    keys = columns[0] if len(columns) == 1 else f"[{', '.join(columns)}]"
    groups = f"x.groupby({keys})"
    return (
        "If it is an instrument, smooth_iv and linear_iv take any number of levels by default. "
        "Elsewhere, use the mean of x in its other rows: "
        f"I(({groups}.transform('sum') - x) / ({groups}.transform('count') - 1))."
    )
