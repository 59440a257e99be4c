"""What a fit keeps in order to average its curve over any rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...._errors import FastIVError, warn
from ...._types import Data, Floats
from ....inference.effects.averages import CENTRED, GroupMeans, groups_of, start_row_loadings
from ....inference.effects.estimates import Estimates, FittedCoefficients
from ....inference.moves.recipes import columns_of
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

LEAST_NET_SHARE = 0.5  # a policy's net change in the share treated, over its gross one
FEW_ROWS = 20  # which may all be in one state by chance
SELECTION = (
    "An average reads only the rows' instruments and controls, so it misses their selection on the "
    "resistance. For the ATT or the ATU, give all the rows and among='treated' or 'untreated'."
)
BY_TREATMENT = f"The groups cannot be those of the treatment. {SELECTION}"
IN_ONE_STATE = f"These rows are all treated, or all untreated. {SELECTION}"


@dataclass(frozen=True, eq=False)
class Averager:
    """A fitted curve with its propensity, from which effects over any rows are computed."""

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
        if grouping and set(grouping.factor.columns) & self._treatment_columns:
            raise FastIVError(BY_TREATMENT)
        sample, notes = self._open(data, [own for own in (policy.move, grouping) if own])
        check_defined(sample, policy.move.terms if policy.move else ())
        means = WeightedMeans(self.gains, policy.effect, grouping.size if grouping else 1)
        gross = sample.reduce_later(partial(_gross_change, means)) if policy.is_change else None
        weights = means.start_weights(sample)()
        is_used = weights.counts > 0
        is_used[-1] &= grouping is None
        if (np.abs(weights.moved[is_used]) <= NO_CHANGE).any():
            where = " in some group" if grouping else ""
            raise FastIVError(
                f"The share treated does not change{where}, so there is no effect for each person "
                "who is moved. Give a change that raises or lowers it."
            )

        opposed = None
        if gross:
            net_change = weights.moved * weights.shares
            opposed = _opposed(net_change[is_used], gross()[is_used] / sample.weight)
        for fault in filter(None, (opposed, self._in_one_state(sample))):
            warn(fault)
            notes.append(fault)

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

    @property
    def _treatment_columns(self) -> frozenset[str]:
        return columns_of(self.layout, self.layout.regressors[0])

    def _in_one_state(self, sample: Sample) -> str | None:
        (name,) = self.layout.regressors
        is_constant = name in sample.profile.extents and sample.is_constant(name)
        return IN_ONE_STATE if is_constant and sample.nobs > FEW_ROWS else None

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


def _gross_change(means: WeightedMeans, block: Block) -> Floats:
    after, before = (own.propensity for own in means.effects.scenarios(block))
    sizes = block.row_weights() * np.abs(after - before)
    groups = groups_of(block, means.group_count)
    return np.bincount(groups.codes, sizes, groups.size)


def _opposed(net: Floats, gross: Floats) -> str | None:
    """Return a warning if a policy moves people both into treatment and out of it."""
    if (np.abs(net) >= LEAST_NET_SHARE * gross).all():
        return None
    return (
        "The policy moves some people into treatment and others out of it, so the effect for each "
        "person moved, net, is not a mean of anyone's effects. Times share_moved, it is still the "
        "change in the mean outcome."
    )
