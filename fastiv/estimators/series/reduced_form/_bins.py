"""Binned means that are adjusted for controls, as in Cattaneo, Crump, Farrell and Feng (2024).

The bins' steps and the controls are fitted together. Partialling the controls out of both variables
first, and binning the residuals, would bend the picture of any curve that is not a line.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ...._errors import IdentificationError
from ...._types import Floats, Indices
from ....bases.design import Design
from ....bases.linear_terms import linear_terms
from ....bases.placing import indicator_axis
from ....bases.sieve import centred_outcome
from ....inference.moves.recipes import columns_of
from ....inference.series_posterior.conditions import MomentConditions
from ....inference.series_posterior.fitting import measure
from ....quasi_bayes.terms import FreeLevels
from ....results.curve import CurveResult
from ....results.domain import Domain
from ....results.reduced_form import View, error_label
from ....results.sieve_fit import curve_coefficients, to_curve
from ....results.tables import beside
from ....rows.blocks import Block, Layout
from ....rows.column_statistics import distinct_values
from ....rows.quantiles import quantiles
from ....rows.sample import Sample
from ....solvers.whitening import standard_errors

BIN = "(bin)"
MOST_BINS = 1000
FEWEST_BY_DEFAULT, MOST_BY_DEFAULT = 4, 40


def view_of(instrument: str, layout: Layout, domain: Domain) -> View:
    """Show an instrument along itself, unless it is binary and multiplies a numeric variable.

    That is a discontinuity, and it is shown along that variable, on each of its sides.
    """
    if instrument not in domain.names:  # it is computed from a column, as a square is
        instrument = min(columns_of(layout, instrument))
    own = domain.variable(instrument)
    partners = (names[1] for names in layout.form.products if names[0] == instrument)
    numeric = (v for v in domain.only(list(partners)).variables if v.levels is None and v.count > 2)
    running = next(numeric, None) if own.count == 2 else None
    return View(own) if running is None else View(running, side=own)


@dataclass(frozen=True, eq=False)
class Bins:
    """One instrument's bins, on each side of any discontinuity."""

    sample: Sample
    view: View
    edges: Floats  # between the bins, each of which holds its upper one
    cells: Indices  # those with rows, among the bins × the sides
    rows: Floats
    centres: Floats  # each cell's mean of the variable that is binned

    @classmethod
    def of(cls, sample: Sample, view: View, count: int | None) -> "Bins":
        name = view.along.name
        by_default = np.clip(round(sample.nobs ** (1 / 3)), FEWEST_BY_DEFAULT, MOST_BY_DEFAULT)
        count = count or int(by_default)
        values = view.along.values if _has_free_levels(view) else None
        values = distinct_values(sample, name, count) if values is None else values
        if values is None:
            edges = np.unique(quantiles(sample, name, np.arange(1, count) / count))
            # A mass at the greatest value would otherwise share its bin with all the rest.
            edges = np.where(edges < view.along.high, edges, np.nextafter(edges, -np.inf))
        else:
            edges = (values[1:] + values[:-1]) / 2
        rows, weights, totals = sample.reduce(partial(_cell_sums, view, edges))
        cells = np.flatnonzero(rows)
        centres = totals[cells] / weights[cells] if values is None else values[cells // 2]
        return cls(sample, view, edges, cells, rows[cells], centres)

    def table(
        self, samples: Mapping[str, Sample], curves: Mapping[str, CurveResult]
    ) -> pd.DataFrame:
        """Tabulate each column's adjusted means, given its regression's sample and its curve."""
        along, side = self.view
        results = {count_label(self.sample.layout): self.rows.astype(int)}
        for name, sample in samples.items():
            if _has_free_levels(self.view):
                band = curves[name]._band({along.name: self.centres}, 0, "")
                results[name], results[error_label(name)] = band["estimate"], band["std_error"]
                continue
            try:
                results[name], results[error_label(name)] = self._adjusted(sample, curves[name])
            except IdentificationError:  # the fixed effects or the controls absorb some bin
                if len(self.edges) < 3:
                    raise
                fewer = Bins.of(self.sample, self.view, 3 * len(self.edges) // 4)
                return fewer.table(samples, curves)
        places = {along.name: along.labelled(self.centres)}
        if side is not None and side.values is not None:
            places[side.name] = side.labelled(side.values[self.cells % 2])
        return beside(places, results)

    def _adjusted(self, sample: Sample, curve: CurveResult) -> tuple[Floats, Floats]:
        """Regress the outcome on the bins, the controls and, linearly, the other instruments."""
        layout = sample.layout
        shown = {c for variable in self.view if variable for c in columns_of(layout, variable.name)}
        regressors = (v.name for v in curve._domain.regressors if not v.is_trait)
        others = (*curve._controls.used, *regressors)
        held = tuple(name for name in others if not columns_of(layout, name) <= shown)
        binned = sample.mapped(partial(_with_bins, self.view, self.edges))
        axis = indicator_axis(BIN, self.cells.astype(float))
        conditions = MomentConditions(
            outcome=centred_outcome(sample),
            terms=(FreeLevels(axis),),
            controls=linear_terms(sample, held),
            instruments=Design.of((axis,)),
        )
        fit = measure(binned, conditions).fit()
        sieve = fit.moments.sieve
        means = curve_coefficients(sieve, fit.coefficients)
        return means, standard_errors(to_curve(sieve), fit.covariance)


def count_label(layout: Layout) -> str:
    """Return the label for the bins' row counts, which no variable of the model may share."""
    return (
        "rows_" if "rows" in (layout.outcome, *layout.regressors, *layout.instruments) else "rows"
    )


def _has_free_levels(view: View) -> bool:
    """Return whether the curves have a free value for each level, which is then the bin's mean."""
    return view.side is None and (view.along.levels is not None or view.along.count == 2)


def _cells(view: View, edges: Floats, block: Block) -> Indices:
    along, side = view
    is_upper = 0 if side is None else block[side.name] > side.low
    return 2 * np.searchsorted(edges, block[along.name]) + is_upper


def _with_bins(view: View, edges: Floats, block: Block) -> Block:
    return block.with_columns({BIN: _cells(view, edges, block).astype(float)})


def _cell_sums(view: View, edges: Floats, block: Block) -> Floats:
    cells, size = _cells(view, edges, block), 2 * (len(edges) + 1)
    summed = np.ones(len(block)), block.row_weights(), block.weigh(block[view.along.name])
    return np.array([np.bincount(cells, own, size) for own in summed])
