"""Start–stop rows, as each unit's history, cut into episodes with a constant hazard."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._errors import FastIVError
from ...._types import Floats, Indices
from ....quasi_bayes import specification as spec
from ....rows.blocks import Block, Memory
from ....rows.sample import Sample, open_sample
from .._censoring import FEWEST_FOLLOWED, dependent_censoring, not_censored, read_events

EVENTS_PER_CELL = 10  # at the least
TIME = "time rank"  # of an episode's cell, from 0 to 1. A formula cannot name it by accident


@dataclass(frozen=True, eq=False)
class Histories:
    """The rows in order of unit and time. Times count from the start that all the units share."""

    sample: Sample
    rows: Block
    owners: Indices  # each row's unit
    origin: float
    starts: Floats
    stops: Floats
    ended: np.ndarray  # whether a row stops at an event

    @classmethod
    def of(cls, sample: Sample, *, start: str, event: str, unit: str) -> "Histories":
        """Sort and check the rows. `unit` must be the sample's last way of clustering."""
        rows, outcome = sample.rows("duration_iv with start"), sample.layout.outcome
        owners = np.unique(rows.clusters[-1], return_inverse=True)[1]
        order = np.lexsort((rows[start], owners))
        rows, origin = rows.take(order), float(rows[start].min())
        starts, stops = rows[start] - origin, rows[outcome] - origin
        found = cls(sample, rows, owners[order], origin, starts, stops, read_events(rows, event))
        found._check(start, unit)
        return found

    def _check(self, start: str, unit: str) -> None:
        outcome = self.sample.layout.outcome
        if (self.stops <= self.starts).any():
            raise FastIVError(f"{outcome!r} must be later than {start!r} in every row.")
        expected = np.append(0, self.stops[:-1])
        expected[self.first] = 0
        if faults := np.count_nonzero(np.abs(self.starts - expected) > 1e-6 * self.stops):
            raise FastIVError(
                f"{faults:,} rows do not start where the one before them in their {unit!r} stops, "
                f"or a first row at {self.origin:g}. Count time from each unit's own start, and "
                "leave no gaps: the hazard is integrated over the whole spell."
            )
        fixed = self.rows.row_weights(), self.rows.clusters[0]
        if any((column != column[self.first][self.owners]).any() for column in fixed):
            raise FastIVError(f"Weights and clusters must be the same in all of a {unit!r}'s rows.")

    @cached_property
    def first(self) -> Indices:
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    @cached_property
    def last(self) -> Indices:
        return np.append(self.first[1:], len(self.owners)) - 1

    @cached_property
    def is_repeated(self) -> bool:
        """Whether some unit is followed beyond an event."""
        return bool(np.delete(self.ended, self.last).any())

    @cached_property
    def shares(self) -> Floats:
        """The units' weights, which sum to one."""
        weights = self.rows.row_weights()[self.first]
        return weights / weights.sum()

    @cached_property
    def followed(self) -> Floats:
        """The probability of not being censored before each row's stop."""
        return not_censored(self.stops[self.last], ~self.ended[self.last], self.shares, self.stops)

    @cached_property
    def follow_up(self) -> float:
        """The time beyond which too few units are seen."""
        return float(self.stops[self.followed >= FEWEST_FOLLOWED].max())

    @cached_property
    def events(self) -> Indices:
        """The rows that stop at an event within the follow-up."""
        return np.flatnonzero(self.ended & (self.stops <= self.follow_up))

    @cached_property
    def event_owners(self) -> Indices:
        return self.owners[self.events]

    @cached_property
    def event_counts(self) -> Floats:
        """Each event's weight: its inverse probability of not being censored."""
        return 1 / self.followed[self.events]

    @cached_property
    def survivors(self) -> tuple[Indices, Floats]:
        """The units that are still at risk as the follow-up ends, and the shares they stand for."""
        ends, ended = self.stops[self.last], self.ended[self.last]
        units = np.flatnonzero((ends > self.follow_up) | ((ends == self.follow_up) & ~ended))
        followed = self.followed[self.stops <= self.follow_up].min()
        return units, self.shares[units] / followed

    def unit_sample(self) -> Sample:
        """Return a row for each unit: its instruments and controls as it starts.

        The endogenous regressors are those at its end, as they may all start alike.
        """
        layout, rows = self.sample.layout, self.rows.take(self.first)
        at_end = (*layout.endogenous, layout.outcome)
        rows = rows.with_columns({name: self.rows[name][self.last] for name in at_end})
        ways = slice(len(layout.clusters) - 1)
        rows = replace(rows, clusters=rows.clusters[ways])
        own = replace(layout, clusters=layout.clusters[ways])
        return open_sample(own, Memory(rows), self.sample.reader)

    def coarse_times(self) -> str | None:
        """Return a warning if the events' times have fewer values than the hazard has cells."""
        counts = np.unique(self.stops[self.events], return_counts=True)[1]
        values = counts.sum() ** 2 / np.sum(counts**2.0)
        if values >= spec.HAZARD_CELLS:
            return None
        return (
            f"The events fall at only about {values:.0f} different times. Each is taken to happen "
            "at the very end of its row, which biases the hazard. If the times are whole periods, "
            "move each event to a random time within its period."
        )

    def dependent_censoring(self) -> str | None:
        units = self.rows.take(self.first)
        return dependent_censoring(
            self.sample, units, self.stops[self.last], ~self.ended[self.last]
        )

    def describe(self) -> str:
        counts = f"{len(self.first):,} units, {np.count_nonzero(self.ended):,} events"
        return f"{counts}, {np.mean(~self.ended[self.last]):.0%} censored, in start–stop rows"


@dataclass(frozen=True, eq=False)
class Episodes:
    """The rows, cut wherever they pass from one cell of time to the next."""

    edges: Floats  # of the cells, up to the end of the follow-up
    crude_rates: Floats  # each cell's events for each unit of time at risk
    block: Block  # the regressors, the controls and TIME
    rows: Indices  # the row of the histories that each episode is from
    exposures: Floats  # its length × its cell's crude rate

    @classmethod
    def of(cls, histories: Histories, names: tuple[str, ...]) -> "Episodes":
        edges, stops = _cell_edges(histories), np.minimum(histories.stops, histories.follow_up)
        first_cells = np.searchsorted(edges, histories.starts, "right") - 1
        last_cells = np.searchsorted(edges, stops) - 1
        counts = np.maximum(last_cells - first_cells + 1, 0)
        rows = np.repeat(np.arange(len(counts)), counts)
        cells = first_cells[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        ends = np.minimum(stops[rows], edges[cells + 1])
        lengths = ends - np.maximum(histories.starts[rows], edges[cells])

        weights, events = histories.shares[histories.owners], histories.events
        at_risk = np.bincount(cells, weights[rows] * lengths)
        rates = np.bincount(last_cells[events], weights[events], len(at_risk)) / at_risk
        columns = {name: histories.rows[name][rows] for name in names}
        block = Block({**columns, TIME: cell_ranks(len(rates))[cells]})
        return cls(edges, rates, block, rows, lengths * rates[cells])


def cell_ranks(count: int) -> Floats:
    return (np.arange(count) + 0.5) / count


def _cell_edges(histories: Histories) -> Floats:
    """Return the edges of cells that are open on the left, and have about equally many events."""
    times = histories.stops[histories.events]
    weights = histories.shares[histories.event_owners]
    count = int(np.clip(len(times) // EVENTS_PER_CELL, 1, spec.HAZARD_CELLS))
    order = np.argsort(times)
    below = np.cumsum(weights[order]) / weights.sum()
    inner = np.unique(times[order][np.searchsorted(below, np.arange(1, count) / count - 1e-12)])
    return np.concatenate([[0], inner[inner < times.max()], [histories.follow_up]])
