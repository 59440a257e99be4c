"""Read a model and its data into a sample."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._checks import integer
from .._errors import FastIVError, IdentificationError, NoRowsLeft, warn
from .._types import Cluster, Data, PanelColumns
from ..rows.blocks import Layout
from ..rows.column_statistics import binary_values
from ..rows.dropping import open_complete
from ..rows.sample import Sample, needs_memory
from ..rows.time_order import MOST_LAGS, in_time_order
from ..sources.arrays import Arrays, as_numeric, read_arrays
from ..sources.frames import check_names, column_names, read_columns
from ..sources.sampling import Coding, Sampling
from ..sources.streams import Stream, open_stream
from .encoded_model import encode_model
from .encoding.products import lone_products
from .evaluation.scanning import Needs, Scan
from .instrument_factors import Lifted, lift_factors
from .lint.panels import lint_lags, lint_periods
from .syntax.parsing import EXAMPLE, Roles, parse, read_roles

Model: TypeAlias = str | Arrays
Sides = TypeVar("Sides", Layout, Roles)


def read_sample(
    model: Model,
    data: Data | None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    *,
    lags: int | None = None,
    by_period: bool = False,
    extra: tuple[str, ...] = (),
    in_memory: str | None = None,
    keep_singletons: bool = False,
    absorbs: bool = False,
    whole: Sequence[str] | None = None,
    is_reversed: bool = False,
    outcomes: Sequence[int] | None = None,
    most_dummies: int | None = None,
) -> Sample:
    """Read a model and its data, and return the sample of complete rows.

    Parameters
    ----------
    model, data, weights, cluster, panel
        As the public functions take them.
    lags : int, optional
        The lags of the caller's HAC covariance.
    by_period : bool
        Whether a panel's periods are the clusters.
    extra : tuple of str
        Further columns of the data to read.
    in_memory : str, optional
        The name of a caller that needs the rows in memory, for the error that refuses a stream.
    keep_singletons : bool
        For a method that fits no dummies.
    absorbs : bool
        Whether the caller absorbs fixed effects. If not, a formula with '|' is refused.
    whole : sequence of str, optional
        See `read_curve`, which alone passes it.
    is_reversed : bool
        Whether the regressors and the instruments change places.
    outcomes : sequence of int, optional
        The positions of the outcomes to read, which a model with several needs. They must be
        missing in the same rows.
    most_dummies : int, optional
        A categorical instrument with more levels becomes one of the layout's `instrument_factors`.
    """
    lags = None if lags is None else integer("lags", lags, 0, MOST_LAGS)
    if isinstance(model, Arrays):
        if outcomes is None and outcome_count(model) > 1:
            raise _one_outcome()
        if data is not None or weights is not None or cluster is not None or extra:
            raise FastIVError("Arrays holds its own data, weights and clusters; pass them there.")
        if panel is not None:
            raise FastIVError("panel names columns, so it needs a formula and its data.")
        if model.absorb is not None and not absorbs:
            raise _cannot_absorb()
        sample = read_arrays(model, outcomes, keep_singletons=keep_singletons)
        if lags is None and not is_reversed:
            return sample
        layout = replace(sample.layout, lint=tuple(lint_lags((), lags, sample.layout, None)))
        sample = replace(sample, layout=reverse_sides(layout) if is_reversed else layout)
        return _for_lags(sample, lags)
    if not isinstance(model, str) or data is None:
        raise FastIVError(f"Give a formula, {EXAMPLE}, and then its data; or give fastiv.Arrays.")
    if parse(model).absorbed and not absorbs:
        raise _cannot_absorb()
    if outcomes is None and outcome_count(model) > 1:
        raise _one_outcome()
    for message in parse(model).lint.lost_powers:
        warn(message)
    stream = open_stream(data)
    if stream and in_memory:
        raise needs_memory(in_memory)
    known = stream.names if stream else column_names(data)
    sampling = Sampling.named(weights, cluster, panel, known)
    sampling = replace(sampling, by_period=by_period, has_lags=bool(lags) or by_period)
    roles = read_roles(model, tuple(known))
    roles = roles.with_outcomes(outcomes) if outcomes and roles.other_outcomes else roles
    roles = reverse_sides(roles) if is_reversed else roles
    needs = Needs(roles.factors, (*extra, *sampling.columns, *roles.absorbed_columns), weights)
    check_names(needs.columns, known)

    scan = open_scan(needs, stream, data, sampling)
    lifted = lift_factors(roles, scan, most_dummies) if most_dummies else Lifted(roles, {})
    if lifted.factors:
        columns = (*needs.columns, *(name for own in lifted.factors for name in own.columns))
        scan = replace(scan, needs=Needs(lifted.roles.factors, columns, weights))
    try:
        layout, source, reader, grid = encode_model(lifted, scan, sampling, extra, whole)
        if grid:
            lint = lint_periods(roles.factors, lags, grid)
        else:
            lint = lint_lags(roles.factors, lags, layout, None if stream else data)
        layout = replace(layout, lint=(*layout.lint, *lint))
        sample = open_complete(layout, source, reader, keep_singletons=keep_singletons)
    except NoRowsLeft:
        if empty := scan.empty_columns():
            raise _always_missing(empty[0], scan, roles, lags) from None
        raise
    return _for_lags(sample, lags)


def _always_missing(name: str, scan: Scan, roles: Roles, lags: int | None) -> NoRowsLeft:
    """Return the error for a variable without values, with any cause in a panel's periods."""
    panel_rows = scan.whole.panel if scan.whole else None
    causes = lint_periods(roles.factors, lags, panel_rows.probed_grid()) if panel_rows else ()
    return NoRowsLeft(" ".join([f"No rows are left: {name!r} is missing in every row.", *causes]))


def open_scan(needs: Needs, stream: Stream | None, data: Data, sampling: Sampling) -> Scan:
    if stream:
        return Scan.of_stream(needs, stream)
    piece = read_columns(data, needs.inputs)
    return Scan.of_piece(needs, piece, Coding(sampling).panel_rows(piece))


def outcome_count(model: Model) -> int:
    if isinstance(model, Arrays):
        shape = getattr(model.y, "shape", None) or np.shape(as_numeric("y", model.y))
        return shape[1] if len(shape) == 2 else 1
    return len(parse(model).roles[0]) if isinstance(model, str) else 1


def _one_outcome() -> FastIVError:
    return FastIVError(
        "This function needs one outcome; smooth_iv, sieve_iv and linear_iv take several. For "
        "their sum, use I(...)."
    )


def _for_lags(sample: Sample, lags: int | None) -> Sample:
    """Check the lags of a covariance, and put a panel's rows in the order that they need."""
    if lags is None:
        return sample
    integer("lags", lags, 0, min(sample.nobs - 1, MOST_LAGS))
    if sample.layout.by_period:
        return sample
    if sample.clusters:
        raise FastIVError("Give either lags or cluster, not both.")
    return in_time_order(sample)


def reverse_sides(sides: Sides) -> Sides:
    return replace(sides, regressors=sides.instruments, instruments=sides.regressors)


def read_curve(
    model: Model,
    data: Data | None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    *,
    whole: Sequence[str] = (),
    **options: Any,
) -> Sample:
    """Read a model in whose bracket x:z is a curve in x times z. Options are `read_sample`'s.

    The products that are named as `whole` stay single regressors. So does one that stands alone and
    has two values, such as treated:after, which is itself a binary treatment.
    """
    read = partial(read_sample, model, data, weights, cluster, panel, **options)
    side = 2 if options.get("is_reversed") else 1  # the instruments' terms, or the regressors'
    lone = lone_products(parse(model).roles[side]) if isinstance(model, str) else []
    if not lone:
        return read(whole=whole)
    sample = read(whole=(*whole, *lone))
    binary = binary_values(sample, tuple(name for name in lone if name in sample.layout.regressors))
    return sample if len(binary) == len(lone) else read(whole=(*whole, *binary))


def _cannot_absorb() -> FastIVError:
    return FastIVError(
        "This function cannot absorb fixed effects. Where it takes controls, write them as "
        "C(name) before the bracket. The functions that absorb them are smooth_iv, sieve_iv, "
        "control_function, linear_iv, oliva, ill_posedness, reduced_form and all the tests, and "
        "for a binary treatment marginal_treatment_effect."
    )


def require_bracket(sample: Sample, *, nonparametric: bool = True) -> None:
    """Check that there are regressors and instruments, and that each of them varies."""
    layout = sample.layout
    if not layout.regressors or not (layout.instruments or layout.instrument_factors):
        raise FastIVError(
            f"The model needs regressors and instruments, {EXAMPLE}. For a regression, repeat the "
            "regressor: 'y ~ [x ~ x]'."
        )
    require_variation(sample, layout.regressors, layout.instruments, nonparametric=nonparametric)


def require_variation(
    sample: Sample,
    regressors: tuple[str, ...],
    instruments: tuple[str, ...],
    *,
    nonparametric: bool = True,
) -> None:
    """Check that each variable varies, and that a nonparametric model can be fitted to them."""
    if nonparametric and not sample.layout.intercept:
        raise FastIVError("The constant is part of the unknown function; remove '0 +' or '- 1'.")
    for name in (*regressors, *instruments):
        if sample.is_constant(name):
            raise IdentificationError(
                f"{name!r} has 1 distinct value in the {sample.nobs:,} rows used; it must vary."
            )
    for name in instruments:
        counts = sample.profile.extents[name].counts
        if nonparametric and counts is not None and counts[0].max() == 1:
            raise FastIVError(
                f"{name!r} has a level for each of the {sample.nobs:,} rows, so it fits the "
                "regressors exactly and the result would be least squares. Merge its levels."
            )
