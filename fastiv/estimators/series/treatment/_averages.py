"""What a fit keeps in order to average its curve over any rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...._errors import FastIVError
from ...._types import Data, Floats
from ....inference.effects.averages import CENTRED, GroupMeans, start_row_loadings
from ....inference.effects.estimates import Estimates, FittedCoefficients
from ....results.averaging import (
    Question,
    check_defined,
    cluster_notes,
    open_for_average,
    report_average,
)
from ....results.report import Result
from ....rows.blocks import Block, Layout
from ....rows.readers import Extension, Reader
from ....rows.sample import Sample
from ....sources.groupings import Grouping
from ._effect_results import with_shares
from ._policies import Policy
from ._prediction import Predictor
from ._support import Support
from ._weighted_means import NO_CHANGE, Errors, Gains, WeightedMeans, Weights


@dataclass(frozen=True, eq=False)
class Averager:
    layout: Layout  # as the formula has it
    reader: Reader
    predictor: Predictor
    gains: Gains
    control_means: Floats
    fitted: FittedCoefficients  # θ, followed by the propensity's coefficients
    support: Support

    def estimates(self, weights: Weights, errors: Errors) -> Estimates:
        """Return some effects, without the variation of the rows that they are averaged over."""
        on_curves = weights.centred(self.gains.places, self.control_means)
        values = on_curves @ self._coefficients
        return Estimates.at_fixed_rows(self.fitted, values, np.hstack([on_curves, errors.by_index]))

    @property
    def _coefficients(self) -> Floats:
        return self.fitted.estimates[: self.gains.places.controls.stop]

    def average(self, fit: Result, data: Data, policy: Policy, question: Question, by: Any) -> Any:
        """Estimate an effect over the rows of `data`, or within their groups, in two passes."""
        grouping = None if by is None else Grouping.of(by, self.reader.table(data))
        sample, notes = self._open(data, [own for own in (policy.move, grouping) if own])
        check_defined(sample, policy.move.terms if policy.move else ())
        means = WeightedMeans(self.gains, policy.effect, grouping.size if grouping else 1)
        weights = means.start_weights(sample)()
        is_used = weights.counts > 0
        is_used[-1] &= grouping is None
        if (np.abs(weights.moved[is_used]) <= NO_CHANGE).any():
            where = " in some group" if grouping else ""
            raise FastIVError(
                f"The share treated does not change{where}, so there is no effect for each person "
                "who is moved. Give a change that raises or lowers it."
            )

        scored = means.with_row_parts(sample, weights, self._coefficients, [CENTRED])
        loadings = start_row_loadings(scored, means.group_count)
        errors = means.start_errors(scored, weights, [CENTRED], self.support)()
        at_fixed_rows = self.estimates(weights, errors)
        estimates = replace(at_fixed_rows, loadings=loadings(errors.row_covariance))
        notes += cluster_notes(self.layout, fit.nobs, sample, estimates)
        question = question._replace(notes=(*question.notes, *notes))
        found = GroupMeans(estimates, weights.counts)
        result = report_average(fit._about, sample, question, found, grouping)
        return with_shares(result, grouping, weights.moved, errors.outside)

    def _open(self, data: Data, extensions: list[Extension]) -> tuple[Sample, list[str]]:
        """Open the rows that have a propensity, and note any that lack one."""
        predictor = self.predictor
        sample = open_for_average(self.layout, self.reader, data, predictor.names, extensions)
        known = sample
        if predictor.fitted_codes:
            known = sample.restricted(partial(_known_rows, predictor), sample.layout)
        lost = sample.nobs - known.nobs
        notes = [f"Rows with levels that the fit lacks are left out: {lost:,}."] * bool(lost)
        return known.counted_as(sample).mapped(predictor), notes


def _known_rows(predictor: Predictor, block: Block) -> Block:
    known = predictor.is_known(block)
    return block if known.all() else block.take(known)
