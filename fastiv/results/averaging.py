"""An average over some rows: read them, take the means, and describe the result."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import FastIVError, IdentificationError, NoRowsLeft, warn
from .._types import Data, Floats
from ..diagnostics.checks import DERIVED
from ..formulas.syntax.expressions import Expression
from ..inference.effects.averages import GroupMeans, RowEffect, group_means
from ..inference.effects.estimates import Estimates
from ..inference.effects.predictors import Predictor
from ..inference.moves.differences import UNDEFINED, Evaluation, Move
from ..inference.moves.recipes import Recipes, columns_of
from ..rows.blocks import Block, Layout, row_values
from ..rows.readers import Extension, Reader, Recompute
from ..rows.sample import Sample, open_rows
from ..rows.time_order import POSITION, in_time_order
from ..sources.columns import Piece, as_numbers
from ..sources.frames import column_names
from ..sources.groupings import Grouping
from ..sources.streams import open_stream
from .effects import FunctionalResult
from .group_effects import GroupEffects
from .report import About
from .reporting import check_and_report

if TYPE_CHECKING:
    from .model import ModelResult

MOST_EXTRAPOLATED = 0.05  # the share of the rows that a policy may take beyond the data unwarned
FIXED_ROWS_NOTE = (
    "The standard error is the delta method's, which takes the rows as fixed. rows='sampled' adds "
    "the variation of their mean."
)
FIXED_GROUPS_NOTE = (
    "The test of equality is then about these very rows, and can reject for groups that differ "
    "only by chance. For the population's groups, give rows='sampled'."
)
NEGLIGIBLE_VARIATION = 0.05  # of the rows, as a share of an estimate's variance


class Question(NamedTuple):
    """How an average is described."""

    title: str
    label: str  # its row in a table
    kind: str
    notes: tuple[str, ...] = ()
    is_policy: bool = False  # whether it moves the rows far enough to leave the data


@dataclass(frozen=True, eq=False)
class WeightedLevel:
    """In place of a move: the curve itself, times a column, a constant or a function of `terms`."""

    terms: tuple[str, ...]
    weight: Any
    is_column: bool  # whether the weight is a column of the data that the model does not read

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.weight,) if self.is_column else ()

    def __call__(self, piece: Piece, recompute: Recompute) -> dict[str, Floats]:
        return {name: as_numbers(name, piece[name]) for name in self.inputs}

    def evaluations(self, block: Block) -> list[Evaluation]:
        return [Evaluation(block, row_values("weight", self.weight, self.terms, block))]


def average(
    model: "ModelResult",
    data: Data,
    question: Question,
    predictor: Predictor,
    move: Move,
    *,
    by: Any = None,
    is_sampled: bool = True,
) -> FunctionalResult | GroupEffects:
    """Average a move's effect on the predictor over the rows of `data`, or within their groups."""
    reader, linearisation = model._data_reader(), model._linearisation
    lags = linearisation.lags
    grouping = None if by is None else Grouping.of(by, reader.table(data))
    needed = (*predictor.names, *model._columns_to_average())
    extensions: list[Extension] = [move, *filter(None, [grouping])]
    sample = open_for_average(model._layout, reader, data, needed, extensions, lags)
    sample = model._rows_to_average(sample)
    check_defined(sample, move.terms)
    extrapolated = sample.reduce_later(partial(_extrapolated, model._extrapolated, move))

    has_lost_panel = model._layout.panel and not sample.layout.panel
    estimates, counts = group_means(
        sample,
        RowEffect(predictor, move.evaluations, grouping.size if grouping else 1),
        model._coefficients_by(grouping.factor.columns) if grouping else model._all_coefficients(),
        influence=linearisation.influence,
        lags=None if has_lost_panel else lags,
        is_sampled=is_sampled,
    )
    notes = (
        *model._caveats,
        *question.notes,
        *_move_notes(move),
        *_extrapolation_notes(extrapolated() / sample.weight, question.is_policy),
        *([] if is_sampled else [FIXED_ROWS_NOTE]),
        *cluster_notes(model._layout, model.nobs, sample, estimates, lags),
        *(_grouping_notes(model._layout, predictor, grouping, is_sampled) if grouping else ()),
    )
    means = GroupMeans(estimates, counts)
    return report_average(model._about, sample, question._replace(notes=notes), means, grouping)


def report_average(
    fit: About, sample: Sample, question: Question, means: GroupMeans, grouping: Grouping | None
) -> FunctionalResult | GroupEffects:
    """Return the result for the means over a sample's rows, or within the groups that have some."""
    (estimates, counts), notes = means, question.notes
    if grouping and counts[-1]:
        notes += (f"{counts[-1]:,} of the rows are in no group.",)
    title = f"{question.title}, by {grouping.name}" if grouping else question.title
    described = check_and_report(title, sample, DERIVED, notes=notes)
    about = replace(fit.derived(title, described.notes), sample=described.sample)
    words = {"label": question.label, "kind": question.kind}
    if grouping is None:
        return FunctionalResult.of(estimates, nobs=sample.nobs, about=about, **words)
    codes = grouping.in_order()
    codes = codes[counts[codes.to_numpy()] > 0]
    if codes.empty:
        raise NoRowsLeft(f"{grouping.name!r} is missing in every complete row.")
    chosen = estimates.combined(np.eye(grouping.size)[codes])
    sizes = pd.Series(counts[codes.to_numpy()], codes.index, name="rows")
    return GroupEffects.of(chosen, sizes, about=about, **words)


def check_defined(sample: Sample, moved: tuple[str, ...]) -> None:
    """Refuse a change that leaves any of the `moved` terms missing or infinite."""
    if UNDEFINED in sample.profile.extents and sample.range(UNDEFINED)[1]:
        raise FastIVError(
            f"After the change, {' or '.join(moved)} is missing or infinite in "
            f"{sample.mean(UNDEFINED):.2%} of the rows. Leave those rows out, or change them less."
        )


def open_for_average(
    layout: Layout,
    reader: Reader,
    data: Data,
    needed: tuple[str, ...],
    extensions: list[Extension],
    lags: int | None = None,
) -> Sample:
    """Open the rows that a fit would use, or if `data` lacks its columns, those with `needed`."""
    stream = open_stream(table := reader.table(data))
    if layout.weights and layout.weights not in (stream.names if stream else column_names(table)):
        warn(
            f"The fit has the weights {layout.weights!r}, but these data lack them, so every row "
            "counts the same in the average. Add that column."
        )
        layout = replace(layout, weights=None)

    def rows_with(names: tuple[str, ...]) -> Sample:
        sample = open_rows(
            layout, reader.source(data, tuple(dict.fromkeys(names)), *extensions), reader
        )
        has_clusters = len(sample.profile.clusters) == len(layout.clusters)
        own = replace(
            layout,
            clusters=layout.clusters if has_clusters else (),
            panel=layout.panel if POSITION in sample.profile.extents else None,
        )
        sample = replace(sample, layout=own)
        return in_time_order(sample) if lags else sample

    bracket = (*layout.regressors, *layout.stored_instruments)
    everything = (
        *layout.with_multipliers((layout.outcome, *bracket, *layout.controls)),
        *layout.absorbed,
    )
    if reader.has(data, everything):
        with suppress(NoRowsLeft):  # as in a population whose outcomes are not known
            return rows_with((*everything, *needed))
    return rows_with(needed)


def main_effect_notes(recipes: Recipes, columns: Iterable[str]) -> tuple[str, ...]:
    """Warn of a column that enters only in products, if fixed effects may absorb its own term."""
    layout, notes = recipes.layout, []
    has_effects = layout.absorbed or any(name in layout.categories for name in layout.controls)
    for column in (own for own in columns if has_effects and not recipes.has_own_term(own)):
        if any(column in own for own in layout.absorbed.values()):
            raise IdentificationError(
                f"The effect of {column} itself is absorbed. To see how it changes another's "
                "effect, give it as by."
            )
        notes.append(
            f"{column} enters only in products, so this leaves out any effect of its own. If the "
            "fixed effects or the dummies absorb that, the result depends on the other variables' "
            f"origins and means nothing. Add {column} to the formula, which checks this."
        )
        warn(notes[-1])
    return tuple(notes)


def difference_notes(recipes: Recipes, variables: Iterable[Expression]) -> tuple[str, ...]:
    """Warn that a column moves in every period, and so leaves its differences as they are."""
    notes = [
        f"{column} moves in every period, which a difference such as {own.expression.text} does "
        f"not see. For that term's own effect, name {own.expression.text!r}."
        for column in filter(None, (variable.column for variable in variables))
        for own in recipes.factors.values()
        if column in own.expression.columns and "diff" in own.expression.words
    ]
    for note in notes:
        warn(note)
    return tuple(notes)


def _move_notes(move: Move) -> list[str]:
    if len(move.terms) == 1 or isinstance(move, WeightedLevel):
        return []
    return [f"The terms that move are {', '.join(move.terms)}."]


def _extrapolated(is_beyond: Any, move: Move, block: Block) -> float:
    """Return the weight of the rows at which the effect needs the fit beyond its data."""
    marks = np.zeros(len(block), dtype=bool)
    for evaluation in move.evaluations(block):
        marks |= is_beyond(evaluation.block)
    return float(np.count_nonzero(marks) if block.weights is None else block.weights[marks].sum())


def _extrapolation_notes(share: float, is_policy: bool) -> list[str]:
    if not share:
        return []
    percent = float(f"{100 * share:.2g}")
    note = (
        f"In {percent:g}% of the rows a regressor lies outside its fitted range. The curve "
        "continues linearly there, and the standard error does not allow for that."
    )
    if share > MOST_EXTRAPOLATED or not is_policy:
        warn(note)
    return [note]


def cluster_notes(
    layout: Layout, fitted_rows: int, sample: Sample, estimates: Estimates, lags: int | None = None
) -> list[str]:
    """Note that the clusters or the panel are lost. Warn, if these seem to be the fitted rows."""
    if layout.panel and lags and not sample.layout.panel:
        lost = "unit and time"
    elif sample.layout.clusters != layout.clusters:
        lost = f"clusters ({', '.join(layout.clusters)})"
    else:
        return []
    if not estimates.loadings:
        return []
    note = (
        f"These data lack the fit's {lost}, so the variation of the mean takes the rows as "
        "independent, and may be too small. Add those columns."
    )
    row_variance = sum(np.sum(own**2) for own in estimates.loadings.values())
    matters = row_variance > NEGLIGIBLE_VARIATION * np.trace(estimates.covariance)
    if sample.nobs == fitted_rows and matters:
        warn(note)
    return [note]


def _grouping_notes(
    layout: Layout, predictor: Predictor, grouping: Grouping, is_sampled: bool
) -> list[str]:
    if any(columns_of(layout, name) & set(grouping.factor.columns) for name in predictor.names):
        return []
    note = (
        f"{grouping.name} is in none of the terms that move, so the groups differ only in their "
        "rows' values of those terms. For an effect of each group's own, write "
        "[x + x:group ~ w + w:group]."
    )
    return [note] if is_sampled else [note, FIXED_GROUPS_NOTE]
