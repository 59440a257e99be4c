"""The wild cluster bootstrap for `linear_iv`'s coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._checks import MAX_COLUMNS, MAX_ENTRIES, fits_in_memory
from ..._errors import FastIVError
from ..._types import Floats
from ...inference.bootstrap.multiplier import Draws
from ...inference.bootstrap.wild import Weights, WildTest
from ...moments.fixed_effects.absorbed import listed
from ...moments.fixed_effects.effects import residualised
from ...moments.group_products import group_grams
from ...moments.span import Span
from ...results.parameters import Coefficients
from ...rows.sample import Sample
from ...solvers.projection import orthonormal, orthonormal_residuals, project
from ._refitting import Refitting, refitted_size, too_large

MOST_WEIGHTS = 1 << 28  # draws × clusters
MOST_WORK = 2e10  # multiplications in the test of one hypothesis


@dataclass(frozen=True, eq=False)
class WildBootstrap:
    """The bootstrap tests of some coefficients, by their rows in `table`. Each runs on demand."""

    table: Coefficients
    tests: Mapping[int, WildTest]
    weights: Weights
    _found: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, sample: Sample, span: Span, coefficients: Floats, table: Coefficients, draws: Draws
    ) -> "WildBootstrap":
        """Prepare a test for each regressor in the bracket, or without one for all.

        `table` has the span's last regressors, with their cluster-robust covariance.
        """
        _check_size(sample, span, draws.count)
        model = Refitting.of(sample, span)
        gram, given = model.gram, model.exogenous()
        exogenous = orthonormal(gram, given)
        excluded = orthonormal_residuals(gram, model.padded(span.instruments), exogenous)
        endogenous = model.padded(span.regressors[:, span.endogenous])
        residual = model.padded((span.outcome - span.regressors @ coefficients)[:, None])
        residual -= project(gram, residual, exogenous)
        variables = np.hstack([exogenous, excluded, endogenous, residual])
        instruments = variables[:, : exogenous.shape[1] + excluded.shape[1]]
        grams = group_grams(model.sample, residualised(model.sample, model.design))
        by_cluster = instruments.T @ grams[sample.profile.clusters[0]] @ variables

        first = span.linear.size - len(table.labels)
        units = span.linear.to_units()[first:]
        to_given = np.linalg.inv(exogenous.T @ gram @ given)[: span.exogenous.shape[1]]
        on_exogenous = units[:, ~span.endogenous] @ to_given
        combinations = np.hstack([units[:, span.endogenous], on_exogenous])
        std_errors = np.sqrt(np.maximum(table.covariance.diagonal(), 0))
        bracket, whole = sample.layout.regressors, variables.T @ gram @ variables
        tests = {
            place: WildTest(whole, by_cluster, exogenous.shape[1], combinations[place], error)
            for place, error in enumerate(std_errors.tolist())
            if error > 0 and (not bracket or span.linear.owners[first + place] in bracket)
        }
        return cls(table, tests, Weights(len(by_cluster), draws.count, draws.seed))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the draws' weights, which the seed gives again."""
        found = {key: value for key, value in self._found.items() if key is not Weights}
        return type(self), (self.table, self.tests, self.weights, found)

    def describe(self) -> str:
        labels = [self.table.labels[place] for place in self.tests]
        tested = "all" if len(labels) == len(self.table.labels) else listed(labels)
        return f"{self.weights.describe()}, for the p-values and intervals of {tested}"

    def _matrix(self) -> np.ndarray:
        if Weights not in self._found:
            self._found[Weights] = self.weights.matrix()
        return self._found[Weights]

    def pvalue(self, place: int) -> float:
        if place not in self._found:
            distance = -self.table.estimates[place]
            self._found[place] = self.tests[place].pvalue(distance, self._matrix())
        return self._found[place]

    def interval(self, place: int, level: float) -> Floats:
        if (place, level) not in self._found:
            self._found[place, level] = self.tests[place].interval(level, self._matrix())
        return self.table.estimates[place] + np.array(self._found[place, level])


def _check_size(sample: Sample, span: Span, draws: int) -> None:
    size, clusters = refitted_size(sample, span), sample.cluster_codes[0]
    advice = "Use fewer draws, or with so many clusters cov='robust'."
    fits_in_memory(draws * clusters, "The bootstrap's weights", advice, MOST_WEIGHTS)
    if size > MAX_COLUMNS or clusters * size**2 > MAX_ENTRIES:
        raise too_large(sample, size, "Each draw would refit {columns} on {units}")
    if draws > (most := int(MOST_WORK / (clusters * size * max(span.instruments.shape[1], 1)))):
        raise FastIVError(
            f"With {size:,} columns and {clusters:,} clusters, so many draws would take minutes. "
            f"Use at most draws={most}, or fewer instruments."
        )
