"""How fast the instruments lose information about finer features of g."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Cluster, Data, Floats, PanelColumns
from ...bases.families import Basis
from ...bases.linear_terms import linear_terms
from ...bases.sieve import INSTRUMENT_SEGMENTS, QUANTILE_SPLINE, Sieve, place_sieves
from ...diagnostics.checks import Diagnostics
from ...diagnostics.first_stage import sieve_stage
from ...formulas.reading import Model, read_curve, require_bracket
from ...moments.gram import accumulate
from ...results import plots
from ...results.report import Result
from ...results.reporting import check_and_report
from ...results.sieve_fit import sieve_facts
from ...rows.levels import within_df
from ...rows.sample import Sample
from ...solvers.two_stage import SINGULAR, canonical_correlations

ROWS_PER_FUNCTION = 3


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
        """Draw the singular values on a log scale, with the level that noise alone would reach.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib axes
        """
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
    panel: PanelColumns = None,
) -> SpectrumResult:
    """Estimate the singular values of the operator g ↦ E[g(x) | w], given the controls.

    Parameters
    ----------
    model, data, instrument_basis, weights, panel
        As for `sieve_iv`, with one outcome.
    basis : basis or dict of bases
        For g; by default a cubic spline on quantile knots. A spline without ``segments`` gets four,
        or two with several regressors; fewer in a small sample.
    cluster : str or a list of two, optional
        Selects the same rows as a clustered fit; the singular values have no standard errors.

    Returns
    -------
    SpectrumResult
        The `singular_values`, and the sieve `measure` of ill-posedness.

    References
    ----------
    Horowitz (2011), §3; Blundell, Chen and Kristensen (2007).

    Examples
    --------
    >>> data = fi.simulate.horowitz(200_000, rng=0).data
    >>> fi.ill_posedness("y ~ [x ~ w]", data, basis=fi.Cosine(3)).singular_values.round(1)
    array([1. , 0.4, 0.1])
    """
    sample = read_curve(model, data, weights, cluster, panel, absorbs=True)
    require_bracket(sample)
    moments = accumulate(sample, _sieve(sample, basis, instrument_basis))
    values = canonical_correlations(moments)[moments.sieve.controls.size :]
    values = np.where(values > SINGULAR, values, 0)
    measure = float(1 / values[-1]) if values[-1] else np.inf
    noise = float(np.sqrt(moments.sieve.instruments.size / within_df(sample)))
    about = check_and_report(
        "Ill-posedness",
        sample,
        Diagnostics(
            moments.sieve.all_regressors.size, sieve_stage(sample, moments), corrected=True
        ),
        *sieve_facts(moments.sieve),
        ("Noise level", f"{noise:.2g} (singular values near or below it mean nothing)"),
        ("Measure", f"{measure:.3g}"),
    )
    return SpectrumResult(
        nobs=sample.nobs, singular_values=values, measure=measure, _noise=noise, _about=about
    )


def _sieve(sample: Sample, basis: Basis, instrument_basis: Basis | None) -> Sieve:
    """Return the default sieve, or the first smaller one that has three rows for each function."""
    controls = linear_terms(sample, sample.layout.controls)
    usual = 4 if len(sample.layout.regressors) == 1 else 2
    place = partial(place_sieves, sample, basis, instrument_basis, None, controls)
    for segments, ratio in ((usual, INSTRUMENT_SEGMENTS), (usual, 2), (usual // 2, 2)):
        with suppress(FastIVError):
            (sieve,) = place([segments], ratio=ratio)
            if sieve.instruments.size * ROWS_PER_FUNCTION <= within_df(sample):
                return sieve
    return place([1], ratio=1)[0]
