"""`local_sieve_iv` under the prior: g(x, z) within the window, and its section at z₀."""

from typing import NamedTuple

import numpy as np

from ...._matrices import block_diag
from ...._types import Floats
from ....bases.rewriting import held_at, without_variable
from ....diagnostics.first_stage import sieve_stage
from ....diagnostics.strength import Strength, start_strength
from ....inference.series_posterior.conditions import GivenBases, rich_conditions
from ....inference.series_posterior.fitting import MeasuredModel, PosteriorFit
from ....moments.collinearity import independent_columns
from ....moments.gram import Moments, accumulate, with_controls, with_regressors
from ....quasi_bayes import specification as spec
from ....rows.sample import Sample
from ....solvers.projection import project
from ._window import Window


class Surface(NamedTuple):
    fit: PosteriorFit  # of g(x, z)
    strength: Strength
    section: Floats  # the matrix from its coefficients to those of g(x, z₀) and the controls
    moments: Moments  # of the terms that do not read z


def fit_surface(near: Sample, window: Window, bases: GivenBases, confounding: str) -> Surface:
    """Fit the rows in the window, with a cubic in z as an exogenous regressor if z varies there."""
    sample = near.stored()
    cubics = () if sample.is_constant(window.name) else (window.name,)
    is_additive = cubics and sample.nobs < spec.FEWEST_ROWS_FOR_LOCAL_INTERACTIONS
    combine = "additive" if is_additive else None
    conditions = rich_conditions(
        sample, cubics=cubics, combine=combine, confounding=confounding, given=bases
    )
    moments = accumulate(sample, conditions.sieve_with_heaps)
    if cubics and moments.sieve.controls.size:
        moments = _without_functions_of(window.name, moments)
    measured = MeasuredModel.of(sample, conditions, moments)
    moments = measured.moments
    strength = start_strength(sample, sieve_stage(sample, moments))
    fit = measured.fit(bias_multiplier=spec.LOCAL_BIAS_MULTIPLIER if cubics else 1.0)

    sieve = moments.sieve
    at_point = held_at(sieve.regressors, window.name, window.at)
    section = block_diag(at_point, np.eye(sieve.controls.size))
    _, without_z = without_variable(sieve.regressors, window.name)
    return Surface(fit, strength(), section, with_regressors(moments, without_z))


def _without_functions_of(name: str, moments: Moments) -> Moments:
    """Drop the controls, such as z², that z's cubic holds already. They become part of g."""
    design, gram = moments.sieve.regressors, moments.regressor_gram
    unit = np.eye(len(gram))
    cubic = unit[:, : design.size] @ design.lift(name, np.eye(design.axis(name).size))
    controls = unit[:, design.size :]
    residuals = controls - project(gram, controls, cubic)
    kept = independent_columns(residuals.T @ gram @ residuals, 1000 * np.diag(gram)[design.size :])
    return with_controls(moments, kept)
