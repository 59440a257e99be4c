"""Treatment effects as weighted means of the curve (Heckman and Vytlacil 2005).

Treating those of a row's type whose resistance is below p gains G(p, c) = ∫₀ᵖ τ(u) du + p c′δ. An
effect compares some scenarios, each with a propensity p and a signed factor a for every row:

    effect = E Σ a G(p, c) / E Σ a p.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ...._types import Floats, Later
from ....bases.design import Design
from ....bases.evaluation import Groups
from ....inference.effects.averages import group_dummies, groups_of
from ....moments.scores import start_score_covariance
from ....rows.blocks import Block
from ....rows.passes import once
from ....rows.sample import Sample
from ._outcome_model import Places
from ._propensity import PROPENSITY
from ._resistance import ResistanceBasis
from ._scenarios import Effects, Scenario
from ._support import Support

NO_CHANGE = 1e-9  # a mean change in the propensity that counts as zero


@dataclass(frozen=True, eq=False)
class Gains:
    """The bases of the gain G(p, c): those of τ, of the controls and of the propensity's index."""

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
    """The effects' sources of error beside θ, and their shares outside the support."""

    by_index: Floats  # the gradient in the propensity's coefficients
    row_covariance: Floats  # from the sampling of the rows that are averaged over
    outside: Floats  # the share of the weight on the curve that lies outside the support


@dataclass(frozen=True, eq=False)
class WeightedMeans:
    """Some effects in each of some groups, from two passes."""

    gains: Gains
    effects: Effects
    group_count: int = 1

    def start_weights(self, sample: Sample) -> Later[Weights]:
        sums = sample.reduce_later(self._weight_sums)

        def weights() -> Weights:
            counts, totals, *by_scenario = sums()
            moved, integrals, controls = map(self._signed, by_scenario)
            places, count = self.gains.places, len(self.effects.signs)
            counts, totals = np.tile(counts, count), np.tile(np.maximum(totals, 1e-300), count)
            directions = np.zeros((len(moved), places.controls.stop))
            directions[:, places.effect] = integrals @ self.gains.basis.integration
            directions[:, places.interactions] = controls
            directions /= np.where(np.abs(moved) > NO_CHANGE * totals, moved, np.inf)[:, None]
            return Weights(counts, totals / sample.weight, moved / totals, directions)

        return once(weights)

    def _signed(self, by_scenario: Floats) -> Floats:
        """Turn sums by scenario and group into a row for each effect and group."""
        return np.concatenate(np.tensordot(self.effects.signs, by_scenario, 1))

    def _weight_sums(self, block: Block) -> tuple[Floats, ...]:
        groups, weights = groups_of(block, self.group_count), block.row_weights()
        axis, found = self.gains.basis.integral_axis, []
        for scenario in self.effects.scenarios(block):
            p, own = scenario.propensity, scenario.scaled(weights)
            if isinstance(p, float):
                integrals = np.outer(_totals(own, groups), axis.matrix(np.array([p])))
            else:
                integrals = _sums(Design.of((axis,)), {PROPENSITY: p}, own, groups)
            treated = own * p
            controls = _sums(self.gains.controls, block, treated, groups)
            found.append((_totals(treated, groups), integrals, controls))
        counts = (
            np.bincount(groups.codes, None, groups.size)
            if groups.size > 1
            else np.array([len(block)])
        )
        return counts, _totals(weights, groups), *map(np.array, zip(*found, strict=True))

    def with_row_parts(
        self, sample: Sample, weights: Weights, coefficients: Floats, names: Sequence[str]
    ) -> Sample:
        """Add a column for each effect: Σ a (G − effect × p), whose mean in each group is zero.

        For each estimated propensity in that sum, add the term's derivative in its index too.
        """
        values = (weights.directions @ coefficients).reshape(len(names), -1)
        return sample.mapped(partial(self._row_parts, coefficients, values, names))

    def _row_parts(
        self, coefficients: Floats, values: Floats, names: Sequence[str], block: Block
    ) -> Block:
        scenarios, codes = self.effects.scenarios(block), groups_of(block, self.group_count).codes
        gains, margins = self._gains_and_margins(coefficients, scenarios, block)
        columns = {}
        for signs, own, name in zip(self.effects.signs, values, names, strict=True):
            effect, parts = own[codes] if len(own) > 1 else own[0], []
            for k in np.flatnonzero(signs).tolist():
                scenario = scenarios[k]
                part = scenario.scaled(gains[k] - effect * scenario.propensity)
                parts.append(part if signs[k] > 0 else -part)
                if scenario.density is not None:
                    by_index = (margins[k] - effect) * scenario.density
                    columns[_by_index(name, k)] = scenario.scaled(by_index)
            columns[name] = reduce(np.add, parts)
        return block.with_columns(columns)

    def _gains_and_margins(
        self, coefficients: Floats, scenarios: list[Scenario], block: Block
    ) -> tuple[list[Floats], list[Floats]]:
        """Return G and its derivative in p, in each scenario. Those that share a p share them."""
        basis, places, controls = self.gains.basis, self.gains.places, self.gains.controls
        interactions, curve = coefficients[places.interactions], coefficients[places.effect]
        of_controls = controls.dot(block, interactions) if controls.size else np.zeros(len(block))
        axis, integral = basis.integral_axis, basis.integration @ curve
        functions, derivatives = Design.of((axis,)), Design.of((axis.differentiated(1),))
        found = {}
        for key, p in {id(own.propensity): own.propensity for own in scenarios}.items():
            points = Block({PROPENSITY: np.atleast_1d(p)})
            gain = functions.dot(points, integral) + p * of_controls
            found[key] = gain, derivatives.dot(points, integral) + of_controls
        gains, margins = zip(*(found[id(own.propensity)] for own in scenarios), strict=True)
        return list(gains), list(margins)

    def start_errors(
        self, sample: Sample, weights: Weights, names: Sequence[str], support: Support
    ) -> Later[Errors]:
        """Schedule the second pass, over a sample `with_row_parts` of these names."""
        sums = sample.reduce_later(partial(self._error_sums, names, support))
        dummies = [group_dummies(self.group_count)] * len(names)
        scores = start_score_covariance(sample, dummies, partial(_named, names), None, joint=True)
        moved = np.where(np.abs(weights.moved) > NO_CHANGE, weights.shares * weights.moved, np.inf)

        def errors() -> Errors:
            by_index, inside = (own / sample.weight for own in sums())
            row_covariance = scores().matrix() / np.outer(moved, moved)
            outside = np.clip(1 - self._signed(inside) / moved, 0, 1)
            return Errors(by_index / moved[:, None], row_covariance, outside)

        return errors

    def _error_sums(
        self, names: Sequence[str], support: Support, block: Block
    ) -> tuple[Floats, Floats]:
        groups, weights = groups_of(block, self.group_count), block.row_weights()
        scenarios, index = self.effects.scenarios(block), self.gains.index
        by_index = np.zeros((len(names), groups.size, index.size))
        for total, signs, name in zip(by_index, self.effects.signs, names, strict=True):
            for k, scenario in enumerate(scenarios):
                if signs[k] and scenario.density is not None:
                    margins = block.weigh(block[_by_index(name, k)])
                    total += signs[k] * _sums(index, scenario.block, margins, groups)
        lengths = (own.scaled(np.clip(own.propensity, *support) - support.low) for own in scenarios)
        inside = [_totals(weights * own, groups) for own in lengths]
        return np.concatenate(by_index), np.array(inside)


def _by_index(name: str, scenario: int) -> str:
    return f"{name}, by the index of scenario {scenario}"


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
