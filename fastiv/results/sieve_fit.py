"""From a solved sieve to its result, in the data's own units."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from .._products import congruent, times
from .._types import Floats, Later
from ..bases.design import Design
from ..bases.families import Basis
from ..bases.linear_terms import Linear
from ..bases.sieve import Sieve, describe, reported
from ..diagnostics.checks import Diagnostics
from ..diagnostics.straight_lines import Lines, straight_lines
from ..inference.bootstrap.multiplier import Bootstrap, Draws, Multiplier
from ..inference.effects.influence import Influence, Sensitivity, fingerprint
from ..inference.series_posterior.fitting import PosteriorFit
from ..moments.gram import Moments
from ..rows.blocks import Layout
from ..rows.sample import Sample
from ..solvers.shape_restrictions import Shapes
from ..solvers.two_stage import Solution
from .domain import Domain
from .expansion import Expansion
from .fixed_effects import FixedEffects
from .model import Linearisation
from .parameters import Coefficients
from .report import About, Facts
from .reporting import check_and_report
from .sample_averages import SampleAverages


def to_curve(sieve: Sieve) -> Floats:
    """Return the matrix from all coefficients to those of g with the controls at their means."""
    regressors = sieve.regressors
    return np.hstack([np.eye(regressors.size), np.outer(regressors.constant, sieve.controls.means)])


def curve_coefficients(sieve: Sieve, coefficients: Floats) -> Floats:
    return to_curve(sieve) @ coefficients + sieve.outcome.shift * sieve.regressors.constant


def curve_multiplier(sieve: Sieve, covariance: Floats, draws: Draws) -> Multiplier:
    """Return the multiplier bootstrap of the curve, from the covariance of all the coefficients."""
    step = to_curve(sieve)
    return Multiplier.single(draws, sieve.regressors, congruent(covariance, step.T))


def coefficient_table(
    sample: Sample, labels: Any, estimates: Floats, covariance: Floats, lags: int | None = None
) -> Coefficients:
    unclustered = "HAC" if lags else "robust"
    kind = "clustered" if sample.clusters else unclustered
    return Coefficients(tuple(labels), estimates, covariance, kind)


def control_table(
    sample: Sample,
    controls: Linear,
    coefficients: Floats,
    covariance: Floats,
    lags: int | None = None,
) -> Coefficients:
    """Tabulate the controls' coefficients, which are the last ones."""
    last = slice(len(coefficients) - controls.size, None)
    estimates = controls.in_units(coefficients[last])
    covariance = controls.in_units(controls.in_units(covariance[last, last]).T)
    return coefficient_table(sample, controls.labels, estimates, covariance, lags)


def design_domain(sample: Sample, design: Design, traits: Container[str] = ()) -> Domain:
    """Describe a design's variables. The `traits` are those whose main effect is absorbed."""
    domain = Domain.of(sample, {name: design.axis(name).values for name in design.variables})
    variables = (variable.with_ties(design.axis(variable.name)) for variable in domain.variables)
    return replace(
        domain, variables=tuple(replace(v, is_trait=v.name in traits) for v in variables)
    )


def _trait_notes(traits: Mapping[str, Floats]) -> Iterator[str]:
    for name, identified in traits.items():
        if identified.size:
            yield f"{name} is nested in the fixed effects, so only levels that share one compare."
        else:
            yield (
                f"The effect of {name} itself is absorbed, so it only changes the others' effects. "
                "The curves at its values differ by constants that are not known."
            )


def sieve_facts(sieve: Sieve) -> Facts:
    """Return the summary's lines on the bases."""
    return ("Basis", describe(sieve.regressors)), ("Instruments", describe(sieve.instruments))


def to_reported(sieve: Sieve) -> Floats:
    """Return the matrix from a sieve's coefficients to the curve's and then the controls' own."""
    controls, size = sieve.controls, sieve.regressors.size
    of_controls = controls.in_units(np.eye(controls.size, size + controls.size, size))
    return np.vstack([to_curve(sieve), of_controls])


def linearise(
    sample: Sample,
    solution: Solution | PosteriorFit,
    lags: int | None,
    step: Floats | None = None,
) -> Linearisation:
    """Return the fit's influence function, for the standard errors of its averages.

    `step` takes the sieve's coefficients to those that the result has, if `to_reported` does not.
    """
    sieve = solution.moments.sieve
    step = to_reported(sieve) if step is None else step
    matrix = times(step, solution.influence)
    if isinstance(solution, PosteriorFit):
        scored_at, means = solution.scored_at, solution.score_means
        response = times(step, solution.response)
        sandwich = congruent(solution.sandwich, step.T)
        sampling_covariance = congruent(solution.estimate.sampling_covariance, step.T)
    else:
        scored_at, means = solution.coefficients, np.zeros(matrix.shape[1])
        response, sandwich, sampling_covariance = matrix, None, None
    return Linearisation(
        influence=Influence(fingerprint(sample), sieve, scored_at, matrix, means, sandwich),
        sensitivity=Sensitivity(response, solution.moments.instrument_gram),
        lags=lags,
        sampling_covariance=sampling_covariance,
    )


class ReportedBases(NamedTuple):
    """A fit's bases, as a user would pass them to get it again."""

    basis: Basis
    instrument_basis: Basis

    @classmethod
    def of(cls, sieve: Sieve) -> "ReportedBases":
        return cls(reported(sieve.regressors), reported(sieve.instruments))


class Description(NamedTuple):
    """What an estimator says of itself in a summary."""

    title: str
    facts: Facts
    covariance: str
    notes: tuple[str, ...] = ()

    def checked(self, sample: Sample, diagnostics: Diagnostics) -> About:
        """Run the post-fit diagnostics, and add their findings."""
        return check_and_report(
            self.title,
            sample,
            diagnostics,
            *self.facts,
            covariance=self.covariance,
            notes=self.notes,
        )


class SeriesFields(TypedDict):
    """The fields that every `SeriesCurve` gets from its `SieveFit`."""

    nobs: int
    basis: Basis
    instrument_basis: Basis
    _about: About
    _domain: Domain
    _expansion: Expansion
    _averages: SampleAverages | None
    _coefficients: Coefficients
    _cross: Floats
    _controls: Linear
    _effects: FixedEffects | None
    _layout: Layout
    _lines: Lines | None


@dataclass(frozen=True, eq=False)
class SieveFit:
    """Coefficients on a sieve's regressors and controls, with their covariance."""

    moments: Moments
    coefficients: Floats
    covariance: Floats
    bootstrap: Bootstrap
    lags: int | None = None
    unrestricted: Floats | None = None  # the coefficients before `shapes` were imposed
    shapes: Shapes = field(default_factory=dict)

    @classmethod
    def with_multiplier(
        cls,
        moments: Moments,
        coefficients: Floats,
        covariance: Floats,
        draws: Draws,
        lags: int | None = None,
    ) -> "SieveFit":
        """Give the fit the multiplier bootstrap for its confidence bands."""
        bootstrap = curve_multiplier(moments.sieve, covariance, draws)
        return cls(moments, coefficients, covariance, bootstrap, lags)

    def fields(
        self,
        sample: Sample,
        description: Description,
        diagnostics: Diagnostics,
        bases: ReportedBases | None = None,
        lines: Later[Lines | None] | None = None,
    ) -> SeriesFields:
        """Run the post-fit diagnostics, and return the fields that all series results share.

        `bases` and the 2SLS and OLS `lines` are by default those of the fit's own moments.
        """
        sieve, unrestricted = self.moments.sieve, self.unrestricted
        step = to_curve(sieve)
        domain = design_domain(sample, sieve.regressors, self.moments.absorbed_traits)
        notes = (*description.notes, *_trait_notes(self.moments.traits))
        expansion = Expansion(
            features=sieve.regressors,
            coefficients=curve_coefficients(sieve, self.coefficients),
            covariance=congruent(self.covariance, step.T),
            bootstrap=self.bootstrap,
            unrestricted=None if unrestricted is None else curve_coefficients(sieve, unrestricted),
            shapes=self.shapes,
            means=self.moments.regressor_means,
        )
        diagnostics = replace(diagnostics, curve=expansion.across(domain))
        about = description._replace(notes=notes).checked(sample, diagnostics)
        domain = domain.with_sources(sample)
        table = control_table(sample, sieve.controls, self.coefficients, self.covariance, self.lags)
        has_effects = bool(sample.layout.absorbed)
        bases = bases or ReportedBases.of(sieve)
        return SeriesFields(
            nobs=sample.nobs,
            basis=bases.basis,
            instrument_basis=bases.instrument_basis,
            _about=about,
            _domain=domain,
            _expansion=expansion,
            _averages=SampleAverages.of(sample, domain, sieve.regressors),
            _coefficients=table,
            _cross=sieve.controls.in_units(
                times(self.covariance[sieve.regressors.size :], step.T)
            ).T,
            _controls=sieve.controls,
            _effects=FixedEffects.of(sample, sieve, self.coefficients) if has_effects else None,
            _layout=sample.layout,
            _lines=lines() if lines else straight_lines(sample, self.moments),
        )
