"""The regression of the outcome on functions of the propensity p, in each state D.

    E[y | D = 1, p, c] = c′(γ + δ) + the mean of s + τ / 2 over (0, p),
    E[y | D = 0, p, c] = c′γ + the mean of s − τ / 2 over (p, 1).

The coefficients θ are those of τ, s, δ and γ in turn. The controls c count from their means.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._errors import warn
from ...._matrices import block_diag
from ...._types import Floats
from ....bases.axis import Axis
from ....bases.design import Column, Design, Term
from ....bases.linear_terms import Linear
from ....bases.placing import indicator_axis
from ....bases.sieve import centred_outcome, check_rows
from ....moments.collinearity import independent_columns
from ....moments.fixed_effects.absorbed import listed
from ....moments.gram import mean_products
from ....quasi_bayes.indirect_regression import IndirectRegression
from ....rows.blocks import Block
from ....rows.sample import Sample
from ....solvers.projection import orthonormal_residuals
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
class Interactions:
    """A design times the treatment. As a step, it adds the columns that this needs."""

    plain: Design

    @staticmethod
    def _label(column: Column) -> str:
        return f"{TREATED} × {column.name}"

    def _term(self, term: Term) -> Term:
        return (
            Column(self._label(term), 0, term.scale) if isinstance(term, Column) else (STATE, *term)
        )

    @cached_property
    def design(self) -> Design:
        terms = [self._term(term) for term in self.plain.terms]
        sizes = [Design.of(term).size for term in self.plain.terms]
        # A tensor's first half belongs to the untreated.
        skipped = [size * (not isinstance(t, Column)) for t, size in zip(terms, sizes, strict=True)]
        places = np.arange(sum(sizes)) + np.repeat(np.cumsum(skipped), sizes).astype(np.intp)
        return Design(tuple(terms), places[self.plain.keep])

    def __call__(self, block: Block) -> Block:
        columns = (term for term in self.plain.terms if isinstance(term, Column))
        return block.with_columns(
            {self._label(c): (c.values(block) - c.shift) * block[TREATED] for c in columns}  # type: ignore[operator]
        )


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """The moments of [the propensity's basis in each state, D × c, c, y]."""

    sample: Sample  # with the columns that the design reads
    basis: ResistanceBasis
    axis: Axis  # the propensity's basis
    controls: Design  # c: the formula's controls, and then further ones
    whole: Design  # the regression's design, and the outcome
    gram: Floats

    @classmethod
    def measure(
        cls, sample: Sample, basis: ResistanceBasis, axis: Axis, controls: Design
    ) -> "OutcomeModel":
        """Make the moment pass, on rows that have the propensity and the controls."""
        check_rows(sample, 2 * (controls.size + 2), "Use fewer controls.")
        interactions = Interactions(controls)
        sample = sample.extended(interactions)
        whole = Design.of((STATE, axis)) + interactions.design + controls
        whole += Design.of(centred_outcome(sample))
        return cls(sample, basis, axis, controls, whole, mean_products(sample, whole))

    @property
    def design(self) -> Design:
        return self.whole.subset(slice(-1)).without_unused()

    @cached_property
    def places(self) -> Places:
        return Places.of(self.basis.size, self.controls.size)

    @cached_property
    def states(self) -> Floats:
        """The indicators of the untreated and of the treated, as combinations of the design."""
        own = np.kron(np.eye(2), self.axis.constant[:, None])
        return np.pad(own, ((0, 2 * self.controls.size), (0, 0)))

    @cached_property
    def control_means(self) -> Floats:
        return self.states.sum(axis=1) @ self.gram[:-1, -1 - self.controls.size : -1]

    @cached_property
    def operator(self) -> Floats:
        """The matrix from θ to the regression's coefficients."""
        nodes, means = self.axis.nodes, self.control_means
        above = self.axis.represent(self.basis.means_above(nodes))
        below = self.axis.represent(self.basis.means_below(nodes))
        curves = np.block([[-above / 2, above], [below / 2, below]])
        operator = block_diag(curves, np.eye(2 * len(means)))
        operator[:, self.places.interactions] -= np.outer(self.states[:, 1], means)
        operator[:, self.places.controls] -= np.outer(self.states.sum(axis=1), means)
        return operator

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
        kept = independent_columns(products, uncentred)

        first = 2 + self.controls.size
        if lost := [label for j, label in enumerate(named.labels, first) if j not in kept]:
            warn(
                f"The treated or the untreated do not vary in {listed(lost)}, so the treatment's "
                "effect is taken not to vary with that. Leave out the groups that have only one "
                "state."
            )
        return IndirectRegression(self.gram, self.operator, flat[:, kept], places.average.stop)

    def on_named_controls(self, count: int) -> Floats:
        """Return the slopes of all the controls (in columns) on the first `count` of them."""
        own, means = slice(-1 - self.controls.size, -1), self.control_means
        covariance = self.gram[own, own] - np.outer(means, means)
        return np.linalg.solve(covariance[:count, :count], covariance[:count])

    def propensity_line(self) -> Floats:
        """Return the standardised propensity, as one combination of the design (in a column)."""
        gram, line = self.gram[:-1, :-1], np.tile(self.axis.nodes, 2)
        constant = self.states.sum(axis=1)[:, None]
        return orthonormal_residuals(
            gram, np.pad(line, (0, len(gram) - len(line)))[:, None], constant
        )

    def slopes(self, coefficients: Floats) -> tuple[Design, Floats]:
        """Return the derivative of the fitted outcome in the propensity, for a given θ."""
        derivatives = Design.of((STATE, self.axis.differentiated(1)))
        return derivatives, (self.operator @ coefficients)[: derivatives.size]
