"""A posterior of the coefficient function β, which measures the bias of Tikhonov's estimate."""

from dataclasses import replace

import numpy as np

from ..._matrices import block_diag
from ..._types import Floats
from ...bases.design import Design
from ...bases.placing import spline_between
from ...inference.bootstrap.multiplier import Draws, Multiplier
from ...inference.moment_covariance import dense_moment_covariance
from ...quasi_bayes import specification as spec
from ...quasi_bayes.stated_moments import StatedModel
from ...quasi_bayes.terms import Smooth
from ...results.expansion import Expansion
from ...rows.blocks import Block
from ...rows.sample import Sample
from ._functional_system import System


def posterior_expansion(
    sample: Sample, rows: Block, system: System, residuals: Floats, draws: Draws
) -> Expansion:
    """Fit β under `smooth_iv`'s prior, from the instruments' leading principal components."""
    curves, grid = system.rows, system.rows.grid
    segments = min(spec.CENTRAL_KNOTS, len(grid) - 1)
    axis = spline_between("t", 3, np.linspace(grid[0], grid[-1], segments + 1))
    basis, unit = axis.matrix(grid), _amplitude_unit(system)
    model = StatedModel.of((Smooth(axis),), curves.quadrature @ basis / np.ptp(grid), unit)

    count = max(round(sample.sampling_units**0.5), spec.FEWEST_CURVE_COMPONENTS)
    components = system.components[:, :count]
    averaging = components.T * curves.shares
    operator, target = averaging @ curves.x @ basis, averaging @ curves.outcome
    covariance = dense_moment_covariance(sample, rows, components * residuals[:, None])

    # The curves may not vary along a constant or a line, as when each has the mean zero. Two
    # pseudo-observations of zero at β's ends, with a large variance, keep the posterior proper.
    variance = max(np.trace(covariance.uncorrected) / len(target), 1e-24 * unit**2)
    ends = np.sqrt(variance) / (spec.WIDE_CURVE_LINE * unit) * axis.matrix(grid[[0, -1]])
    padded = block_diag(covariance.uncorrected, variance * np.eye(2))
    estimate = model.solve(
        np.vstack([operator, ends]), np.pad(target, (0, 2)), replace(covariance, uncorrected=padded)
    )
    design = Design.of((axis,))
    bootstrap = Multiplier.single(draws, design, estimate.covariance)
    return Expansion(design, estimate.coefficients, estimate.covariance, bootstrap)


def _amplitude_unit(system: System) -> float:
    """Return the size of a β that would account for all of y's variance.

    That depends on its shape, so it is taken along the curves' third principal component, where a β
    with one or two bends lies.
    """
    curves = system.rows
    scaled = curves.x * np.sqrt(curves.shares[:, None] * np.ptp(curves.grid) / curves.quadrature)
    variances = np.linalg.eigvalsh(scaled.T @ scaled)[::-1][:3]
    variance = variances[variances > 1e-4 * variances[0]][-1]
    return float(np.sqrt(curves.shares @ curves.outcome**2 / variance)) or 1.0
