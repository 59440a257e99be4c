"""The criterion of `single_index_iv` as a function of β, with g profiled out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...._errors import IdentificationError
from ...._types import Floats
from ....bases.design import Column, Design
from ....bases.families import Basis, BSpline, Family
from ....bases.sieve import (
    QUANTILE_SPLINE,
    Sieve,
    centred_outcome,
    check_rows,
    instrument_families,
    place_side,
    reported,
    slow_growth,
)
from ....inference.sandwich import moment_covariance
from ....moments.controls import screened_controls
from ....moments.gram import Moments, accumulate
from ....moments.scores import covariance_label
from ....results.report import Facts
from ....results.sieve_fit import sieve_facts, to_curve
from ....rows.blocks import Block, Memory, scattered
from ....rows.column_statistics import standard_deviation
from ....rows.sample import Sample, open_sample
from ....solvers.gauss_newton import gauss_newton
from ....solvers.two_stage import Solution, two_stage
from ....solvers.whitening import whiten

INDEX = "index"
SEARCH_ROWS = 4000


def with_index(names: tuple[str, ...], slopes: Floats, block: Block, shift: float = 0.0) -> Block:
    others = sum(slope * block[name] for slope, name in zip(slopes, names[1:], strict=True))
    return block.with_columns({INDEX: block[names[0]] + others + shift})


class IndexFit(NamedTuple):
    slopes: Floats  # the free entries of β
    indexed: Sample
    sieve: Sieve  # in the index
    coefficients: Floats  # on its regressors and controls
    curve_covariance: Floats
    linear_covariance: Floats  # of the slopes and the controls' coefficients
    converged: bool
    facts: Facts
    tuning: dict[str, Any]
    misfit_pvalue: float | None = None


def sliding(curve: Design, coefficients: Floats, means: Floats) -> Floats:
    """An error in β also moves the index's mean, and so slides the curve sideways. This is the
    matrix from that error to the curve's coefficients, given the other regressors' means."""
    (axis,) = curve.axes
    points = np.linspace(axis.low, axis.high, 200)
    if np.linalg.matrix_rank(axis.matrix(points), 1e-3) < axis.size and axis.transform is None:
        points = axis.nodes  # an even grid misses where a skewed index has most of its knots
    slope = axis.matrix(points, 1) @ coefficients
    return np.outer(np.linalg.lstsq(axis.matrix(points), slope, rcond=None)[0], means)


@dataclass(frozen=True, eq=False)
class Placed:
    """The model with knots placed on the index at `slopes`, the free entries of β."""

    sample: Sample
    slopes: Floats
    indexed: Sample
    sieve: Sieve

    @classmethod
    def at(
        cls, family: Family, segments: int, template: Sieve, sample: Sample, slopes: Floats
    ) -> "Placed":
        indexed = sample.restricted(
            partial(with_index, sample.layout.regressors, slopes), sample.layout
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
            partial(with_index, self.sample.layout.regressors, slopes, shift=shift)
        )
        return moved, two_stage(accumulate(moved, self.sieve, screened=False))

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
            sample.mapped(step), replace(self.sieve, regressors=curve + moves), screened=False
        )

    def _moves(self, moments: Moments) -> tuple[slice, Floats]:
        size, terms = self.sieve.regressors.size, moments.sieve.regressors.terms
        scales = np.array([term.scale for term in terms if isinstance(term, Column)])
        return slice(size, size + len(scales)), scales

    def equations(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The whitened moments with g profiled out, and their Jacobian in the slopes."""
        sample, solution = self.fit(slopes)
        moments, joint = solution.moments, self.linearised(sample, solution)
        left = whiten(moments.instrument_gram)
        moves, scales = self._moves(joint)
        columns = np.column_stack([moments.instrument_outcome, -joint.cross[:, moves] / scales])
        profiled = left.T @ (columns - moments.cross @ (solution.influence @ columns))
        return profiled[:, 0], profiled[:, 1:]

    def inference(self) -> "_Estimates":
        sample, solution = self.fit(self.slopes)
        joint, curve = self.linearised(sample, solution), self.sieve.regressors
        moves, scales = self._moves(joint)
        influence = two_stage(joint).influence
        of_slopes, of_controls = np.split(influence[curve.size :], [len(scales)])
        linear = np.vstack([of_slopes * scales[:, None], self.sieve.controls.in_units(of_controls)])
        slide = sliding(curve, solution.coefficients[: curve.size], self.means)
        own = (
            to_curve(self.sieve) @ np.delete(influence, moves, axis=0)
            - slide @ linear[: len(scales)]
        )
        middle = moment_covariance(sample, self.sieve, solution.coefficients).matrix()
        return _Estimates(solution.coefficients, own @ middle @ own.T, linear @ middle @ linear.T)


class _Estimates(NamedTuple):
    coefficients: Floats  # the sieve's
    curve_covariance: Floats
    linear_covariance: Floats  # of the slopes and the controls


Place = Callable[[Sample, Floats], Placed]


def placing(sample: Sample, family: Family, instrument_basis: Basis | None) -> Place:
    """With the instruments' basis and the controls placed once."""
    segments = slow_growth(sample.nobs)
    families = instrument_families(sample, instrument_basis, QUANTILE_SPLINE)
    given = family.segments or segments if isinstance(family, BSpline) else family.size  # type: ignore[union-attr]
    (instruments,) = place_side(sample, families, [given * (4 if len(families) == 1 else 1)])
    controls = screened_controls(sample)
    check_rows(sample, instruments.size + controls.size)
    template = Sieve(instruments, instruments, controls, centred_outcome(sample))
    return partial(Placed.at, family, segments, template)


def index_on_sieve(sample: Sample, place: Place) -> IndexFit:
    slopes, converged = np.empty(0), True
    if len(sample.layout.regressors) > 1:
        slopes = search(sample, thinned(sample), place)
        for _ in range(2):  # the knots follow the index between rounds, and stay put within one
            placed = place(sample, slopes)
            found = gauss_newton(placed.equations, slopes, placed.noise(), sample.nobs)
            slopes, converged = found.point, found.converged
    placed = place(sample, slopes)
    sieve = placed.sieve
    facts = (*sieve_facts(sieve), ("Covariance", covariance_label(sample)))
    tuning = {"basis": reported(sieve.regressors), "instrument_basis": reported(sieve.instruments)}
    return IndexFit(slopes, placed.indexed, sieve, *placed.inference(), converged, facts, tuning)


def thinned(sample: Sample) -> Sample:
    rows = sample.rows("single_index_iv")
    if len(rows) < SEARCH_ROWS:
        return sample
    kept = [scattered(len(rows), SEARCH_ROWS)]
    for name in sample.layout.controls:  # so that a rare dummy or level is not taken for a constant
        if name in sample.layout.levels:
            kept.append(np.unique(rows[name], return_index=True)[1])
        elif name in rows.columns:
            kept.append(np.array([rows[name].argmin(), rows[name].argmax()]))
    few = rows.take(np.unique(np.concatenate(kept)))
    return open_sample(sample.layout, Memory(few), sample.reader)


def search(sample: Sample, few: Sample, place: Place) -> Floats:
    """Starting slopes: the best of evenly spread directions, on `few` of the rows."""
    names = sample.layout.regressors
    deviations = np.array([standard_deviation(sample, name) for name in names])
    steps = 2.0 ** (np.arange(1, len(names)) / len(names))
    spots = (np.outer(np.arange(12 * len(steps)), steps) + 0.5) % 1
    best, lowest = None, np.inf
    for slopes in np.tan(0.9 * np.pi * (spots - 0.5)) * deviations[0] / deviations[1:]:
        try:
            solution = place(few, slopes).fit(slopes)[1]
        except IdentificationError:
            continue
        left = solution.residual_moments @ whiten(solution.moments.instrument_gram)
        if left @ left < lowest:
            best, lowest = slopes, float(left @ left)
    if best is None:
        raise IdentificationError(
            "The instruments do not determine g for any index. Use a smaller basis."
        )
    return best
