"""The single-index model."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from ...._config import entry_point
from ...._errors import FastIVError
from ...._types import Cluster, Data, Floats, PanelColumns, Seed
from ....bases.families import Basis, BSpline, Indicator
from ....bases.sieve import QUANTILE_SPLINE, by_name
from ....diagnostics.checks import Diagnostics
from ....formulas.reading import Model, read_sample, require_bracket
from ....inference.bootstrap.multiplier import Draws, Multiplier
from ....inference.effects.predictors import Predictor, SumOfParts
from ....inference.series_posterior.conditions import GivenBases
from ....moments.controls import SMALLEST_CURVE
from ....results.expansion import Expansion
from ....results.series_curves import PosteriorCurve
from ....results.sieve_fit import Description, coefficient_table, curve_coefficients, design_domain
from ....rows.blocks import Block
from ....rows.column_statistics import binary_values
from ....rows.sample import Sample
from .._under_prior import assumption_notes, read_confounding, wants_prior
from ._posterior import index_under_prior
from ._predictor import IndexPart
from ._profile import INDEX, index_on_sieve, placing, search, thinned, with_index

TITLE = "Single-index instrumental variables"
UNCONVERGED = "The search for β did not converge. Put first a regressor that surely matters."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IndexResult(PosteriorCurve):
    """The curve g in the index, with β and the controls' coefficients in `params`.

    Attributes
    ----------
    converged : bool
        Whether the search for β converged.
    """

    converged: bool
    _part: IndexPart
    _binary: dict[str, Floats]  # the two values of each such regressor

    def _predictor(self) -> Predictor:
        return SumOfParts((self._part, self._linear_predictor()))

    def _fitted(self, block: Block) -> Floats:
        return super()._fitted(block.with_columns(self._part.index(block)))

    def _discrete(self) -> dict[str, Floats]:
        return self._binary

    def _extrapolated(self, block: Block) -> Any:
        has_index = set(self._part.regressors) <= block.columns.keys()
        return has_index and self._domain.is_outside(self._part.index(block))


@entry_point
def single_index_iv(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    confounding: Literal["generic", "any"] | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> IndexResult:
    """Estimate y = g(β′x) + c′γ + u, E[u | w, c] = 0, with the first entry of β fixed at 1.

    By default g has `smooth_iv`'s basis and prior, and is fitted jointly with steps in β.

    Parameters
    ----------
    model, data, weights, cluster, panel, draws, rng
        As for `sieve_iv`, with one outcome, no absorbed fixed effects, and the data in memory.
        The bracket's regressors form the index.
    basis, instrument_basis : basis or dict of bases, optional
        With either, g is a series two-stage least-squares fit for each β, and β minimises that
        fit's criterion. A variable that is given no basis gets a cubic spline on quantile knots,
        whose segments grow as n^(1/5).
    confounding : "generic" or "any", optional
        As for `smooth_iv`. Under the prior it is "generic" by default; without it that is refused.

    Returns
    -------
    IndexResult
        A curve in the variable ``index``.

    References
    ----------
    Florens (2010), §3.

    Examples
    --------
    >>> design = fi.simulate.single_index(20_000, rng=0)
    >>> fi.single_index_iv(design.formula, design.data).params.round(1).to_dict()
    {'x1': 1.0, 'x2': -0.5}
    """
    plan = Draws.of(draws, rng)
    sample = read_sample(model, data, weights, cluster, panel, in_memory="single_index_iv")
    require_bracket(sample)
    names, under_prior = sample.layout.regressors, wants_prior(basis, instrument_basis)
    family = by_name("basis", basis, [INDEX]).get(INDEX, QUANTILE_SPLINE)
    if (
        set(names) & set(sample.layout.levels)
        or isinstance(family, Indicator)
        or INDEX in sample.profile.extents
    ):
        raise FastIVError(
            "The index needs numeric regressors, a smooth basis, and no column named 'index'."
        )
    assumed = read_confounding(confounding, under_prior=under_prior)
    if under_prior:
        bases = GivenBases(basis, instrument_basis)
        fit = index_under_prior(sample, _start(sample), bases, assumed)
    else:
        fit = index_on_sieve(sample, placing(sample, family, instrument_basis))

    sieve, controls = fit.sieve, fit.sieve.controls
    gamma = controls.in_units(fit.coefficients[sieve.regressors.size :])
    estimates = np.concatenate([[1], fit.slopes, gamma])
    own, linear = slice(sieve.regressors.size), slice(sieve.regressors.size, None)
    errors = Multiplier.single(plan, sieve.regressors, fit.covariance[own, own])
    curve = curve_coefficients(sieve, fit.coefficients)
    expansion = Expansion(sieve.regressors, curve, fit.covariance[own, own], errors)
    means = np.array([sample.mean(name) for name in names])
    domain = design_domain(fit.indexed, sieve.regressors)
    diagnostics = Diagnostics(
        coefficients=len(estimates) - 1 + (SMALLEST_CURVE if under_prior else len(curve)),
        unconverged=None if fit.converged else UNCONVERGED,
        overidentification=fit.statistics.overidentification if fit.statistics else None,
        curve=expansion.across(domain),
    )
    with_column = sample.mapped(partial(with_index, names, fit.slopes))
    notes = assumption_notes(fit.statistics) if fit.statistics else ()
    description = Description(TITLE, fit.facts, fit.covariance_label, notes)
    return IndexResult(
        nobs=sample.nobs,
        basis=fit.bases.basis,
        instrument_basis=fit.bases.instrument_basis,
        converged=fit.converged,
        _about=description.checked(with_column, diagnostics),
        _domain=domain,
        _expansion=expansion,
        _coefficients=coefficient_table(
            sample,
            names + controls.labels,
            estimates,
            np.pad(fit.covariance[linear, linear], (1, 0)),
        ),
        _cross=np.pad(fit.covariance[own, linear], ((0, 0), (1, 0))),
        _part=IndexPart(sieve.regressors, curve, names, estimates[: len(names)], means, fit.slide),
        _binary=binary_values(sample, names),
        _controls=controls,
        _layout=sample.layout,
        _fit_statistics=fit.statistics,
    )


def _start(sample: Sample) -> Floats:
    """Return the best direction for a small sieve, on a few thousand of the rows."""
    if len(sample.layout.regressors) == 1:
        return np.empty(0)
    few = thinned(sample)
    return search(sample, few, placing(few, BSpline(3, 1), None))
