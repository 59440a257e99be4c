"""What a stream's pieces must agree on: levels, cluster codes and the state of transforms."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import MAX_COLUMNS
from .._errors import FastIVError, NeedsMemory
from ..sources.frames import is_numeric
from ..sources.streams import Stream
from .encoding import Encoder, Transformed, evaluate

Complete = Callable[[pd.DataFrame], pd.DataFrame]
SPARE_ROWS = 64


@dataclass(frozen=True)
class _Labels:
    index: pd.Index

    def __add__(self, other: "_Labels") -> "_Labels":
        return _Labels(self.index.append(other.index).unique())


def cluster_labels(stream: Stream, name: str) -> pd.Index:
    found = stream.reduce(
        [name], lambda f: _Labels(pd.Index(np.asarray(f[name].dropna().unique())))
    )
    return pd.Index([]) if found is None else found.index


@dataclass(frozen=True)
class _Exemplar:
    frame: pd.DataFrame
    keys: list[str]

    def thinned(self) -> "_Exemplar":
        keep = np.arange(len(self.frame)) < SPARE_ROWS
        for key in self.keys:
            first = ~self.frame[key].duplicated().to_numpy()
            if first.sum() > MAX_COLUMNS:
                raise FastIVError(f"{key!r} has over {MAX_COLUMNS:,} levels, which is the limit.")
            keep |= first
        return _Exemplar(self.frame[keep], self.keys)

    def __add__(self, other: "_Exemplar") -> "_Exemplar":
        if not (len(self.frame) and len(other.frame)):
            return self if len(self.frame) else other
        both = pd.concat([self.frame, other.frame], ignore_index=True)
        return _Exemplar(both, self.keys).thinned()


def exemplar(stream: Stream, inputs: list[str], terms: Any, complete: Complete) -> pd.DataFrame:
    """A few complete rows, among which every level of every categorical column occurs."""
    text = " ".join(factor.expr for term in terms for factor in term.factors)
    marked = re.findall(r"\bC\(`?(.*?)`?[,)]", text)
    if computed := [argument for argument in marked if argument not in inputs]:
        raise _store_instead(f"C({computed[0]})")
    used = [name for name in inputs if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]

    def visit(frame: pd.DataFrame) -> _Exemplar:
        keys = [name for name in used if name in marked or not is_numeric(frame[name])]
        return _Exemplar(complete(frame), keys).thinned()

    found = stream.reduce(inputs, visit)
    return stream.empty if found is None else found.frame


def _store_instead(expression: str) -> NeedsMemory:
    return NeedsMemory(
        f"{expression} depends on other rows in a way that cannot be summed over the pieces of a "
        "stream. Store it as a column; center, scale, standardize and poly do work."
    )


def settle_transforms(
    stream: Stream,
    inputs: list[str],
    encoders: tuple[Encoder, ...],
    taught: pd.DataFrame,
    complete: Complete,
) -> tuple[Encoder, ...]:
    """Replace the state that transforms learnt from the exemplar by that of all the rows."""
    settled: list[Encoder] = []
    for encoder in encoders:
        if isinstance(encoder, Transformed):
            state: dict[str, Any] = {}
            # Shortest first: an inner transform is settled before the one around it.
            for call in sorted(encoder.spec.transform_state, key=len):
                learnt = encoder.spec.transform_state[call]
                if learnt:
                    learnt = _whole_state(stream, inputs, complete, taught, call, learnt, state)
                state[call] = learnt
            encoder = replace(encoder, spec=encoder.spec.update(transform_state=state))
            if encoder.unstable:
                raise _store_instead(encoder.unstable)
        settled.append(encoder)
    return tuple(settled)


def _whole_state(
    stream: Stream,
    inputs: list[str],
    complete: Complete,
    taught: pd.DataFrame,
    call: str,
    learnt: dict[str, Any],
    state: dict[str, Any],
) -> dict[str, Any]:
    from formulaic import ModelSpec

    try:
        node: Any = ast.parse(call, mode="eval").body
        function, argument = node.func.id, ast.unparse(node.args[0])
    except (SyntaxError, AttributeError, IndexError):
        raise _store_instead(call) from None
    spec = ModelSpec(formula=[f"I({argument})"], na_action="ignore", transform_state=dict(state))

    def total(summand: Callable[[Any], Any]) -> Any:
        def visit(frame: pd.DataFrame) -> Any:
            rows = complete(frame)
            return summand(evaluate(spec, rows).to_numpy(float)[:, 0]) if len(rows) else None

        return stream.reduce(inputs, visit)

    if function == "poly":
        return _polynomial_state(total, len(learnt["alpha"]))
    if function not in ("center", "scale", "standardize") or re.search(r"=\s*[-\d.]", call):
        raise _store_instead(call)
    count, plain = total(lambda x: (len(x), x.sum()))
    centre = None if learnt["center"] is None else plain / count
    scale = None
    if learnt["scale"] is not None:
        scale = np.sqrt(
            total(lambda x: ((x - (centre or 0)) ** 2).sum()) / (count - learnt["ddof"])
        )
    return {**learnt, "center": centre, "scale": scale}


def _polynomial_state(total: Any, degree: int) -> dict[str, Any]:
    """The three-term recurrence of the orthogonal polynomials, one pass for each degree."""
    shifts: dict[int, float] = {}
    norms: dict[int, float] = {}
    for k in range(degree + 1):

        def sums(x: Any, k: int = k) -> tuple[float, float]:
            before, last = np.zeros_like(x), np.ones_like(x)
            for j in range(k):
                ratio = norms[j] / norms[j - 1] if j else 0
                before, last = last, (x - shifts[j]) * last - ratio * before
            return last @ last, (x * last) @ last

        norms[k], moment = total(sums)
        if k < degree:
            shifts[k] = moment / norms[k]
    return {"alpha": shifts, "norms2": norms}
