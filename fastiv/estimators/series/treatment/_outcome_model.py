"""The regression of the outcome on functions of the propensity p, in each state D.

    E[y | D = 1, p, c] = c′(γ + δ) + the mean of s + τ / 2 over (0, p),
    E[y | D = 0, p, c] = c′γ + the mean of s − τ / 2 over (p, 1).

The coefficients θ are those of τ, s, δ and γ in turn. The controls c count from their means.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._errors import warn
from ...._types import Floats
from ....bases.axis import Axis
from ....bases.by_group import by_group
from ....bases.design import Design
from ....bases.linear_terms import Linear
from ....bases.placing import indicator_axis
from ....bases.sieve import centred_outcome, check_rows
from ....moments.collinearity import well_separated_columns
from ....moments.fixed_effects.absorbed import listed
from ....moments.fixed_effects.effects import residualised_products
from ....moments.gram import mean_products
from ....quasi_bayes import specification as spec
from ....quasi_bayes.indirect_regression import IndirectRegression
from ....rows.sample import Sample
from ....solvers.projection import orthonormal_residuals, project
from ._resistance import ResistanceBasis
from ._treatment import TREATED

STATE = indicator_axis(TREATED, np.array([0.0, 1.0]))


class Places(NamedTuple):
    """Where each part lies among the coefficients."""

    effect: slice  # τ
    average: slice  # s
    interactions: slice  # δ
    controls: slice  # γ

    @classmethod
    def of(cls, functions: int, controls: int) -> "Places":
        ends = np.cumsum([0, functions, functions, controls, controls]).tolist()
        return cls(*map(slice, ends, ends[1:]))


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """The moments of W = [the propensity's basis, c] for the untreated and the treated, and y."""

    sample: Sample  # with the columns that the design reads
    basis: ResistanceBasis
    axis: Axis  # the propensity's basis
    controls: Design  # c: the formula's controls, and then further ones
    design: Design  # W
    gram: Floats
    raw_gram: Floats  # before any fixed effects are partialled out

    @classmethod
    def measure(
        cls, sample: Sample, basis: ResistanceBasis, axis: Axis, controls: Design
    ) -> "OutcomeModel":
        """Make the moment pass, on rows that have the propensity and the controls."""
        check_rows(sample, 2 * (controls.size + 2), "Use fewer controls.")
        design = by_group(STATE, Design.of((axis,)) + controls)
        whole = design + Design.of(centred_outcome(sample))
        if sample.layout.absorbed:
            gram, raw_gram, _ = residualised_products(sample, whole)
        else:
            gram = raw_gram = mean_products(sample, whole)
        return cls(sample, basis, axis, controls, design, gram, raw_gram)

    @property
    def whole(self) -> Design:
        return self.design + Design.of(centred_outcome(self.sample))

    @cached_property
    def places(self) -> Places:
        return Places.of(self.basis.size, self.controls.size)

    def in_each_state(self, functions: Floats) -> Floats:
        """Turn functions of the propensity (in columns) into combinations of W, state by state."""
        return np.kron(np.eye(2), np.pad(functions, ((0, self.controls.size), (0, 0))))

    @cached_property
    def _states(self) -> Floats:
        """The indicators of the untreated and of the treated, as combinations of W."""
        return self.in_each_state(self.axis.constant[:, None])

    @cached_property
    def _controls(self) -> Floats:
        """The controls themselves, as combinations of W."""
        return np.tile(np.eye(self.design.size // 2)[:, self.axis.size :], (2, 1))

    @cached_property
    def control_means(self) -> Floats:
        return self._states.sum(axis=1) @ self.gram[:-1, :-1] @ self._controls

    @cached_property
    def _centred_controls(self) -> Floats:
        return self._controls - np.outer(self._states.sum(axis=1), self.control_means)

    @cached_property
    def operator(self) -> Floats:
        """The matrix from θ to the coefficients on W."""
        nodes, size = self.axis.nodes, self.basis.size
        above = self.in_each_state(self.axis.represent(self.basis.means_above(nodes)))[:, :size]
        below = self.in_each_state(self.axis.represent(self.basis.means_below(nodes)))[:, size:]
        is_treated = np.repeat([0, 1], self.design.size // 2)[:, None]
        controls = self._centred_controls
        return np.hstack([(below - above) / 2, below + above, is_treated * controls, controls])

    def regression(self, named: Linear) -> IndirectRegression:
        """Return the regression for the engine, without the controls that add nothing.

        `named` holds the formula's controls. One that varies in only one state gets a warning.
        """
        places, unit = self.places, np.eye(self.operator.shape[1])
        levels = [unit[:, own].sum(axis=1) for own in (places.average, places.effect)]
        flat = np.column_stack([*levels, unit[:, places.controls], unit[:, places.interactions]])
        columns = self.operator @ flat
        products = columns.T @ self.gram[:-1, :-1] @ columns
        uncentred = products.diagonal() + np.r_[0, 0, np.tile(self.control_means**2, 2)]
        kept = well_separated_columns(products, uncentred)

        first = 2 + self.controls.size
        if lost := [label for j, label in enumerate(named.labels, first) if j not in kept]:
            warn(
                f"The treated or the untreated do not vary in {listed(lost)}, so the treatment's "
                "effect is taken not to vary with that. Leave out the groups that have only one "
                "state."
            )
        interacting = [j for j in range(named.size) if first + j in kept]
        ridge = self._ridge(interacting, range(named.size, self.controls.size))
        return IndirectRegression(
            self.gram + ridge, self.operator, flat[:, kept], places.average.stop, ridge[:-1, :-1]
        )

    def _ridge(self, named: Sequence[int], further: Sequence[int]) -> Floats:
        """Return a ridge on the further controls' interactions with the treatment.

        It is the mean products of a few pseudo-observations, in which the further controls add
        nothing to what the named ones say of the effect. That prior matters only where one state
        has no rows, and a polynomial would otherwise diverge.
        """
        raw, controls = self.raw_gram[:-1, :-1], self._centred_controls
        bends = controls[:, further] - project(raw, controls[:, further], controls[:, named])
        to_interactions = (np.repeat([-1, 1], len(raw) // 2)[:, None] * self._controls)[:, further]
        products = to_interactions @ (bends.T @ raw @ bends) @ to_interactions.T
        return np.pad(products, (0, 1)) * spec.INTERACTION_PRIOR_ROWS / self.sample.effective_rows

    def on_named_controls(self, count: int) -> Floats:
        """Return the slopes of all the controls (in columns) on the first `count` of them."""
        covariance = self._centred_controls.T @ self.gram[:-1, :-1] @ self._centred_controls
        return np.linalg.solve(covariance[:count, :count], covariance[:count])

    def propensity_line(self) -> Floats:
        """Return the standardised propensity, as one combination of W (in a column)."""
        line = self.in_each_state(self.axis.nodes[:, None]).sum(axis=1, keepdims=True)
        constant = self._states.sum(axis=1, keepdims=True)
        return orthonormal_residuals(self.gram[:-1, :-1], line, constant)

    def slopes(self, coefficients: Floats) -> tuple[Design, Floats]:
        """Return the derivative of the fitted outcome in the propensity, for a given θ."""
        by_state = (self.operator @ coefficients).reshape(2, -1)
        derivatives = Design.of((STATE, self.axis.differentiated(1)))
        return derivatives, by_state[:, : self.axis.size].ravel()
