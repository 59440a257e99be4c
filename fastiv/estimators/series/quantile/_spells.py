"""Censored spells and repeated events, as rows that each count for some number of events."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._errors import FastIVError
from ...._types import Floats, Indices
from ....rows.blocks import Block, Memory
from ....rows.sample import Sample, open_sample
from .._censoring import FEWEST_FOLLOWED, dependent_censoring, not_censored, read_events
from ._equations import COUNT


class Spells(NamedTuple):
    """Spells as rows that each count for some number of events.

    A unit's rows share its weight. The weighted mean of COUNT × 1(time ≤ t) then estimates the mean
    number of events by t, as if nothing were censored.
    """

    sample: Sample
    follow_up: float  # the time beyond which too few units are seen
    reach: float  # the mean number of events by then
    # For repeated events: the time of each row's unit's last event, if no row closes its follow-up.
    open_ends: Floats | None
    units: int
    events: int
    censored: float  # the share of the units
    warning: str | None  # of censoring that is not independent

    def describe(self) -> str:
        if self.open_ends is None:
            return f"{self.units:,} spells, {self.censored:.0%} censored"
        return f"{self.units:,} units, {self.events:,} events"


def count_events(sample: Sample, event: str | None, unit: str | None) -> Spells:
    """Weight each event by its inverse probability of being observed.

    `unit` must be the sample's last way of clustering.
    """
    rows, layout = sample.rows("duration_iv with event or unit"), sample.layout
    times, ended = rows[layout.outcome], read_events(rows, event)
    owners = np.unique(rows.clusters[-1], return_inverse=True)[1] if unit else np.arange(len(rows))
    order = np.lexsort((~ended, times, owners))
    last = order[np.append(np.diff(owners[order]) > 0, True)]  # each unit's last row
    if unit:
        _check_fixed(sample, rows, last[owners], unit)

    weights, sizes = rows.row_weights(), np.bincount(owners)[owners]
    followed = not_censored(times[last], ~ended[last], weights[last], at=times)
    counts = np.where(ended, sizes / np.maximum(followed, 1e-300), 0)
    is_seen = followed >= FEWEST_FOLLOWED
    reach = np.sum((weights / sizes * counts)[is_seen]) / weights[last].sum()

    # A cluster that was given holds the units, and stands in for them.
    ways = slice(1 if unit else None)
    counted = Block({**rows.columns, COUNT: counts}, rows.weights, rows.clusters[ways])
    if unit:
        counted = replace(counted, weights=weights / sizes)
    layout = replace(layout, clusters=layout.clusters[ways])
    return Spells(
        sample=open_sample(layout, Memory(counted), sample.reader).counted_as(sample),
        follow_up=float(times[is_seen].max()) if (~ended).any() else np.inf,
        reach=float(reach),
        open_ends=np.where(ended[last], times[last], np.inf)[owners] if unit else None,
        units=len(last),
        events=int(ended.sum()),
        censored=float(np.mean(~ended[last])),
        warning=dependent_censoring(sample, rows.take(last), times[last], ~ended[last]),
    )


def _check_fixed(sample: Sample, rows: Block, last: Indices, unit: str) -> None:
    """Refuse a column that varies within a unit. `last` holds each row's unit's last row."""
    layout = sample.layout
    names = layout.with_multipliers((*layout.regressors, *layout.instruments, *layout.controls))
    columns: dict[str, np.ndarray] = {name: rows[name] for name in names}
    columns |= {layout.weights or "": rows.row_weights(), layout.clusters[0]: rows.clusters[0]}
    for name, column in columns.items():
        if (column != column[last]).any():
            raise FastIVError(
                f"{name!r} changes within a {unit!r}. Regressors, instruments, controls, weights "
                "and clusters must be the same in all of a unit's rows. For regressors that change "
                "over a spell, give start–stop rows and start."
            )
