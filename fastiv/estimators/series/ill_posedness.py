"""How fast the instruments lose information about finer features of g."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._config import entry_point
from ..._types import Cluster, Data, Floats
from ...bases.families import Basis
from ...bases.linear_terms import linear_terms
from ...bases.sieve import QUANTILE_SPLINE, place_sieves
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.checks import Diagnostics
from ...inference.first_stage import sieve_stage
from ...moments.gram import accumulate
from ...results import plots
from ...results.door import check_and_report
from ...results.report import Result
from ...results.sieve_fit import sieve_facts
from ...rows.levels import free_rows
from ...solvers.two_stage import SINGULAR, canonical_correlations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpectrumResult(Result):
    """The singular values of g ↦ E[g(x) | w] on a sieve.

    Attributes
    ----------
    singular_values : array
        Decreasing from 1, which belongs to the constant. Zero marks a direction that the data do
        not identify.
    measure : float
        The sieve measure of ill-posedness: one over the smallest singular value.
    """

    singular_values: Floats
    measure: float
    _noise: float

    def _table(self) -> pd.DataFrame:
        values = self.singular_values
        return pd.DataFrame({"rank": np.arange(1, len(values) + 1), "singular_value": values})

    def plot(self, ax: Any = None) -> Any:
        """Draw the singular values on a log scale, with the level that noise alone would reach."""
        (ax,) = plots.panels(ax)
        values = self.singular_values[self.singular_values > 0]
        ax.semilogy(np.arange(1, len(values) + 1), values, "o-", label="estimate")
        ax.axhline(self._noise, color="0.5", linestyle="--", label="typical of pure noise")
        ax.set(xlabel="rank", ylabel="singular value")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend(frameon=False)
        return ax


@entry_point
def ill_posedness(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis = QUANTILE_SPLINE,
    instrument_basis: Basis | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
) -> SpectrumResult:
    """Estimate the singular values of the operator g ↦ E[g(x) | w], net of the controls.

    Parameters
    ----------
    model, data, instrument_basis, weights
        As for `sieve_iv`.
    basis : optional
        A spline without ``segments`` gets four, or two with several regressors.
    cluster : str or a list of two, optional
        Selects the same rows as a clustered fit; the singular values have no standard errors.

    Returns
    -------
    SpectrumResult

    References
    ----------
    Horowitz (2011), §3; Blundell, Chen and Kristensen (2007).

    Examples
    --------
    >>> data = fi.simulate.horowitz(200_000, rng=0).data
    >>> fi.ill_posedness("y ~ [x ~ w]", data, basis=fi.Cosine(3)).singular_values.round(1)
    array([1. , 0.4, 0.1])
    """
    sample = read_sample(model, data, weights, cluster, absorbs=True)
    require_bracket(sample)
    controls = linear_terms(sample, sample.layout.controls)
    segments = [4 if len(sample.layout.regressors) == 1 else 2]
    moments = accumulate(
        sample, place_sieves(sample, basis, instrument_basis, None, controls, segments)[0]
    )
    values = canonical_correlations(moments)[moments.sieve.controls.size :]
    values = np.where(values > SINGULAR, values, 0)
    measure = float(1 / values[-1]) if values[-1] else np.inf
    noise = float(np.sqrt(moments.sieve.instruments.size / free_rows(sample)))
    about = check_and_report(
        "Ill-posedness",
        sample,
        Diagnostics(moments.sieve.right.size, sieve_stage(sample, moments), corrected=True),
        *sieve_facts(moments.sieve),
        ("Noise level", f"{noise:.2g} (singular values near or below it mean nothing)"),
        ("Measure", f"{measure:.3g}"),
    )
    return SpectrumResult(
        nobs=sample.nobs, singular_values=values, measure=measure, _noise=noise, _about=about
    )
