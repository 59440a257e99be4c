"""The leave-out instrument of UJIVE (Kolesár 2013), and what it adds to a covariance.

It is a row's fitted value from the instruments and the controls, less that from the controls alone,
both without the row or its cluster. So it is free of the row's own error, however many the
instruments and the controls are.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._checks import MAX_ENTRIES
from ..._errors import IdentificationError, warn
from ..._pool import map_over
from ..._types import Floats, Indices, Later
from ...bases.design import Design
from ...bases.linear_terms import linear_terms
from ...moments.fixed_effects.absorbed import listed
from ...moments.gram import start_products
from ...moments.variables import Variables, residuals
from ...quasi_bayes.moment_covariance import MomentCovariance
from ...rows.blocks import Block, slices
from ...rows.clusterings import is_nested
from ...rows.group_sums import GroupSums, Summand
from ...rows.levels import code_count
from ...rows.loading import loaded
from ...rows.sample import Sample
from ...solvers.whitening import positive_part
from ..moment_covariance import PilotFit
from .leverage import FITTED_EXACTLY, Hat, check_size
from .projection import (
    Projection,
    check_excluded,
    exogenous_names,
    first_stage,
    instrument_labels,
    with_instruments,
)

AT_ONCE = 1 << 20  # numbers in the coordinates of the rows that are worked on together
MOST_WORK = 3e11  # multiplications


@dataclass(frozen=True, eq=False)
class OutOfSample:
    """The leave-out instruments of new rows, which no fit has seen."""

    names: tuple[str, ...]
    full: Variables  # the residuals on the instruments and the controls
    base: Variables  # those on the controls alone
    regressors: dict[str, float]  # any value of each: it cancels

    def __call__(self, block: Block) -> Block:
        held = {name: np.full(len(block), value) for name, value in self.regressors.items()}
        whole = block.with_columns(held)
        instruments = np.ascontiguousarray((self.base(whole) - self.full(whole)).T)
        return block.with_columns(dict(zip(self.names, instruments, strict=True)))


@dataclass(frozen=True, eq=False)
class LeaveOut:
    """A sample whose excluded instruments are a leave-out fit of each endogenous regressor."""

    sample: Sample
    names: tuple[str, ...]  # of those columns
    count: int  # of the instruments that they stand for
    description: str
    classical_f: dict[str, float]  # of those instruments
    mean_leverage: float
    for_new_rows: OutOfSample

    def start_pair_covariance(self, errors: Variables) -> Later[Floats]:
        """Schedule what pairs of rows add to the covariance of the means of errors ⊗ instruments.

        Each row of a pair is in the other's instrument, so their scores are correlated (Chao,
        Swanson, Hausman, Newey and Woutersen 2012). Let t be a row's error times the part of its
        fitted value that was left out. Then K judges add

            Σ over judges [(Σ t)² − Σ t²].

        Other instruments count as one judge with K times the leverage, which divides that by K.
        """
        sample, factors = self.sample, self.sample.layout.instrument_factors
        judges = max(factors, key=partial(code_count, sample), default=None)
        codes = code_count(sample, judges) if judges else 1
        sums = sample.reduce_later(partial(_own_scores, self.names, errors, judges, codes))

        def covariance() -> Floats:
            by_judge, squares = sums()
            totals = by_judge.table()
            share = np.count_nonzero(totals.any(axis=1)) / self.count
            pairs = share * (totals.T @ totals - squares) / (1 - self.mean_leverage) ** 2
            scales = np.sqrt(np.maximum(squares.diagonal(), 1e-300))
            units = np.outer(scales, scales)
            return positive_part(pairs / units) * units / sample.weight**2

        return covariance

    def with_pairs(
        self, sample: Sample, pilot: PilotFit, own: MomentCovariance
    ) -> MomentCovariance:
        """Add the pairs' part to the covariance of a basis in the instruments times u.

        To first order, it is that of the instrument itself times the mean products of the basis'
        derivatives. So it weighs most on the functions that are finer than the instrument's noise.
        The rows then count as dependent, which makes the fit drop the finest of those.
        """
        sieve = pilot.moments.sieve
        pairs = self.start_pair_covariance(residuals(sample, sieve, pilot.coefficients[:, 0]))
        key = _slope_products, sieve.instruments.terms
        if key not in sample.memo:
            sample.memo[key] = [_slope_products(sample, sieve.instruments, n) for n in self.names]
        added = np.tensordot(pairs().diagonal(), sample.memo[key], 1)
        spare = len(own.uncorrected) - len(added)
        return replace(
            own,
            uncorrected=own.uncorrected + np.pad(added, (0, spare)),
            independent_variance=pilot.variance / sample.effective_rows,
        )


def _slope_products(sample: Sample, design: Design, name: str) -> Floats:
    """Return the mean products of the derivatives of the design's columns in one variable."""
    derivative, places = design.differentiated(1, name)
    whole = np.zeros((design.full_size, design.full_size))
    if len(places):
        whole[np.ix_(places, places)] = start_products(sample, derivative)()
    return whole[np.ix_(design.keep, design.keep)]


def _own_scores(
    names: tuple[str, ...], errors: Variables, judges: str | None, count: int, block: Block
) -> tuple[GroupSums, Floats]:
    """Return a block's sums of t by judge, and its Σ t t′, for `start_pair_covariance`."""
    own_parts = [block.weigh(block[_own_part_name(name)]) for name in names]
    scores = np.array([error * part for error in errors(block).T for part in own_parts])
    columns = (list(scores), [0.0] * len(scores), [1.0] * len(scores))
    codes = block[judges] if judges else np.zeros(len(block))
    return GroupSums.of([Summand([columns], len(scores), None)], codes, count), scores @ scores.T


def _own_part_name(name: str) -> str:
    return f" own part of {name}"


def can_leave_out(sample: Sample, lags: int | None) -> bool:
    """Return whether the rows fall into independent clusters, or are independent themselves."""
    return not (lags or sample.layout.clusters[1:] or sample.layout.by_period)


def leave_out(sample: Sample) -> LeaveOut:
    """Replace the excluded instruments by a leave-out fit of each endogenous regressor."""
    sample = loaded(sample, "The leave-out instrument's rows")
    layout, rows = sample.layout, sample.source.rows  # type: ignore[attr-defined]
    endogenous = linear_terms(sample, layout.endogenous)
    full = first_stage(sample, endogenous)
    base = Projection.of(sample, exogenous_names(layout), endogenous)
    count = full.rank - base.rank
    check_excluded(layout, count)

    by_cluster = bool(sample.clusters) and not _lie_within_clusters(sample)
    hats = Hat.of(full), Hat.of(base)
    errors = full.residual_values(endogenous.size), base.residual_values(endogenous.size)
    width = max(hat.width for hat in hats)
    if by_cluster:
        batches = _cluster_batches(rows.clusters[0], width)
    else:
        batches = _row_batches(len(rows), width)
    found = np.empty((2 * endogenous.size, len(rows)))

    plain = set(rows.columns) - {*layout.levels, *layout.absorbed, *layout.instrument_factors}

    def fill(batch: tuple[slice | Indices, int]) -> None:
        chosen, size = batch
        found[:, chosen] = _instruments(hats, errors, rows.take(chosen, plain), size).T

    list(map_over(fill, batches))
    if not found[: endogenous.size].any(axis=1).all():
        raise IdentificationError(
            f"No level of {listed(instrument_labels(layout))} has other rows to predict a row from."
        )
    names = [f"leave-out fit of {label}" for label in endogenous.labels]
    columns = dict(zip([*names, *map(_own_part_name, names)], found, strict=True))
    omitted = "a row's own cluster" if by_cluster else "the row itself"
    labels = instrument_labels(layout)
    shown = ", ".join(labels[:4]) + (f" and {len(labels) - 4:,} more" if labels[4:] else "")
    lows = {name: sample.range(name)[0] for name in endogenous.names}
    return LeaveOut(
        sample=with_instruments(sample.with_rows(rows.with_columns(columns)), names),
        names=tuple(names),
        count=count,
        description=f"{shown}; the fit on {count:,} functions of them, without {omitted}",
        classical_f=dict(zip(endogenous.labels, _classical_f(full, base), strict=True)),
        mean_leverage=full.rank / sample.nobs,
        for_new_rows=OutOfSample(tuple(names), *errors, lows),
    )


def _classical_f(full: Projection, base: Projection) -> list[float]:
    after, before = (np.diag(own.residuals.T @ own.gram @ own.residuals) for own in (full, base))
    explained = np.maximum(before - after, 0) / (full.rank - base.rank)
    unexplained = np.maximum(after, 1e-12 * before) / max(full.sample.nobs - full.rank, 1)
    return (explained / np.maximum(unexplained, 1e-300)).tolist()


def _lie_within_clusters(sample: Sample) -> bool:
    """Return whether every instrument is a category nested in the clusters, and warn if so."""
    layout = sample.layout
    if any(name not in layout.levels for name in layout.excluded):
        return False
    names = (*layout.instrument_factors, *layout.excluded)
    if not all(is_nested(sample, name, code_count(sample, name), 0) for name in names):
        return False
    warn(
        f"Each level of {listed(instrument_labels(layout))} lies within one cluster, so only the "
        "row itself is left out. The errors of a level's rows must then be uncorrelated, as they "
        "are if rows were assigned to the levels one by one."
    )
    return True


def _row_batches(count: int, width: int) -> list[tuple[slice | Indices, int]]:
    check_size(10 * count * width, MOST_WORK, "the steps")
    return [(part, 1) for part in slices(count, min(AT_ONCE // (width + 1) + 1, 1 << 16))]


def _cluster_batches(codes: Indices, width: int) -> list[tuple[slice | Indices, int]]:
    """Return the rows of some clusters of one size at a time, each batch with that size."""
    sizes = np.bincount(codes)
    check_size(sizes.max() * width, 4 * MAX_ENTRIES, "one cluster's table")
    check_size(float(sizes @ (10.0 + np.minimum(sizes, width))) * width, MOST_WORK, "the steps")
    order = np.argsort(sizes[codes] * len(sizes) + codes)
    distinct, counts = np.unique(sizes[sizes > 0], return_counts=True)
    alike = np.split(order, np.cumsum(distinct * counts)[:-1])
    batches: list[tuple[slice | Indices, int]] = []
    for size, rows in zip(distinct.tolist(), alike, strict=True):
        table = rows.reshape(-1, size)
        parts = slices(len(table), AT_ONCE // (size * (width + 8)) + 1)
        batches += [(table[part].ravel(), size) for part in parts]
    return batches


def _instruments(
    hats: tuple[Hat, Hat], errors: tuple[Variables, Variables], block: Block, size: int
) -> Floats:
    """Return the instruments of whole clusters of one size, and then the parts that they omit.

    Let A be I − H_cc and v the residuals, with the subscript 0 for the controls alone. The
    instrument is A₀⁻¹ v₀ − A⁻¹ v. Written as A⁺ (A A₀⁺ v₀ − v), it is zero wherever only the
    cluster itself determines the fit, as for a judge with one case.
    """
    full, base = (own(block) for own in errors)
    if size == 1:
        a, a_base = (np.maximum(1 - hat.leverages(block)[:, None], FITTED_EXACTLY) for hat in hats)
        instruments = (base / a_base - full / a) * (a > FITTED_EXACTLY)
    else:
        roots = np.sqrt(block.row_weights())[:, None]
        of_full, of_base = (hat.within(block, size) for hat in hats)
        difference = of_full.annihilated(of_base.solved(roots * base)) - roots * full
        instruments = of_full.solved(difference) / roots
    return np.hstack([instruments, base - full - instruments])
