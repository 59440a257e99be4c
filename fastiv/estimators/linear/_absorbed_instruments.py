"""Categories with very many levels as instruments, which are absorbed like fixed effects.

The moments have only the first stage's fitted values, which give the same estimates and standard
errors. LIML and the diagnostics come from two small matrices: the mean products of the residual and
the regressors that the instruments explain, and their expectation under irrelevant instruments.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import eigh

from ..._errors import IdentificationError
from ..._types import Floats, Later
from ...bases.linear_terms import linear_terms
from ...diagnostics.judge_noise import Judges, Noise, start_noise
from ...diagnostics.strength import Strength, is_crowded
from ...inference.many_instruments.projection import (
    Projection,
    check_excluded,
    exogenous_names,
    first_stage,
    instrument_labels,
    with_fitted_values,
)
from ...moments.variables import Variables, variables
from ...results.hypothesis import TestResult
from ...rows.blocks import Block
from ...rows.levels import absorbed_dummies, absorbed_levels
from ...rows.sample import Sample
from ...solvers.projection import project
from ...solvers.two_stage import Solution
from ._anderson_rubin import VarianceRatio
from ._instruments import Equation, Instruments, residual_of
from ._options import Options
from ._reduced_form import EXACT_FIT, InstrumentDiagnostics, no_set
from ._solving import overidentification_test

AS_CHI_SQUARE = 1e9  # denominator degrees of freedom that make an F distribution a scaled χ²
WITHIN_CLUSTERS = (
    "Each of the instrument's levels lies within one cluster, so its mean error cannot be told "
    "from that cluster's shock. The fit with method='ujive' has such a set."
)


@dataclass(frozen=True, eq=False)
class _Products:
    """The first-step residual u and the endogenous regressors, with the controls partialled out."""

    variables: Floats  # on the span, in their own units
    total: Floats  # their mean products
    explained: Floats  # the part of those that the instruments explain
    slopes: Floats  # that gave u


@dataclass(frozen=True, eq=False)
class AbsorbedInstruments(Instruments):
    """Instruments that enter the moments only through the first stage's fitted values."""

    stage: Projection  # of the endogenous regressors and then the outcomes
    labels: tuple[str, ...]  # of those regressors

    @classmethod
    def of(cls, sample: Sample, options: Options) -> "AbsorbedInstruments":
        layout = sample.layout
        endogenous = linear_terms(sample, layout.endogenous)
        if not endogenous.size:
            raise IdentificationError("The bracket has instruments, but no regressor needs them.")
        stage = first_stage(sample, endogenous, layout.outcomes)
        if stage.rank <= absorbed_dummies(sample) + stage.design.size:  # they may add nothing
            base = Projection.of(sample, exogenous_names(layout), endogenous)
            check_excluded(layout, stage.rank - base.rank)
        return cls(with_fitted_values(sample, endogenous, stage), options, stage, endogenous.labels)

    def describe(self) -> str:
        return ", ".join(instrument_labels(self.stage.sample.layout))

    def rank(self, equation: Equation) -> int:
        return self.stage.rank

    def _places(self, equation: Equation) -> list[int]:
        """Return the endogenous regressors' positions among the coefficients."""
        return list(map(equation.span.linear.labels.index, self.labels))

    def _products(self, equation: Equation) -> _Products:
        span, stage, places = equation.span, self.stage, self._places(equation)
        linear, coefficients = span.linear, equation.first.coefficients
        regressors = span.regressors @ linear.on_design(np.eye(linear.size))[:, places]
        both = np.column_stack([residual_of(span, coefficients), regressors])
        both -= project(span.gram, both, span.exogenous)

        slopes, of_regressors = linear.in_units(coefficients)[places], len(places)
        outcome = of_regressors + self.sample.layout.outcomes.index(equation.sample.layout.outcome)
        errors = stage.residuals[:, :of_regressors]
        errors = np.column_stack([stage.residuals[:, outcome] - errors @ slopes, errors])
        total = span.products(both, both)
        return _Products(both, total, total - errors.T @ stage.gram @ errors, slopes)

    def _further_explained(self, equation: Equation) -> float:
        return max(float(self._products(equation).explained[0, 0]), 0.0)

    def _judges(self, equation: Equation) -> Judges:
        """Describe the largest category among the instruments, and count the excluded ones."""
        levels, factors = absorbed_levels(self.stage.sample), self.sample.layout.instrument_factors
        place = next(k for k, name in enumerate(levels.names) if name in factors)
        exogenous = equation.span.exogenous.shape[1] + absorbed_dummies(self.sample)
        count = max(self.stage.rank - exogenous, 1)
        return Judges(levels.names[place], levels.weights[place], count, exogenous)

    def start_diagnostics(
        self, equation: Equation, fit: Solution, shared: Later[InstrumentDiagnostics] | None
    ) -> Later[InstrumentDiagnostics]:
        sample, span, judges = equation.sample, equation.span, self._judges(equation)
        products, residual_df = self._products(equation), max(sample.nobs - self.stage.rank, 1)
        by_chance = (products.total - products.explained) * judges.rank / residual_df
        rows, size = sample.nobs - judges.exogenous_rank, len(by_chance)
        is_classical = self.options.cov == "classical"
        crowded = is_crowded(sample, judges.rank, rows) and not is_classical
        if not is_classical:
            own = variables(sample, span.design, products.variables)
            errors = partial(_side_by_side, own, self.stage.residual_values(size - 1))
            measured = start_noise(sample, judges, errors, self.options.lags)

        def collect() -> InstrumentDiagnostics:
            noise, of_stage = Noise(by_chance, judges.rank), by_chance[1:, 1:]
            if not is_classical:
                both, df = measured()
                noise = Noise(both[:size, :size], df)
                of_stage = both[1:size, 1:size] if crowded else both[size:, size:]
            strength = self._strength(products.explained, of_stage, by_chance, judges, crowded)
            is_exact = products.total[0, 0] <= 1e-14 * span.gram[-1, -1]
            form: VarianceRatio | str | None = no_set(sample, span, judges.rank, rows)
            if is_exact or judges.rank >= (sample.clusters or rows):
                return InstrumentDiagnostics(strength, form or EXACT_FIT)
            if not noise.df:
                return InstrumentDiagnostics(strength, form or WITHIN_CLUSTERS)
            df_left = residual_df if is_classical else AS_CHI_SQUARE
            form = form or VarianceRatio(products.slopes[0], products.explained, *noise, df_left)
            test = self._overidentification(equation, fit, products, noise, judges.rank)
            return InstrumentDiagnostics(strength, form, test)

        return collect

    def _strength(
        self, explained: Floats, noise: Floats, classical: Floats, judges: Judges, crowded: bool
    ) -> Strength:
        """Return each regressor's F, and its effective F given the others' fitted values."""
        sizes = np.sqrt(np.maximum(explained.diagonal()[1:], 1e-300))
        units = np.outer(sizes, sizes)
        explained, noise = explained[1:, 1:] / units, noise / units
        classical_f = 1 / np.maximum(classical.diagonal()[1:] / sizes**2, 1e-12)

        targets = np.linalg.pinv(explained, hermitian=True)  # each less its fit on the others
        signal, chance = (np.sum(targets * (own @ targets), axis=0) for own in (explained, noise))
        chance *= max(judges.rank - len(noise) + 1, 1) / judges.rank
        effective_f = signal / np.maximum(chance, 1e-12 * signal + 1e-300)
        return Strength(
            effective=dict(zip(self.labels, effective_f.tolist(), strict=True)),
            classical=dict(zip(self.labels, classical_f.tolist(), strict=True)),
            functions=judges.rank,
            crowded=crowded,
        )

    def _overidentification(
        self, equation: Equation, fit: Solution, products: _Products, noise: Noise, count: int
    ) -> TestResult | None:
        """Return Sargan's test, or else that of the least variance ratio over all the slopes."""
        sample, restrictions = equation.sample, count - len(self.labels)
        if restrictions < 1:
            return None
        if self.options.cov == "classical":
            slopes = equation.span.linear.in_units(fit.coefficients)[self._places(equation)]
            error = np.append(1, products.slopes - slopes)
            share = (error @ products.explained @ error) / (error @ products.total @ error)
            return overidentification_test(sample, "Sargan's", sample.nobs * share, restrictions)
        floor = 1e-12 * np.diag(products.total.diagonal())
        least = max(eigh(products.explained, noise.expected + floor, eigvals_only=True)[0], 0)
        df = noise.df * restrictions / count
        return overidentification_test(sample, "Many-instrument", noise.df * least, df)


def _side_by_side(first: Variables, second: Variables, block: Block) -> Floats:
    return np.vstack([first(block).T, second(block).T]).T
