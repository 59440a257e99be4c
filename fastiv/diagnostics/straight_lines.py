"""The 2SLS and OLS lines that a curve is compared with."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Columns
from ..bases.families import BSpline, Cosine, Indicator
from ..bases.linear_terms import linear_terms
from ..bases.placing import place, spline_on
from ..bases.sieve import Sieve, centred_outcome, combined
from ..moments.gram import Moments, accumulate
from ..rows.sample import Sample
from ..solvers.projection import orthonormal, project
from .first_stage import instrument_sets

METHODS = ("2sls", "ols")


@dataclass(frozen=True, eq=False)
class Lines:
    """The 2SLS and OLS lines level + (terms − means) @ slopes, with the controls at their means."""

    terms: tuple[tuple[str, float | None], ...]  # a regressor, and a level's code for its dummy
    means: Floats
    level: float
    slopes: Floats  # terms × METHODS; NaN where the instruments do not determine a line

    def values(self, columns: Columns, deriv: int = 0, wrt: str = "") -> Floats:
        """Evaluate the lines, with a row for each point and a column for each of METHODS."""
        terms = np.column_stack(
            [columns[name] if code is None else columns[name] == code for name, code in self.terms]
        )
        if not deriv:
            return self.level + (terms - self.means) @ self.slopes
        is_moved = np.array([deriv == 1 and name == wrt for name, _ in self.terms])
        return np.tile(is_moved @ self.slopes, (len(terms), 1))

    def along(self, names: Sequence[str]) -> "Lines":
        """Return the lines in these regressors, with the others at their means."""
        kept = [j for j, (name, _) in enumerate(self.terms) if name in names]
        terms = tuple(self.terms[j] for j in kept)
        return Lines(terms, self.means[kept], self.level, self.slopes[kept])


def straight_lines(sample: Sample, moments: Moments | None = None) -> Lines:
    """Fit the lines from a sieve's moments if its bases span the variables, or else in a pass."""
    if moments is None or not _holds_lines(sample, moments.sieve):
        moments = accumulate(sample, _linear_sieve(sample), screened=False)
    sieve, gram, layout = moments.sieve, moments.gram, sample.layout
    design, unit = sieve.regressors, np.eye(len(gram))
    functions, controls = np.split(unit[:, moments.regressor_columns], [design.size], axis=1)
    given = np.column_stack([functions @ design.constant, controls])

    terms, columns = [], []
    for axis in map(design.axis, layout.regressors):
        codes, own = _linear_terms(axis, axis.name in layout.levels)
        terms += [(axis.name, code) for code in codes]
        columns.append(design.lift(axis.name, own))
    on_basis = np.hstack(columns)
    regressors = functions @ on_basis
    regressors = regressors - project(gram, regressors, given)

    instruments = regressors[:, [name in layout.instruments for name, _ in terms]]
    if layout.excluded:
        excluded = unit[:, : sieve.instruments.size] @ instrument_sets(sieve.instruments, layout)[0]
        instruments = np.hstack([instruments, excluded - project(gram, excluded, given)])
    slopes = [_slopes(gram, regressors, own) for own in (instruments, regressors)]
    shares = moments.regressor_means @ on_basis
    means = [
        sample.mean(n) if code is None else s for (n, code), s in zip(terms, shares, strict=True)
    ]
    return Lines(
        tuple(terms), np.array(means), sample.mean(layout.outcome), np.column_stack(slopes)
    )


def _slopes(gram: Floats, regressors: Floats, instruments: Floats) -> Floats:
    """Return the two-stage least-squares slopes of the outcome, which is the last variable."""
    lengths = np.sqrt(np.maximum(np.sum(regressors * (gram @ regressors), axis=0), 1e-300))
    moments = orthonormal(gram, instruments).T @ gram
    slopes, _, rank, _ = np.linalg.lstsq(moments @ regressors / lengths, moments[:, -1], rcond=1e-9)
    return slopes / lengths if rank == len(slopes) else np.full(len(slopes), np.nan)


def _linear_terms(axis: Axis, is_category: bool) -> tuple[list[float | None], Floats]:
    """Return the codes of a category's dummies, and the terms as combinations of the axis."""
    if is_category:
        assert axis.values is not None
        return axis.values[1:].tolist(), np.eye(axis.size)[:, 1:]
    line = axis.line[:, None]
    rise = np.ptp(axis.matrix(np.array([axis.low, axis.high])) @ line)
    return [None], line * (axis.high - axis.low) / rise


def _holds_lines(sample: Sample, sieve: Sieve) -> bool:
    def holds(axis: Axis) -> bool:
        is_step = isinstance(axis.family, BSpline) and axis.family.degree == 0
        is_bent = axis.transform is not None or isinstance(axis.family, Cosine)
        return axis.size > 1 and not (is_step or is_bent)

    has_instruments = set(sample.layout.excluded) <= set(sieve.instruments.variables)
    return has_instruments and all(map(holds, sieve.regressors.axes + sieve.instruments.axes))


def _linear_sieve(sample: Sample) -> Sieve:
    def line(name: str) -> Axis:
        if name in sample.layout.levels:
            return place(sample, name, Indicator())
        return spline_on(sample, name, 1, np.empty(0))

    layout = sample.layout
    right = combined([line(name) for name in layout.regressors], "additive")
    left = combined([line(name) for name in layout.instruments], "additive")
    return Sieve(right, left, linear_terms(sample, layout.controls), centred_outcome(sample))
