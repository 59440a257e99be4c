"""The way in: a model and its data become a sample."""

from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._errors import FastIVError, IdentificationError, warn
from .._types import Data, Floats
from ..rows.blocks import Block, Memory, Source
from ..rows.sample import Sample, needs_memory, open_sample
from ..sources.arrays import Arrays, read_arrays
from ..sources.frames import cluster_codes, column_names, is_numeric, level_codes, numeric, select
from ..sources.streams import Encoded, open_stream
from .encoding import Encoder, learn_encoders, uses_lags
from .parsing import EXAMPLE, columns_used, parse, plain_column, warn_of_lost_powers
from .stream_state import cluster_labels, exemplar, settle_transforms

Model: TypeAlias = str | Arrays


@dataclass(frozen=True)
class FormulaReader:
    encoders: tuple[Encoder, ...]
    weights: str | None
    cluster: str | None

    def _needed(self, names: tuple[str, ...]) -> list[Encoder]:
        return [encoder for encoder in self.encoders if set(encoder.names) & set(names)]

    def _inputs(self, names: tuple[str, ...]) -> list[str]:
        return list(dict.fromkeys(c for encoder in self._needed(names) for c in encoder.inputs))

    def _encode(self, frame: pd.DataFrame, names: tuple[str, ...]) -> dict[str, Floats]:
        columns: dict[str, Floats] = {}
        for encoder in self._needed(names):
            if not set(encoder.names) <= set(columns):
                columns.update(encoder.encode(frame))
        return {name: columns[name] for name in names}

    def has(self, data: Data, names: tuple[str, ...]) -> bool:
        stream = open_stream(data)
        return set(self._inputs(names)) <= set(stream.names if stream else column_names(data))

    def columns(self, data: Data, names: tuple[str, ...]) -> dict[str, Floats]:
        if open_stream(data):
            raise needs_memory("A value for each row")
        for encoder in self._needed(names):
            if term := getattr(encoder, "unstable", None):
                warn(
                    f"{term} is computed afresh from these rows. Use center or scale, or store "
                    "it as a column."
                )
        block = Block(self._encode(select(data, self._inputs(names)), names))
        return dict(block.take(slice(None)).columns)

    def source(self, data: Data, names: tuple[str, ...], extra: tuple[str, ...] = ()) -> Source:
        stream = open_stream(data)
        known = stream.names if stream else column_names(data)
        design = [name for name in (self.weights, self.cluster) if name and name in known]
        inputs = list(dict.fromkeys([*self._inputs(names), *extra, *design]))
        if stream is None:
            return Memory(self.block(names, extra, None, select(data, inputs)))
        labels = cluster_labels(stream, str(self.cluster)) if self.cluster in design else None
        return Encoded(stream, inputs, partial(self.block, names, extra, labels))

    def block(
        self, names: tuple[str, ...], extra: tuple[str, ...], labels: Any, frame: pd.DataFrame
    ) -> Block:
        columns = {name: numeric(name, frame[name]) for name in extra}
        weights = clusters = None
        if self.weights is not None and self.weights in frame:
            weights = numeric(self.weights, frame[self.weights])
        if self.cluster is not None and self.cluster in frame:
            groups = frame[self.cluster]
            if labels is None:
                clusters = cluster_codes(groups)
            else:
                clusters = level_codes(self.cluster, groups, labels)
        return Block({**columns, **self._encode(frame, names)}, weights, clusters)


@dataclass(frozen=True)
class _CompleteRows:
    """Levels and transforms are learnt from, and applied to, the complete rows alone."""

    weights: str | None

    def mask(self, frame: pd.DataFrame) -> Any:
        keep = frame.notna().all(axis=1).to_numpy()
        return (
            keep
            if self.weights is None
            else keep & (numeric(self.weights, frame[self.weights]) != 0)
        )

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        keep = self.mask(frame)
        return frame if keep.all() else frame[keep]

    def encode(self, encode: Any, frame: pd.DataFrame) -> Block:
        """Encode the complete rows, and leave the others as missing so that they are counted."""
        keep = self.mask(frame)
        if keep.all():
            return encode(frame)
        block, lost = encode(frame[keep]), len(frame) - int(keep.sum())

        def padded(values: Any, filler: float) -> Any:
            return None if values is None else np.concatenate([values, np.full(lost, filler)])

        columns = {name: padded(values, np.nan) for name, values in block.columns.items()}
        return Block(columns, padded(block.weights, np.nan), padded(block.clusters, -1))


def read_sample(
    model: Model,
    data: Data | None,
    weights: str | None = None,
    cluster: str | None = None,
    *,
    extra: tuple[str, ...] = (),
    in_memory: str | None = None,
) -> Sample:
    """Read a model. `extra` names further columns; `in_memory` names a caller that needs rows."""
    if isinstance(model, Arrays):
        if data is not None or weights is not None or cluster is not None or extra:
            raise FastIVError("Arrays holds its own data, weights and clusters; pass them there.")
        return read_arrays(model)
    if not isinstance(model, str) or data is None:
        raise FastIVError(f"Give a formula, {EXAMPLE}, and then its data; or give fastiv.Arrays.")
    for option, name in (("weights", weights), ("cluster", cluster)):
        if not isinstance(name, str | None):
            raise FastIVError(f"With a formula, {option} must be the name of a column.")
    parsed, stream = parse(model), open_stream(data)
    warn_of_lost_powers(model, parsed)
    if stream and in_memory:
        raise needs_memory(in_memory)
    terms = [term for role in parsed.roles for term in role]
    known = stream.names if stream else column_names(data)
    variables = columns_used(terms, known)
    design = [name for name in (weights, cluster) if name is not None]
    inputs = list(dict.fromkeys([*variables, *extra, *design]))
    frame = select(stream.empty if stream else data, inputs)
    plain = all(
        (found := plain_column(term)) and not found[1] and found[0] in frame
        and is_numeric(frame[found[0]]) and (not stream or frame[found[0]].dtype != object)
        for term in terms
    )  # fmt: skip
    lagged, complete = uses_lags(terms), _CompleteRows(weights)
    if stream and lagged:
        raise needs_memory("A lag in the formula")
    if plain or lagged:
        taught = frame
    else:
        taught = exemplar(stream, inputs, terms, complete) if stream else complete(frame)
        if not len(taught):
            raise FastIVError("No rows are left: each has a missing value in a used column.")
    layout, encoders = learn_encoders(parsed, taught, known, weights, cluster)
    if stream and not plain:
        encoders = settle_transforms(stream, inputs, encoders, taught, complete)
    reader = FormulaReader(encoders, weights, cluster)
    names = tuple(dict.fromkeys(name for encoder in encoders for name in encoder.names))
    labels = cluster_labels(stream, cluster) if stream and cluster else None
    encode = partial(reader.block, names, extra, labels)
    if not (plain or lagged):
        encode = partial(complete.encode, encode)
    source: Source = Encoded(stream, inputs, encode) if stream else Memory(encode(frame))
    return open_sample(layout, source, reader)


def require_bracket(sample: Sample, *, nonparametric: bool = True) -> None:
    """Check that there are regressors and instruments, and that each of them varies."""
    layout = sample.layout
    if not layout.regressors or not layout.instruments:
        raise FastIVError(
            f"The model needs regressors and instruments, {EXAMPLE}. For a regression, repeat the "
            "regressor: 'y ~ [x ~ x]'."
        )
    if nonparametric and not layout.intercept:
        raise FastIVError("The constant is part of the unknown function; remove '0 +' or '- 1'.")
    for name in (*layout.regressors, *layout.instruments):
        low, high = sample.range(name)
        if low == high:
            raise IdentificationError(
                f"{name!r} has 1 distinct value in the {sample.nobs:,} rows used; it must vary."
            )
