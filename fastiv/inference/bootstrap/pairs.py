"""The studentised pairs bootstrap of Horowitz and Lee (Horowitz 2011, §4.1)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..._calls import smaller_model
from ..._errors import FastIVError, warn
from ..._pool import in_turn
from ..._types import Floats
from ...bases.design import Design
from ...moments import powers
from ...moments.fixed_effects.effects import residualised
from ...rows.blocks import slices
from ...rows.clusterings import nested_factors
from ...rows.sample import Sample
from ...rows.time_order import POSITION
from ...solvers.two_stage import Solution
from ...solvers.whitening import whiten
from .multiplier import Draws, Rows, quantile_of
from .resamples import Counts, GroupUnits, Units
from .row_resamples import PowerUnits, RowUnits

DRAWS_AT_ONCE = 512
# Counts are held from the first pass for the second, for this many draws at a time, or for more
# while they are FEW_COUNTS. Beyond MOST_COUNTS they are drawn twice.
HELD_DRAWS, FEW_COUNTS, MOST_COUNTS = 128, 1 << 24, 1 << 28
CHUNK = 1 << 18  # numbers in one table of points by draws


@dataclass(frozen=True, eq=False)
class Pairs:
    """The resamples' deviations and covariances, whose t statistics give critical values."""

    basis: Any
    shifts: Floats  # draws × coefficients
    covariances: Floats  # each resample's own
    singular: int  # the resamples that were left out
    margin: float = 0.0

    def deviations(self) -> Floats:
        return self.shifts

    def critical(self, rows: Rows, level: float, uniform: bool) -> Floats | float:
        tables = self._statistics(rows(self.basis))
        if not uniform:
            return np.concatenate([np.quantile(table, level, axis=1) for table in tables])
        maxima = reduce(np.maximum, (table.max(axis=0) for table in tables))
        return quantile_of(maxima, level) + self.margin

    def _statistics(self, matrix: Floats) -> Iterator[Floats]:
        """Yield absolute t statistics, with shape (point, draw), a few points at a time."""
        flat = self.covariances.reshape(len(self.shifts), -1)
        for part in slices(len(matrix), CHUNK // max(flat.shape) + 1):
            at = matrix[part]
            variances = (at[:, :, None] * at[:, None]).reshape(len(at), -1) @ flat.T
            yield np.abs(at @ self.shifts.T) / np.sqrt(np.where(variances > 0, variances, np.inf))


def resampling_units(
    sample: Sample, solution: Solution, lags: int | None, penalised: bool
) -> Units:
    """Return what the bootstrap resamples: clusters, blocks of lags + 1 periods, or rows."""
    sieve, rows = solution.moments.sieve, sample.rows("bootstrap='pairs'")
    sides = sieve.all_instruments, sieve.all_regressors + Design.of(sieve.outcome)
    if len(rows.clusters) > 1:
        raise FastIVError("bootstrap='pairs' resamples one way of clustering; use 'multiplier'.")
    if not set(sample.layout.absorbed) <= set(nested_factors(sample)):
        raise FastIVError(
            "bootstrap='pairs' goes with absorbed effects only when each of their levels lies "
            "within one cluster. Cluster by the absorbed factor and make any other a control, or "
            "use bootstrap='multiplier'."
        )
    if rows.clusters:
        return GroupUnits(rows, rows.clusters[0], *(residualised(sample, side) for side in sides))
    if lags:
        times = rows.columns.get(POSITION, np.arange(len(rows)))
        return GroupUnits(rows, np.unique(times // (lags + 1), return_inverse=True)[1], *sides)
    is_simple = powers.suits(sample, sieve) and not sieve.controls.design.terms
    kind = PowerUnits if is_simple else RowUnits
    # The Gram matrix cancels in a just-identified fit.
    is_overidentified = sieve.all_instruments.size > sieve.all_regressors.size
    return kind(rows, *sides, needs_gram=penalised or is_overidentified)


def refit(
    units: Units, counts: Counts, solution: Solution, weight: float, penalty: Floats | None
) -> tuple[Floats, Floats]:
    """Refit each resample, and return the deviations and covariances of the non-singular ones."""
    size = len(solution.coefficients)
    sums = units.sums(counts) / weight
    cross, outcome, grams = sums[:, :, :size], sums[:, :, size], sums[:, :, size + 1 :]
    # The deviation applies the original influence to the resample's scores, centred.
    centred_scores = outcome - cross @ solution.coefficients - solution.residual_moments
    shifts = centred_scores @ solution.influence.T
    influences, regular = _influences(solution, cross, grams, penalty)
    coefficients = np.einsum("djk,dk->dj", influences, outcome)
    signed = np.column_stack([-coefficients, np.ones(len(sums))])
    middle = units.squares(counts, signed) / weight**2
    mean = outcome - np.einsum("dkj,dj->dk", cross, coefficients)
    middle -= mean[:, :, None] * mean[:, None] / units.count
    return shifts[regular], (influences @ middle @ influences.swapaxes(1, 2))[regular]


def _influences(
    solution: Solution, cross: Floats, grams: Floats, penalty: Floats | None
) -> tuple[Floats, np.ndarray]:
    """Return each resample's influence matrix, and whether the resample is non-singular.

    The work is done in coordinates where the full sample's Hessian is the identity.
    """
    given, root = solution.weighting, solution.root
    whitener = whiten(solution.moments.instrument_gram) if given is None else given
    operator, back = whitener.T @ cross @ root, whitener.T[None]
    # The grams are all zero where the Gram matrix cancels, and so was not summed.
    if given is None and grams.any():
        values, vectors = np.linalg.eigh(whitener.T @ grams @ whitener)
        scales = 1 / np.sqrt(np.where(values > 1e-9, values, np.inf))
        rotation = (vectors * scales[:, None]).swapaxes(1, 2)
        operator, back = rotation @ operator, rotation @ back
    hessians = operator.swapaxes(1, 2) @ operator
    if penalty is not None:
        hessians = hessians + root.T @ penalty @ root
    regular = np.linalg.eigvalsh(hessians)[:, 0] > 1e-10
    hessians[~regular] = np.eye(len(root))
    return root @ np.linalg.solve(hessians, operator.swapaxes(1, 2)) @ back, regular


def pairs_bootstrap(
    sample: Sample,
    solution: Solution,
    to_curve: Floats,
    draws: Draws,
    *,
    lags: int | None,
    penalty: Floats | None = None,
    margin: float = 0.0,
) -> Pairs:
    """Run the pairs bootstrap. `to_curve` maps the solution's coefficients to the curve's."""
    draws.check(len(to_curve) ** 2)
    units = resampling_units(sample, solution, lags, penalty is not None)
    at_once = max(min(DRAWS_AT_ONCE, (1 << 21) // len(solution.moments.gram) ** 2), 1)
    space = None
    if units.is_prepared and HELD_DRAWS * units.count <= MOST_COUNTS:
        at_once = min(at_once, max(HELD_DRAWS, FEW_COUNTS // units.count), draws.count)
        space = np.empty(at_once * units.count, dtype=np.uint8)

    def chunk(part: slice) -> tuple[list[Floats], list[Floats]]:
        counts = Counts.draw(units.count, draws.seed, part, space)
        shifts, covariances = refit(units, counts, solution, sample.weight, penalty)
        return [shifts @ to_curve.T], [to_curve @ covariances @ to_curve.T]

    shifts, covariances = map(np.concatenate, in_turn(chunk, slices(draws.count, at_once)))
    singular = draws.count - len(shifts)
    if not len(shifts):
        raise FastIVError(
            f"Every resample is singular. {smaller_model()}, or use bootstrap='multiplier'."
        )
    if singular > 0.1 * draws.count:
        warn(
            f"{singular} of {draws.count} resamples are singular and were left out; the basis is "
            "large for these data."
        )
    return Pairs(solution.moments.sieve.regressors, shifts, covariances, singular, margin)
