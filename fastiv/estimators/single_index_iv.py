"""The single-index model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._config import entry_point
from .._errors import FastIVError, IdentificationError, warn
from .._types import Data, Floats, Seed
from ..bases.design import Column, Design
from ..bases.families import Basis, BSpline, Family, Indicator
from ..bases.linear import linear_terms
from ..bases.sieve import (
    QUANTILE_SPLINE,
    Sieve,
    by_name,
    centred_outcome,
    check_rows,
    describe,
    instrument_families,
    place_side,
    reported,
)
from ..data.blocks import Block, Memory
from ..data.reading import Model, read_sample, require_bracket
from ..data.sample import Sample, open_sample
from ..data.statistics import standard_deviation
from ..inference.bands import Draws, Multiplier
from ..inference.sandwich import moment_covariance
from ..inference.size_choice import even_grid
from ..moments.gram import Moments, accumulate
from ..moments.scores import covariance_label, warn_of_few_clusters
from ..results.assembly import coefficient_table, curve_coefficients, design_domain, to_curve
from ..results.curve import CurveResult
from ..results.function import Expansion
from ..results.report import About
from ..solvers.gauss_newton import gauss_newton
from ..solvers.two_stage import Solution, two_stage
from ..solvers.whitening import whiten
from .sieves import slow_growth

INDEX = "index"
SEARCH_ROWS = 4000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IndexResult(CurveResult):
    """g as a function of the index, with β and the controls' coefficients in `params`."""

    converged: bool

    def _inputs(self) -> tuple[str, ...]:
        return self._layout.regressors + self._controls.names

    def _fitted(self, block: Block) -> Floats:
        names = self._layout.regressors
        slopes = self._coefficients.estimates[1 : len(names)]
        return super()._fitted(_with_index(names, slopes, block))


@entry_point
def single_index_iv(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis = QUANTILE_SPLINE,
    instrument_basis: Basis | None = None,
    weights: str | None = None,
    cluster: str | None = None,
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
    controls = linear_terms(sample, sample.layout.controls, controls=True)
    check_rows(sample, instruments.size + controls.size)
    template = accumulate(
        sample, Sieve(instruments, instruments, controls, centred_outcome(sample))
    ).sieve
    place = partial(_Placed.at, family, segments, template)

    slopes, converged = np.empty(0), True
    if len(names) > 1:
        slopes = _search(sample, place)
        for _ in range(2):  # the knots follow the index between rounds, and stay put within one
            placed = place(sample, slopes)
            found = gauss_newton(placed.equations, slopes, placed.noise(), sample.nobs)
            slopes, converged = found.point, found.converged
    notes = () if converged else ("The search for β did not converge. Try a smaller basis.",)
    for note in notes:
        warn(note)

    placed = place(sample, slopes)
    sieve, controls = placed.sieve, template.controls
    coefficients, curve_covariance, linear_covariance = placed.inference()
    warn_of_few_clusters(sample, len(coefficients) + len(slopes))
    estimates = np.concatenate(
        [[1], slopes, coefficients[sieve.regressors.size :] * controls.scales]
    )
    errors = Multiplier.single(plan, sieve.regressors, curve_covariance)
    facts = ("Basis", describe(sieve.regressors)), ("Instruments", describe(instruments))
    return IndexResult(
        nobs=sample.nobs,
        basis=reported(sieve.regressors),
        instrument_basis=reported(instruments),
        converged=converged,
        _about=About.fit(
            "Single-index instrumental variables",
            sample,
            *facts,
            ("Covariance", covariance_label(sample)),
            notes=notes,
        ),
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


def _with_index(names: tuple[str, ...], slopes: Floats, block: Block, shift: float = 0.0) -> Block:
    others = sum(slope * block[name] for slope, name in zip(slopes, names[1:], strict=True))
    return block.with_columns({INDEX: block[names[0]] + others + shift})


@dataclass(frozen=True, eq=False)
class _Placed:
    """The model with knots placed on the index at `slopes`, the free entries of β."""

    sample: Sample
    slopes: Floats
    indexed: Sample
    sieve: Sieve

    @classmethod
    def at(
        cls, family: Family, segments: int, template: Sieve, sample: Sample, slopes: Floats
    ) -> "_Placed":
        indexed = sample.restricted(
            partial(_with_index, sample.layout.regressors, slopes), sample.layout
        )
        if not np.ptp(indexed.range(INDEX)):
            raise IdentificationError("The regressors of the index are collinear.")
        design = place_side(indexed, {INDEX: family}, [segments])[0]
        return cls(sample, slopes, indexed, replace(template, regressors=design))

    @property
    def means(self) -> Floats:
        return np.array([self.sample.mean(name) for name in self.sample.layout.regressors[1:]])

    def fit(self, slopes: Floats) -> tuple[Sample, Solution]:
        """g for other slopes, with the index shifted to keep its mean where the knots are."""
        shift = float(self.means @ (self.slopes - slopes))
        moved = self.sample.mapped(
            partial(_with_index, self.sample.layout.regressors, slopes, shift=shift)
        )
        return moved, two_stage(accumulate(moved, self.sieve, screen=False))

    def noise(self) -> float:
        solution = self.fit(self.slopes)[1]
        variance = solution.moments.mean_square(solution.coefficients)
        return max(variance, 1e-10 * solution.moments.gram[-1, -1]) / self.sample.nobs

    def linearised(self, sample: Sample, solution: Solution) -> Moments:
        """With the regressors g′(index) × x added after g's: their coefficients are steps in β."""
        names, curve = self.sample.layout.regressors[1:], self.sieve.regressors

        def step(block: Block) -> Block:
            slope = curve.values(block.columns, solution.coefficients[: curve.size], 1, INDEX)
            centred = zip(names, self.means, strict=True)
            return block.with_columns({f" move {x}": slope * (block[x] - at) for x, at in centred})

        size = np.sqrt(solution.moments.gram[-1, -1]) / np.ptp(self.indexed.range(INDEX)) or 1
        scales = [1 / size / np.ptp(self.sample.range(name)) for name in names]
        moves = Design.of(*(Column(f" move {x}", 0, s) for x, s in zip(names, scales, strict=True)))
        return accumulate(
            sample.mapped(step), replace(self.sieve, regressors=curve + moves), screen=False
        )

    def _moves(self, moments: Moments) -> tuple[slice, Floats]:
        size, terms = self.sieve.regressors.size, moments.sieve.regressors.terms
        scales = np.array([term.scale for term in terms if isinstance(term, Column)])
        return slice(size, size + len(scales)), scales

    def equations(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The whitened moments with g profiled out, and their Jacobian in the slopes."""
        sample, solution = self.fit(slopes)
        moments, joint = solution.moments, self.linearised(sample, solution)
        left, (moves, scales) = whiten(moments.instrument_gram), self._moves(joint)
        columns = np.column_stack([moments.instrument_outcome, -joint.cross[:, moves] / scales])
        profiled = left.T @ (columns - moments.cross @ (solution.influence @ columns))
        return profiled[:, 0], profiled[:, 1:]

    def inference(self) -> tuple[Floats, Floats, Floats]:
        """The sieve's coefficients, the curve's covariance, and that of slopes and controls."""
        sample, solution = self.fit(self.slopes)
        joint, curve = self.linearised(sample, solution), self.sieve.regressors
        (moves, scales), influence = self._moves(joint), two_stage(joint).influence
        linear = influence[curve.size :] * np.append(scales, self.sieve.controls.scales)[:, None]
        # An error in β also moves the index's mean, and so slides the curve sideways.
        grid = even_grid(curve, 200)
        slope = curve.values(grid, solution.coefficients[: curve.size], 1, INDEX)
        slide = np.outer(np.linalg.lstsq(curve.matrix(grid), slope, rcond=None)[0], self.means)
        own = (
            to_curve(self.sieve) @ np.delete(influence, moves, axis=0)
            - slide @ linear[: len(scales)]
        )
        middle = moment_covariance(sample, self.sieve, solution.coefficients)
        return solution.coefficients, own @ middle @ own.T, linear @ middle @ linear.T


def _search(sample: Sample, place: Callable[[Sample, Floats], _Placed]) -> Floats:
    """Starting slopes: the best of evenly spread directions, on a few thousand of the rows."""
    names, rows = sample.layout.regressors, sample.rows("single_index_iv")
    few = rows.take(slice(None, None, len(rows) // SEARCH_ROWS + 1))
    thinned = open_sample(sample.layout, Memory(few), sample.reader)
    deviations = np.array([standard_deviation(sample, name) for name in names])
    steps = 2.0 ** (np.arange(1, len(names)) / len(names))
    spots = (np.outer(np.arange(12 * len(steps)), steps) + 0.5) % 1
    best, lowest = None, np.inf
    for slopes in np.tan(0.9 * np.pi * (spots - 0.5)) * deviations[0] / deviations[1:]:
        try:
            solution = place(thinned, slopes).fit(slopes)[1]
        except IdentificationError:
            continue
        left = solution.misfit @ whiten(solution.moments.instrument_gram)
        if left @ left < lowest:
            best, lowest = slopes, float(left @ left)
    if best is None:
        raise IdentificationError(
            "The instruments do not determine g for any index. Use a smaller basis."
        )
    return best
