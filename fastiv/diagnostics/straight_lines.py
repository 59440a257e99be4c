"""The 2SLS and OLS lines that a curve is compared with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._matrices import row_count
from .._types import Floats
from ..bases.axis import Axis
from ..bases.evaluation import Columns
from ..bases.families import BSpline, Cosine, Indicator
from ..bases.linear_terms import linear_terms
from ..bases.placing import place, spline_on
from ..bases.sieve import Sieve, centred_outcome, combined
from ..moments.gram import Moments, accumulate
from ..rows.sample import Sample
from ..solvers.projection import orthonormal, project
from .first_stage import instrument_sets
from .linear_products import Factor, centred_products, mean_of, written_products

METHODS = ("2sls", "ols")


@dataclass(frozen=True, eq=False)
class Lines:
    """The 2SLS and OLS fits of a curve's formula, taken linearly, with the controls at their means.

    Each is level + terms @ slopes. A term is a product of one or more centred factors.
    """

    terms: tuple[tuple[Factor, ...], ...]
    means: Mapping[Factor, float]
    level: Floats  # for each of METHODS
    slopes: Floats  # terms × METHODS; NaN where the instruments do not determine a line

    def values(self, columns: Columns, deriv: int = 0, wrt: str = "") -> Floats:
        """Evaluate the lines, with a row for each point and a column for each of METHODS.

        A regressor that `columns` lacks is at its mean.
        """
        count = row_count(columns)

        def value(factor: Factor) -> Floats:
            name, code = factor
            if deriv and name == wrt:
                return np.full(count, float(deriv == 1))
            if name not in columns:
                return np.zeros(count)
            return (columns[name] if code is None else columns[name] == code) - self.means[factor]

        def term(factors: tuple[Factor, ...]) -> Floats:
            is_constant = deriv and all(name != wrt for name, _ in factors)
            return np.prod(list(map(value, factors)), axis=0) * (not is_constant)

        terms = np.column_stack(list(map(term, self.terms)))
        return self.level * (not deriv) + terms @ self.slopes

    def along(self, names: Sequence[str]) -> "Lines":
        """Return the lines in these regressors, with the others at their means."""
        kept = [j for j, term in enumerate(self.terms) if all(name in names for name, _ in term)]
        return replace(self, terms=tuple(self.terms[j] for j in kept), slopes=self.slopes[kept])


def straight_lines(sample: Sample, moments: Moments | None = None) -> Lines:
    """Fit the lines from a sieve's moments if its bases span the variables, or else in a pass."""
    traits = moments.absorbed_traits if moments else []
    if moments is None or not _holds_lines(sample, moments.sieve):
        moments = accumulate(sample, _linear_sieve(sample), screened=False)
    sieve = moments.sieve
    key = _LineFit, sieve.instruments.terms, sieve.regressors.terms, sieve.controls.labels
    fit = sample.memo.get(key) or _LineFit.of(sample, moments, traits)
    if sample.unread:  # the other outcomes have the same map
        sample.memo[key] = fit
    slopes = (fit.influence @ moments.gram[:-1, -1]).T
    level = sample.mean(sample.layout.outcome) - fit.product_means @ slopes
    return Lines(fit.terms, fit.means, level, slopes)


class _LineFit(NamedTuple):
    """The part of the lines' fit that does not depend on the outcome."""

    terms: tuple[tuple[Factor, ...], ...]
    means: Mapping[Factor, float]
    product_means: Floats  # of the terms that are products, and zero for the others
    influence: Floats  # METHODS × terms × the moments' columns: of their products with the outcome

    @classmethod
    def of(cls, sample: Sample, moments: Moments, traits: Sequence[str]) -> "_LineFit":
        sieve, gram, layout = moments.sieve, moments.gram, sample.layout
        design, unit = sieve.regressors, np.eye(len(gram))
        functions, controls = np.split(unit[:, moments.regressor_columns], [design.size], axis=1)
        given = np.column_stack([functions @ design.constant, controls])

        own = (name for name in layout.regressors if name not in traits)
        columns = dict(pair for name in own for pair in centred_products(sample, design, [name]))
        columns |= written_products(sample, design)
        on_basis = np.column_stack(list(columns.values()))
        regressors = functions @ on_basis
        regressors = regressors - project(gram, regressors, given)

        is_exogenous = [all(name in layout.instruments for name, _ in term) for term in columns]
        instruments = regressors[:, is_exogenous]
        if layout.excluded:
            linear = instrument_sets(sieve.instruments, layout)[0]
            products = written_products(sample, sieve.instruments).values()
            excluded = unit[:, : sieve.instruments.size] @ np.column_stack([linear, *products])
            instruments = np.hstack([instruments, excluded - project(gram, excluded, given)])
        influence = np.array(
            [_influence(gram, regressors, own) for own in (instruments, regressors)]
        )
        is_product = np.array([len(term) > 1 for term in columns])
        means = {factor: mean_of(sample, factor) for term in columns for factor in term}
        return cls(
            tuple(columns), means, moments.regressor_means @ on_basis * is_product, influence
        )


def _influence(gram: Floats, regressors: Floats, instruments: Floats) -> Floats:
    """Return the map from the other columns' products with the outcome to its 2SLS slopes."""
    products, basis = gram @ regressors, orthonormal(gram, instruments)
    lengths = np.sqrt(np.maximum(np.sum(regressors * products, axis=0), 1e-300))
    influence, _, rank, _ = np.linalg.lstsq(basis.T @ products / lengths, basis[:-1].T, rcond=1e-9)
    return influence / lengths[:, None] * (1 if rank == len(influence) else np.nan)


def _holds_lines(sample: Sample, sieve: Sieve) -> bool:
    """Return whether a sieve's bases span each regressor and instrument itself."""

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
    regressors = combined([line(name) for name in layout.regressors], "additive", layout.form)
    instruments = combined([line(name) for name in layout.instruments], "additive", layout.form)
    controls = linear_terms(sample, layout.controls)
    return Sieve(regressors, instruments, controls, centred_outcome(sample))
