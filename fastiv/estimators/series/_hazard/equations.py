"""The moments of a hazard λ(t, xₜ) whose regressors are endogenous (Florens 2010, (5.8), (5.9)).

Let Λ be a unit's hazard integrated along its own path of x, up to one of its events. On that clock
the events are a unit Poisson process, independent of w. So for every level u,

    E[the number of events with Λ ≤ u | w] = r(u),

where r(u) = u for repeated events, and 1 − exp(−u) for one spell. The follow-up shows this up to
some r̄. Let s = min(r(Λ) / r̄, 1). Integrated over u against sin lπs, for l = 1, 2, ..., it reads

    E[Σ over events (cos lπs − cos lπ) + r̄ cos lπ | w] = 0,

which is smooth in λ and needs no bandwidth. Each event is weighted by its inverse probability of
not being censored.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._types import Floats, Indices
from ....bases.design import Design
from ....bases.evaluation import Groups
from ....quasi_bayes import specification as spec
from .histories import Episodes, Histories

DEGREE = spec.HAZARD_COSINES
FREQUENCIES = np.pi * np.arange(1, DEGREE + 1)
LOG_LIMIT = 15  # of the hazard's ratio to the crude rate, so that no step overflows


@dataclass(frozen=True, eq=False)
class Clock:
    """The integrated hazards, when log λ is the crude rate's logarithm plus design @ θ."""

    histories: Histories
    episodes: Episodes
    design: Design

    @cached_property
    def _waits(self) -> Groups:
        """The episodes, grouped by the event that they lead to. A last group has all the others."""
        events, rows = self.histories.events, self.episodes.rows
        following = np.searchsorted(events, rows)
        next_owners = np.append(self.histories.event_owners, -1)[following]
        is_own = next_owners == self.histories.owners[rows]
        return Groups(np.where(is_own, following, len(events)), len(events) + 1)

    def increments(self, coefficients: Floats) -> Floats:
        """Return each episode's integrated hazard."""
        logarithms = self.design.dot(self.episodes.block, coefficients)
        return self.episodes.exposures * np.exp(np.clip(logarithms, -LOG_LIMIT, LOG_LIMIT))

    def _since_start(self, by_wait: Floats) -> Floats:
        """Accumulate sums over the waits between events, from each unit's start to each event."""
        if not self.histories.is_repeated:
            return by_wait[:-1]
        totals, owners = np.cumsum(by_wait[:-1], axis=0), self.histories.event_owners
        return totals - (totals - by_wait[:-1])[np.searchsorted(owners, owners)]

    def at_events(self, increments: Floats) -> Floats:
        """Return Λ, the integrated hazard at each event."""
        return self._since_start(np.bincount(self._waits.codes, increments, self._waits.size))

    def gradients(self, increments: Floats) -> Floats:
        """Return the gradient in θ of each event's integrated hazard."""
        sums = self.design.sums(self.episodes.block, increments, self._waits)
        return self._since_start(sums[:, self.design.kept])

    def mean_count(self, hazard: Floats) -> Floats:
        """Return r(u)."""
        return hazard if self.histories.is_repeated else -np.expm1(-hazard)

    def reach(self, coefficients: Floats, risks: Floats) -> Floats:
        """Return each unit's r̄: a level that all but a share n^(−1/2) reach in the follow-up.

        It is in proportion to `risks`, the hazard ratios that the units' exogenous controls give.
        One level for all would be the safest units', and would discard most of the events.
        """
        histories, increments = self.histories, self.increments(coefficients)
        units, shares = histories.survivors
        totals = np.bincount(histories.owners[self.episodes.rows], increments) / risks
        order = np.argsort(totals[units])
        passed = np.searchsorted(np.cumsum(shares[order]), len(totals) ** -0.5)
        if passed < len(units):
            return self.mean_count(risks * totals[units][order][passed])
        return self.mean_count(risks * (np.median(totals) if histories.is_repeated else np.inf))


@dataclass(frozen=True, eq=False)
class Equations:
    """The moments up to each unit's reach r̄, for orthonormal combinations of the cosines."""

    clock: Clock
    reach: Floats
    instruments: Floats  # units × orthonormal functions
    degrees: Indices  # for each of them, how many cosines it is set against
    mixing: Floats  # triangular, so that the first combinations have the lowest degrees

    @classmethod
    def of(
        cls, clock: Clock, instruments: Floats, degrees: Indices, point: Floats, risks: Floats
    ) -> "Equations":
        """Take the reach and the combinations from the hazard at this point."""
        plain = cls(clock, clock.reach(point, risks), instruments, degrees, np.eye(DEGREE))
        errors = plain._errors(clock.at_events(clock.increments(point)))
        covariance = np.cov(errors.T, aweights=clock.histories.shares, ddof=0)
        root = np.linalg.cholesky(covariance + 1e-6 * np.trace(covariance) * np.eye(DEGREE))
        return cls(clock, plain.reach, instruments, degrees, np.linalg.inv(root).T)

    @cached_property
    def _reach_by_event(self) -> Floats:
        return self.reach[self.clock.histories.event_owners]

    def _angles(self, hazards: Floats) -> Floats:
        """Return lπs, with shape (event, cosine)."""
        shares = self.clock.mean_count(hazards) / self._reach_by_event
        return np.outer(np.minimum(shares, 1), FREQUENCIES)

    def _errors(self, hazards: Floats) -> Floats:
        """Return each unit's error for each combination of the cosines."""
        histories, at_reach = self.clock.histories, np.cos(FREQUENCIES)
        terms = (np.cos(self._angles(hazards)) - at_reach).T * histories.event_counts
        sums = [np.bincount(histories.event_owners, own, len(self.instruments)) for own in terms]
        return (np.column_stack(sums) + np.outer(self.reach, at_reach)) @ self.mixing

    def _slopes(self, hazards: Floats) -> Floats:
        """Return the derivative of those errors in each event's integrated hazard."""
        histories = self.clock.histories
        rates = np.ones(len(hazards)) if histories.is_repeated else np.exp(-hazards)
        derivatives = -FREQUENCIES * np.sin(self._angles(hazards))
        factors = rates * histories.event_counts / self._reach_by_event
        return factors[:, None] * derivatives @ self.mixing

    def _products(self, instruments: Floats, cosines: Floats) -> Floats:
        """Return instruments × cosines, each instrument with its own number of the first ones."""
        each = enumerate(cosines.T)
        return np.hstack([instruments[:, self.degrees > k] * own[:, None] for k, own in each])

    def scores(self, point: Floats) -> Floats:
        """Return each unit's moments."""
        hazards = self.clock.at_events(self.clock.increments(point))
        return self._products(self.instruments, self._errors(hazards))

    def at(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the moments and their Jacobian."""
        increments, shares = self.clock.increments(point), self.clock.histories.shares
        hazards, owners = self.clock.at_events(increments), self.clock.histories.event_owners
        values = shares @ self._products(self.instruments, self._errors(hazards))
        slopes = self._slopes(hazards) * shares[owners, None]
        by_event = self._products(self.instruments[owners], slopes)
        return values, by_event.T @ self.clock.gradients(increments)
