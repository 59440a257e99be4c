"""What a curve in several variables keeps of its sample, so that it can average over it.

It keeps sums and no rows: the mean slopes, the mean of each basis function or else a coarse
histogram, and the range in which each group has data.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._matrices import row_count
from .._types import Floats
from ..bases.design import Design
from ..bases.differences import on_support
from ..bases.evaluation import Columns, Features, Groups
from ..rows.blocks import Block
from ..rows.sample import Sample
from .domain import Domain
from .histogram import Histogram
from .variable import Variable

MOST_LEVELS = 12  # of a variable by whose levels a summary reports another's slope
MOST_PAIRS = 12  # of a variable and such groups
Wanted = Sequence[tuple[Variable, Variable | None]]  # each variable, and that of its groups


class Pair(NamedTuple):
    """A numeric or binary variable, and a discrete one with which it interacts."""

    variable: str
    group: str


@dataclass(frozen=True, eq=False)
class GroupSummary:
    """For each of a discrete variable's values: its rows' share, and another variable's range."""

    shares: Floats
    low: Floats
    high: Floats

    def __add__(self, other: "GroupSummary") -> "GroupSummary":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return GroupSummary(self.shares + other.shares, low, high)


@dataclass(frozen=True, eq=False)
class SampleAverages:
    """The sample's means of the features and of their derivatives, overall and by group."""

    slopes: Mapping[str, Floats]  # by variable, the features' mean derivative
    group_slopes: Mapping[Pair, Floats]  # the same for each group, in rows
    groups: Mapping[Pair, GroupSummary]
    means: Floats | None  # of all the terms' columns, if the features are a plain `Design`
    histogram: Histogram | None  # otherwise
    endogenous: tuple[str, ...]

    @classmethod
    def of(
        cls,
        sample: Sample,
        domain: Domain,
        features: Features,
        pairs: tuple[Pair, ...] | None = None,
    ) -> "SampleAverages | None":
        """Measure them in one pass, unless there is nothing to average over.

        The `pairs` are by default those that interact in the features.
        """
        if len(domain.variables) == 1 and not domain.composition:
            return None
        pairs = _pairs(domain, features) if pairs is None else pairs
        is_plain = type(features) is Design
        basis = (features.terms, features.keep.tobytes()) if is_plain else features  # type: ignore[attr-defined]
        if (key := (cls, basis, pairs)) not in sample.memo:
            sample.memo[key] = cls._measured(sample, domain, features, pairs)
        return sample.memo[key]

    @classmethod
    def _measured(
        cls, sample: Sample, domain: Domain, features: Features, pairs: tuple[Pair, ...]
    ) -> "SampleAverages":
        composed = domain.composed(features)
        numeric = [variable for variable in domain.variables if _has_slope(variable)]
        grouped = [(domain.variable(own.variable), domain.variable(own.group)) for own in pairs]
        wanted = [*((variable, None) for variable in numeric), *grouped]
        slopes_in = partial(_slope_sums, composed, domain.names, wanted)
        ranges = sample.reduce_later(partial(_ranges, grouped))
        means = histogram = None
        if isinstance(composed, Design):
            whole = replace(composed, keep=np.arange(composed.full_size))
            means = sample.reduce_later(partial(_sums, whole))
        else:
            histogram = Histogram.of(sample, domain.variables)
        if histogram is None or isinstance(features, Design):
            sums = sample.reduce(slopes_in)
        else:  # a kernel's features are too slow to evaluate at every row
            sums = slopes_in(histogram.rows())

        groups = [replace(own, shares=own.shares / sample.weight) for own in ranges()]
        overall = zip(numeric, sums[: len(numeric)], strict=True)
        by_group = zip(pairs, sums[len(numeric) :], groups, strict=True)
        return cls(
            slopes={variable.name: own[0] / sample.weight for variable, own in overall},
            group_slopes={
                pair: own / (sample.weight * group.shares[:, None]) for pair, own, group in by_group
            },
            groups=dict(zip(pairs, groups, strict=True)),
            means=means() / sample.weight if means else None,
            histogram=histogram,
            endogenous=sample.layout.endogenous,
        )

    def rows(self, features: Features, columns: Columns, deriv: int, wrt: str) -> Floats:
        """Return the features at some variables' values, averaged over the others'."""
        if self.histogram is not None:
            return self.histogram.averaged(features, columns, deriv, wrt)
        assert isinstance(features, Design) and self.means is not None
        return _averaged(features, self.means, columns, deriv, wrt)


def _has_slope(variable: Variable) -> bool:
    return variable.levels is None or variable.count == 2


def _pairs(domain: Domain, features: Features) -> tuple[Pair, ...]:
    def interact(first: str, second: str) -> bool:
        if domain.composition or not isinstance(features, Design):
            return True
        return any({first, second} <= names for names in features.products)

    groups = [variable for variable in domain.variables if variable.count <= MOST_LEVELS]
    numeric = filter(_has_slope, domain.variables)
    pairs = (Pair(v.name, group.name) for v in numeric for group in groups if group is not v)
    return tuple(pair for pair in pairs if interact(*pair))[:MOST_PAIRS]


def _groups(variable: Variable | None, block: Block) -> Groups:
    if variable is None or variable.values is None:
        return Groups.single(len(block))
    return Groups(np.searchsorted(variable.values, block[variable.name]), len(variable.values))


def _sums(design: Design, block: Block) -> Floats:
    return design.sums(block, block.row_weights(), Groups.single(len(block)))[0]


def _slope_sums(
    features: Features, names: tuple[str, ...], wanted: Wanted, block: Block
) -> tuple[Floats, ...]:
    """Return the sums of the features' slopes in each wanted variable (groups × features)."""
    columns, weights = {name: block[name] for name in names}, block.row_weights()

    def sums(variable: Variable, groups: Groups) -> Floats:
        steps = variable.values if variable.steps is None else variable.steps
        if steps is None:
            return features.totals(columns, weights, groups, 1, variable.name)
        stencil = on_support(steps, columns[variable.name], 1)
        ends = zip(np.ascontiguousarray(stencil.points.T), stencil.weights.T, strict=True)
        parts = [
            features.totals(columns | {variable.name: at}, own * weights, groups)
            for at, own in ends
        ]
        return parts[0] + parts[1]

    return tuple(sums(variable, _groups(group, block)) for variable, group in wanted)


def _ranges(pairs: Wanted, block: Block) -> tuple[GroupSummary, ...]:
    def summary(variable: Variable, groups: Groups) -> GroupSummary:
        low, high = np.full(groups.size, np.inf), np.full(groups.size, -np.inf)
        np.minimum.at(low, groups.codes, block[variable.name])
        np.maximum.at(high, groups.codes, block[variable.name])
        return GroupSummary(np.bincount(groups.codes, block.row_weights(), groups.size), low, high)

    return tuple(summary(variable, _groups(group, block)) for variable, group in pairs)


def _averaged(design: Design, means: Floats, columns: Columns, deriv: int, wrt: str) -> Floats:
    """Return a design's columns at some variables' values, averaged over the other variables.

    A term a(x) ⊗ b(z) averages over z to a(x) ⊗ E[b(z)]. The `means` hold E[a(x) ⊗ b(z)], and
    contracting that with the coefficients of the constant in a's basis leaves E[b(z)].
    """
    count, parts, first = row_count(columns), [], 0
    terms: Any = design.terms
    for term in terms:
        shape = [axis.size for axis in term]
        part = means[first : first + math.prod(shape)].reshape(1, *shape)
        first += part.size
        for k, axis in enumerate(term, 1):
            if axis.name in columns:
                along = [axis.size if j == k else 1 for j in range(1, part.ndim)]
                margin = np.sum(part * axis.constant.reshape(along), axis=k, keepdims=True)
                functions = axis.matrix(columns[axis.name], deriv * (axis.name == wrt))
                part = margin * functions.reshape(count, *along)
        is_constant = deriv and all(axis.name != wrt for axis in term)
        parts.append(np.broadcast_to(part * (not is_constant), (count, *shape)).reshape(count, -1))
    return np.hstack(parts)[:, design.keep]
