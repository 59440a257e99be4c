"""The single-index model."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Cluster, Data, Floats, Seed
from ...bases.families import Basis, BSpline, Indicator
from ...bases.sieve import (
    QUANTILE_SPLINE,
    Sieve,
    by_name,
    centred_outcome,
    check_rows,
    instrument_families,
    place_side,
    reported,
    slow_growth,
)
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bands import Draws, Multiplier
from ...inference.checks import Diagnostics
from ...moments.controls import screened_controls
from ...moments.scores import covariance_label
from ...results.curve import CurveResult
from ...results.door import check_and_report
from ...results.function import Expansion
from ...results.sieve_fit import coefficient_table, curve_coefficients, design_domain, sieve_facts
from ...rows.blocks import Block
from ...solvers.gauss_newton import gauss_newton
from ._index_profile import INDEX, Placed, search, with_index


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IndexResult(CurveResult):
    """g as a function of the index, with β and the controls' coefficients in `params`."""

    converged: bool

    def _inputs(self) -> tuple[str, ...]:
        return self._layout.regressors + self._controls.names

    def _fitted(self, block: Block) -> Floats:
        names = self._layout.regressors
        slopes = self._coefficients.estimates[1 : len(names)]
        return super()._fitted(with_index(names, slopes, block))


@entry_point
def single_index_iv(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis = QUANTILE_SPLINE,
    instrument_basis: Basis | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    draws: int = 999,
    rng: Seed = None,
) -> IndexResult:
    """Estimate y = g(β′x) + c′γ + u, E[u | w, c] = 0, with the first entry of β fixed at 1.

    For each β, g is a series two-stage least-squares fit, and β minimises what is left.

    Parameters
    ----------
    model, data, weights, cluster, draws, rng
        As for `sieve_iv`. The bracket's regressors form the index.
    basis, instrument_basis : optional
        By default cubic splines on quantile knots, whose segments grow as n^(1/5).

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
    sample = read_sample(model, data, weights, cluster, in_memory="single_index_iv")
    require_bracket(sample)
    names, family = (
        sample.layout.regressors,
        by_name("basis", basis, [INDEX]).get(INDEX, QUANTILE_SPLINE),
    )
    if (
        set(names) & set(sample.layout.levels)
        or isinstance(family, Indicator)
        or INDEX in sample.profile.extents
    ):
        raise FastIVError(
            "The index needs numeric regressors, a smooth basis, and no column named 'index'."
        )
    segments = slow_growth(sample.nobs)
    families = instrument_families(sample, instrument_basis, QUANTILE_SPLINE)
    given = family.segments or segments if isinstance(family, BSpline) else family.size
    instruments = place_side(sample, families, [given * (4 if len(families) == 1 else 1)])[0]
    controls = screened_controls(sample)
    check_rows(sample, instruments.size + controls.size)
    template = Sieve(instruments, instruments, controls, centred_outcome(sample))
    place = partial(Placed.at, family, segments, template)

    slopes, converged = np.empty(0), True
    if len(names) > 1:
        slopes = search(sample, place)
        for _ in range(2):  # the knots follow the index between rounds, and stay put within one
            placed = place(sample, slopes)
            found = gauss_newton(placed.equations, slopes, placed.noise(), sample.nobs)
            slopes, converged = found.point, found.converged
    unconverged = None if converged else "The search for β did not converge. Try a smaller basis."

    placed = place(sample, slopes)
    sieve = placed.sieve
    coefficients, curve_covariance, linear_covariance = placed.inference()
    estimates = np.concatenate(
        [[1], slopes, controls.in_units(coefficients[sieve.regressors.size :])]
    )
    errors = Multiplier.single(plan, sieve.regressors, curve_covariance)
    about = check_and_report(
        "Single-index instrumental variables",
        sample,
        Diagnostics(len(coefficients) + len(slopes), unconverged=unconverged),
        *sieve_facts(sieve),
        ("Covariance", covariance_label(sample)),
    )
    return IndexResult(
        nobs=sample.nobs,
        basis=reported(sieve.regressors),
        instrument_basis=reported(instruments),
        converged=converged,
        _about=about,
        _domain=design_domain(placed.indexed, sieve.regressors),
        _expansion=Expansion(
            sieve.regressors, curve_coefficients(sieve, coefficients), curve_covariance, errors
        ),
        _coefficients=coefficient_table(
            sample, names + controls.labels, estimates, np.pad(linear_covariance, (1, 0))
        ),
        _controls=controls,
        _layout=sample.layout,
    )
