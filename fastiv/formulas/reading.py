"""The way in: a model and its data become a sample."""

from typing import TypeAlias

from .._errors import FastIVError, IdentificationError, NoRowsLeft, warn
from .._types import Data
from ..rows.blocks import Layout, Memory, Source
from ..rows.dropping import open_complete
from ..rows.sample import Sample, needs_memory
from ..sources.arrays import Arrays, read_arrays
from ..sources.frames import check_names, column_names, read_columns
from ..sources.streams import open_stream
from .census import take_census
from .parsing import EXAMPLE, Roles, parse, read_roles
from .reader import FormulaReader
from .roles import assign_roles
from .scanning import Needs, Scan
from .transform_state import learn_transforms

Model: TypeAlias = str | Arrays


def read_sample(
    model: Model,
    data: Data | None,
    weights: str | None = None,
    cluster: str | None = None,
    *,
    extra: tuple[str, ...] = (),
    in_memory: str | None = None,
    keep_lone: bool = False,
) -> Sample:
    """Read a model. `extra` names further columns; `in_memory` names a caller that needs rows.

    With `keep_lone`, for a method that fits no dummies, a row alone in its category stays.
    """
    if isinstance(model, Arrays):
        if data is not None or weights is not None or cluster is not None or extra:
            raise FastIVError("Arrays holds its own data, weights and clusters; pass them there.")
        return read_arrays(model, keep_lone=keep_lone)
    if not isinstance(model, str) or data is None:
        raise FastIVError(f"Give a formula, {EXAMPLE}, and then its data; or give fastiv.Arrays.")
    for option, name in (("weights", weights), ("cluster", cluster)):
        if not isinstance(name, str | None):
            raise FastIVError(f"With a formula, {option} must be the name of a column.")
    for message in parse(model).slips.lost_powers:
        warn(message)
    stream = open_stream(data)
    if stream and in_memory:
        raise needs_memory(in_memory)
    known = stream.names if stream else column_names(data)
    roles = read_roles(model, tuple(known))
    design = [name for name in (weights, cluster) if name is not None]
    needs = Needs(roles.factors, (*extra, *design), weights)
    check_names(needs.columns, known)

    if stream:
        scan = Scan.of_stream(needs, stream)
    else:
        scan = Scan.of_piece(needs, read_columns(data, needs.inputs))
    try:
        return open_complete(*_encode(roles, scan, cluster, extra), keep_lone=keep_lone)
    except NoRowsLeft:
        if empty := scan.empty_columns():
            raise NoRowsLeft(f"No rows are left: {empty[0]!r} is missing in every row.") from None
        raise


def _encode(
    roles: Roles, scan: Scan, cluster: str | None, extra: tuple[str, ...]
) -> tuple[Layout, Source, FormulaReader]:
    weights = scan.needs.weights
    learn_transforms(scan)
    census = take_census(scan, roles.terms)
    layout, encoders = assign_roles(roles, census, weights, cluster)

    reader = FormulaReader(encoders, scan.state, census.orders, weights, cluster)
    names = tuple(dict.fromkeys(name for encoder in encoders for name in encoder.names))
    if scan.stream:
        source = reader.streamed(scan.stream, scan.needs.inputs, names, extra, checked=True)
    else:
        assert scan.whole is not None
        source = Memory(reader.block(scan.whole, names, extra, with_design=True))
    return layout, source, reader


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
        if sample.is_constant(name):
            raise IdentificationError(
                f"{name!r} has 1 distinct value in the {sample.nobs:,} rows used; it must vary."
            )
