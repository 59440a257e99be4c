"""Treatment effects as weighted means of the curve (Heckman and Vytlacil 2005).

Treating those of a row's type whose resistance is below p gains G(p, c) = ∫₀ᵖ τ(u) du + p c′δ. An
effect compares some scenarios, each with a propensity p and a factor a for every row:

    effect = E Σ a G(p, c) / E Σ a p.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...._types import Floats, Later
from ....bases.design import Design
from ....bases.evaluation import Groups
from ....inference.effects.averages import group_dummies, groups_of
from ....moments.scores import start_score_covariance
from ....rows.blocks import Block
from ....rows.sample import Sample
from ._indices import INSTRUMENT
from ._outcome_model import Places
from ._propensity import DENSITY, PROPENSITY
from ._resistance import ResistanceBasis
from ._support import Support

NO_CHANGE = 1e-9  # a mean change in the propensity


class Scenario(NamedTuple):
    factor: Floats | float
    propensity: Floats | float
    # If the propensity is estimated: its derivative in the index, and rows with the index's design.
    density: Floats | None = None
    block: Block | None = None

    @classmethod
    def fitted(cls, factor: Floats | float, block: Block) -> "Scenario":
        return cls(factor, block[PROPENSITY], block[DENSITY], block)


Effect = Callable[[Block], list[Scenario]]


def everyone(block: Block) -> list[Scenario]:
    return [Scenario(1.0, 1.0)]


def the_treated(block: Block) -> list[Scenario]:
    return [Scenario.fitted(1.0, block)]


def the_untreated(block: Block) -> list[Scenario]:
    return [Scenario(1.0, 1.0), Scenario.fitted(-1.0, block)]


def compliers(share_treated: float, block: Block) -> list[Scenario]:
    """Weigh as two-stage least squares does. The second scenario only centres each row's part."""
    instrument = block[INSTRUMENT]
    return [Scenario.fitted(instrument, block), Scenario(-instrument, share_treated)]


@dataclass(frozen=True, eq=False)
class Gains:
    """What G is made of."""

    basis: ResistanceBasis
    controls: Design
    index: Design  # the propensity's

    @property
    def places(self) -> Places:
        return Places.of(self.basis.size, self.controls.size)


class Weights(NamedTuple):
    """Some effects as combinations of θ. Each array has a row for each effect and group."""

    counts: Floats  # of the group's rows
    shares: Floats  # of the sample's weight that the group has
    moved: Floats  # E Σ a p, within the group
    directions: Floats  # with the controls as they stand

    def centred(self, places: Places, control_means: Floats) -> Floats:
        """Return the directions for the θ of a fit, whose controls count from their means."""
        directions = self.directions.copy()
        directions[:, places.interactions] -= control_means
        return directions


class Errors(NamedTuple):
    """What else those effects depend on."""

    by_index: Floats  # the gradient in the propensity's coefficients
    row_covariance: Floats  # from the sampling of the rows that are averaged over
    outside: Floats  # the share of the weight on the curve that lies outside the support


@dataclass(frozen=True, eq=False)
class WeightedMeans:
    """Some effects in each of some groups, from two passes."""

    gains: Gains
    effects: Sequence[Effect]
    group_count: int = 1

    def start_weights(self, sample: Sample) -> Later[Weights]:
        sums = sample.reduce_later(self._weight_sums)

        def weights() -> Weights:
            counts, totals, moved, integrals, controls = sums()
            gains, totals = self.gains, np.maximum(totals, 1e-300)
            directions = np.zeros((len(moved), gains.places.controls.stop))
            directions[:, gains.places.effect] = integrals @ gains.basis.integration
            directions[:, gains.places.interactions] = controls
            divisors = np.where(np.abs(moved) > NO_CHANGE * totals, moved, np.inf)
            return Weights(
                counts, totals / sample.weight, moved / totals, directions / divisors[:, None]
            )

        return weights

    def _weight_sums(self, block: Block) -> tuple[Floats, ...]:
        groups, weights = groups_of(block, self.group_count), block.row_weights()
        counts, totals = _totals(np.ones(len(block)), groups), _totals(weights, groups)
        axis, found = self.gains.basis.integral_axis, []
        for effect in self.effects:
            moved, integrals = np.zeros(len(block)), np.zeros((groups.size, axis.size))
            for factor, p, _, _ in effect(block):
                moved += factor * p
                if isinstance(p, float):
                    integrals += np.outer(
                        _totals(weights * factor, groups), axis.matrix(np.array([p]))
                    )
                else:
                    integrals += _sums(
                        Design.of((axis,)), {PROPENSITY: p}, weights * factor, groups
                    )
            moved = block.weigh(moved)
            controls = _sums(self.gains.controls, block, moved, groups)
            found.append((counts, totals, _totals(moved, groups), integrals, controls))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def with_row_parts(
        self, sample: Sample, weights: Weights, coefficients: Floats, names: Sequence[str]
    ) -> Sample:
        """Add a column for each effect: Σ a (G − effect × p), whose mean in each group is zero."""
        values = (weights.directions @ coefficients).reshape(len(self.effects), -1)
        return sample.mapped(partial(self._row_parts, coefficients, values, names))

    def _row_parts(
        self, coefficients: Floats, values: Floats, names: Sequence[str], block: Block
    ) -> Block:
        gains, codes = self.gains, groups_of(block, self.group_count).codes
        interactions = coefficients[gains.places.interactions]
        of_controls = gains.controls.dot(block, interactions) if len(interactions) else 0.0
        integral = gains.basis.integration @ coefficients[gains.places.effect]
        columns = {}
        for effect, own, name in zip(self.effects, values, names, strict=True):
            shift = of_controls - (own[codes] if len(own) > 1 else own[0])
            total = np.zeros(len(block))
            for k, (factor, p, density, _) in enumerate(effect(block)):
                total += factor * (self._integral(integral, p) + p * shift)
                if density is not None:
                    margin = self._integral(integral, p, deriv=1) + shift
                    columns[f"{name}, by index {k}"] = factor * margin * density
            columns[name] = total
        return block.with_columns(columns)

    def _integral(self, coefficients: Floats, points: Floats | float, deriv: int = 0) -> Floats:
        design = Design.of((self.gains.basis.integral_axis.differentiated(deriv),))
        return design.dot(Block({PROPENSITY: np.atleast_1d(points)}), coefficients)

    def start_errors(
        self, sample: Sample, weights: Weights, names: Sequence[str], support: Support
    ) -> Later[Errors]:
        """Schedule the second pass, over a sample `with_row_parts` of these names."""
        sums = sample.reduce_later(partial(self._error_sums, names, support))
        dummies = [group_dummies(self.group_count)] * len(names)
        scores = start_score_covariance(sample, dummies, partial(_named, names), None, joint=True)
        moved = np.where(np.abs(weights.moved) > NO_CHANGE, weights.shares * weights.moved, np.inf)

        def errors() -> Errors:
            by_index, outside = (own / sample.weight for own in sums())
            row_covariance = scores().matrix() / np.outer(moved, moved)
            return Errors(by_index / moved[:, None], row_covariance, np.clip(outside / moved, 0, 1))

        return errors

    def _error_sums(
        self, names: Sequence[str], support: Support, block: Block
    ) -> tuple[Floats, ...]:
        groups, index, found = groups_of(block, self.group_count), self.gains.index, []
        for effect, name in zip(self.effects, names, strict=True):
            by_index, outside = np.zeros((groups.size, index.size)), np.zeros(len(block))
            for k, (factor, p, density, rows) in enumerate(effect(block)):
                outside += factor * (p - np.clip(p, *support) + support.low)
                if density is not None:
                    margins = block.weigh(block[f"{name}, by index {k}"])
                    by_index += _sums(index, rows, margins, groups)
            found.append((by_index, _totals(block.weigh(outside), groups)))
        return tuple(map(np.concatenate, zip(*found, strict=True)))


def _named(names: Sequence[str], block: Block) -> tuple[Block, list[Floats]]:
    return block, [block[name] for name in names]


def _totals(values: Floats, groups: Groups) -> Floats:
    if groups.size == 1:
        return values.sum(keepdims=True)
    return np.bincount(groups.codes, values, groups.size)


def _sums(design: Design, columns: Any, weights: Floats, groups: Groups) -> Floats:
    if not design.size:
        return np.zeros((groups.size, 0))
    return design.sums(columns, weights, groups)[:, design.keep]
