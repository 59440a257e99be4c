"""The criterion of `single_index_iv` as a function of β, with g profiled out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._calls import smaller_model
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
    slow_growth,
)
from ....inference.sandwich import moment_covariance
from ....moments.controls import screened_controls
from ....moments.gram import Moments, accumulate
from ....moments.scores import covariance_label
from ....quasi_bayes.estimate import FitStatistics
from ....results.report import Facts
from ....results.sieve_fit import ReportedBases, sieve_facts, to_curve
from ....rows.blocks import Block, Memory, scattered
from ....rows.column_statistics import standard_deviation
from ....rows.sample import Sample, open_sample
from ....solvers.gauss_newton import least_squares
from ....solvers.two_stage import Solution, two_stage
from ....solvers.whitening import whiten

INDEX = "index"
SEARCH_ROWS = 4000


def with_index(names: tuple[str, ...], slopes: Floats, block: Block, shift: float = 0.0) -> Block:
    """Add the index β′x + `shift` to a block, where β is 1 and then `slopes`."""
    others = sum(slope * block[name] for slope, name in zip(slopes, names[1:], strict=True))
    return block.with_columns({INDEX: block[names[0]] + others + shift})


class IndexFit(NamedTuple):
    slopes: Floats  # the free entries of β
    indexed: Sample
    sieve: Sieve  # in the index
    coefficients: Floats  # on its regressors and controls
    covariance: Floats  # of the curve's coefficients, the slopes and the controls' coefficients
    slide: Floats  # as from `sliding`
    converged: bool
    facts: Facts
    covariance_label: str
    bases: ReportedBases
    statistics: FitStatistics | None = None


def sliding(curve: Design, coefficients: Floats, means: Floats) -> Floats:
    """Return the matrix from an error in β to the error that it causes in the curve's coefficients.

    It moves the index's mean by the other regressors' `means`, which slides the curve sideways.
    """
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
        """Fit g for other slopes, with the index shifted to keep its mean where the knots are."""
        shift = float(self.means @ (self.slopes - slopes))
        moved = self.sample.mapped(
            partial(with_index, self.sample.layout.regressors, slopes, shift=shift)
        )
        return moved, two_stage(accumulate(moved, self.sieve, screened=False))

    def noise(self) -> float:
        """Return σ² / n, the sampling variance of one whitened moment."""
        solution = self.fit(self.slopes)[1]
        variance = solution.moments.mean_square(solution.coefficients)
        return max(variance, 1e-10 * solution.moments.gram[-1, -1]) / self.sample.nobs

    def linearised(self, sample: Sample, solution: Solution) -> Moments:
        """Return the moments with the derivatives g′(index) × (x − x̄) as further regressors.

        Their coefficients are a Gauss–Newton step in β.
        """
        names, curve = self.sample.layout.regressors[1:], self.sieve.regressors

        def step(block: Block) -> Block:
            slope = curve.values(block.columns, solution.coefficients[: curve.size], 1, INDEX)
            centred = zip(names, self.means, strict=True)
            return block.with_columns({f"g′ × {x}": slope * (block[x] - at) for x, at in centred})

        size = np.sqrt(solution.moments.gram[-1, -1]) / np.ptp(self.indexed.range(INDEX)) or 1
        scales = [1 / size / np.ptp(self.sample.range(name)) for name in names]
        derivatives = Design.of(
            *(Column(f"g′ × {x}", 0, s) for x, s in zip(names, scales, strict=True))
        )
        return accumulate(
            sample.mapped(step), replace(self.sieve, regressors=curve + derivatives), screened=False
        )

    def _derivatives(self, moments: Moments) -> tuple[slice, Floats]:
        """Return the derivatives' positions among the linearised regressors, and their scales."""
        size, terms = self.sieve.regressors.size, moments.sieve.regressors.terms
        scales = np.array([term.scale for term in terms if isinstance(term, Column)])
        return slice(size, size + len(scales)), scales

    def equations(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Return the whitened moments with g profiled out, and their Jacobian in the slopes."""
        sample, solution = self.fit(slopes)
        moments, joint = solution.moments, self.linearised(sample, solution)
        whitener = whiten(moments.instrument_gram)
        derivatives, scales = self._derivatives(joint)
        columns = np.column_stack(
            [moments.instrument_outcome, -joint.cross[:, derivatives] / scales]
        )
        profiled = whitener.T @ (columns - moments.cross @ (solution.influence @ columns))
        return profiled[:, 0], profiled[:, 1:]

    def inference(self) -> "_Estimates":
        """Return g's coefficients at these slopes, with the joint sandwich covariance."""
        sample, solution = self.fit(self.slopes)
        joint, curve = self.linearised(sample, solution), self.sieve.regressors
        derivatives, scales = self._derivatives(joint)
        influence = two_stage(joint).influence
        of_slopes, of_controls = np.split(influence[curve.size :], [len(scales)])
        linear = np.vstack([of_slopes * scales[:, None], self.sieve.controls.in_units(of_controls)])
        slide = sliding(curve, solution.coefficients[: curve.size], self.means)
        of_sieve = np.delete(influence, derivatives, axis=0)
        of_curve = to_curve(self.sieve) @ of_sieve - slide @ linear[: len(scales)]
        middle = moment_covariance(sample, self.sieve, solution.coefficients).matrix()
        both = np.vstack([of_curve, linear])
        return _Estimates(solution.coefficients, both @ middle @ both.T, slide)


class _Estimates(NamedTuple):
    coefficients: Floats  # the sieve's
    covariance: Floats  # as in `IndexFit`
    slide: Floats


Place = Callable[[Sample, Floats], Placed]


def placing(sample: Sample, family: Family, instrument_basis: Basis | None) -> Place:
    """Place the instruments' basis and the controls, and return a function that places g's."""
    segments = slow_growth(sample.nobs)
    families = instrument_families(sample, instrument_basis, QUANTILE_SPLINE)
    given = family.segments or segments if isinstance(family, BSpline) else family.size  # type: ignore[union-attr]
    (instruments,) = place_side(sample, families, [given * (4 if len(families) == 1 else 1)])
    controls = screened_controls(sample)
    check_rows(sample, instruments.size + controls.size)
    template = Sieve(instruments, instruments, controls, centred_outcome(sample))
    return partial(Placed.at, family, segments, template)


def index_on_sieve(sample: Sample, place: Place) -> IndexFit:
    """Estimate β by minimising the two-stage least-squares criterion, with g profiled out."""
    slopes, converged = np.empty(0), True
    if len(sample.layout.regressors) > 1:
        slopes = search(sample, thinned(sample), place)
        for _ in range(2):  # the knots follow the index between rounds, and stay put within one
            placed = place(sample, slopes)
            found = least_squares(placed.equations, slopes, placed.noise(), sample.nobs)
            slopes, converged = found.point, found.converged
    placed = place(sample, slopes)
    estimates = placed.inference()
    return IndexFit(
        slopes=slopes,
        indexed=placed.indexed,
        sieve=placed.sieve,
        coefficients=estimates.coefficients,
        covariance=estimates.covariance,
        slide=estimates.slide,
        converged=converged,
        facts=sieve_facts(placed.sieve),
        covariance_label=covariance_label(sample),
        bases=ReportedBases.of(placed.sieve),
    )


def thinned(sample: Sample) -> Sample:
    """Return a few thousand of the rows, for the search for a starting value."""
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
    """Return starting slopes: the best of evenly spaced directions, on `few` of the rows."""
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
        whitened = solution.residual_moments @ whiten(solution.moments.instrument_gram)
        if whitened @ whitened < lowest:
            best, lowest = slopes, float(whitened @ whitened)
    if best is None:
        raise IdentificationError(
            f"The instruments do not determine g for any index. {smaller_model()}."
        )
    return best
