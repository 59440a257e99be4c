"""From a solved sieve to its result, in the data's own units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._matrices import block_diag
from .._types import Floats
from ..bases.design import Design
from ..bases.linear_terms import Linear
from ..bases.sieve import Sieve, describe, reported
from ..diagnostics.checks import Diagnostics
from ..diagnostics.first_stage import sieve_stage
from ..diagnostics.straight_lines import straight_lines
from ..diagnostics.strength import Strength
from ..inference.bootstrap.multiplier import Bootstrap
from ..inference.functionals import Linearisation, fingerprint
from ..inference.posterior_fit import PosteriorFit
from ..moments.gram import Moments
from ..moments.scores import covariance_label
from ..moments.variables import variables
from ..rows.blocks import Block
from ..rows.sample import Sample
from ..solvers.two_stage import Solution
from .curve import CurveResult
from .domain import Domain
from .expansion import Expansion
from .fixed_effects import FixedEffects
from .parameters import Coefficients
from .report import Facts
from .reporting import check_and_report


def to_curve(sieve: Sieve) -> Floats:
    """The matrix from all coefficients to those of g with the controls at their means."""
    regressors = sieve.regressors
    return np.hstack([np.eye(regressors.size), np.outer(regressors.constant, sieve.controls.means)])


def curve_coefficients(sieve: Sieve, coefficients: Floats) -> Floats:
    return to_curve(sieve) @ coefficients + sieve.outcome.shift * sieve.regressors.constant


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
    """The last coefficients, which are the controls'."""
    last = slice(len(coefficients) - controls.size, None)
    estimates = controls.in_units(coefficients[last])
    covariance = controls.in_units(controls.in_units(covariance[last, last]).T)
    return coefficient_table(sample, controls.labels, estimates, covariance, lags)


def design_domain(sample: Sample, design: Design) -> Domain:
    return Domain.of(sample, {axis.name: axis.values for axis in design.axes})


def sieve_facts(sieve: Sieve) -> Facts:
    """The summary's lines on the bases."""
    return ("Basis", describe(sieve.regressors)), ("Instruments", describe(sieve.instruments))


def _influence(
    sieve: Sieve, coefficients: Floats, matrix: Floats, sample: Sample, direction: Floats
) -> Callable[[Block], Floats]:
    """A combination of the instruments, times the residual."""
    design = sieve.all_instruments + sieve.all_regressors + Design.of(sieve.outcome)
    both = block_diag((direction @ matrix)[:, None], np.append(-coefficients, 1)[:, None])
    factors = variables(sample, design, both)
    return lambda block: factors(block).prod(axis=1)


def linearise(
    sample: Sample,
    solution: Solution | PosteriorFit,
    lags: int | None,
    remainder: Floats | None = None,
    step: Floats | None = None,
) -> Linearisation:
    """`remainder` is as in `Linearisation`, for the sieve's coefficients. `step` takes those to the
    curve's, if `to_curve` does not."""
    sieve = solution.moments.sieve
    step = to_curve(sieve) if step is None else step
    matrix = step @ solution.influence
    influence = partial(_influence, sieve, solution.coefficients, matrix)
    sensitivity = matrix @ solution.moments.instrument_gram @ matrix.T
    if remainder is not None:
        remainder = step @ remainder @ step.T
    return Linearisation(fingerprint(sample), influence, sensitivity, lags, remainder)


@dataclass(frozen=True, eq=False)
class SieveFit:
    """Coefficients on a sieve's regressors and controls, with their sampling error."""

    moments: Moments
    coefficients: Floats
    covariance: Floats
    bootstrap: Bootstrap
    lags: int | None = None
    unrestricted: Floats | None = None
    shapes: tuple[str, ...] = ()
    unconverged: str | None = None  # as for `Diagnostics`
    strength: Strength | None = None  # if it was measured beside the covariance

    def result(
        self,
        title: str,
        sample: Sample,
        facts: Facts = (),
        notes: tuple[str, ...] = (),
        warnings: tuple[str | None, ...] = (),
        **fields: Any,
    ) -> CurveResult:
        """For a sieve of a given or chosen size."""
        stage = self.strength or sieve_stage(sample, self.moments)
        diagnostics = Diagnostics(
            len(self.coefficients), stage, self.unconverged, lags=self.lags, warnings=warnings
        )
        covariance = "Covariance", covariance_label(sample, self.lags)
        every_fact = (*sieve_facts(self.moments.sieve), covariance, *facts)
        return self.checked(title, sample, diagnostics, every_fact, notes, **fields)

    def checked(
        self,
        title: str,
        sample: Sample,
        diagnostics: Diagnostics,
        facts: Facts,
        notes: Sequence[str],
        **fields: Any,
    ) -> CurveResult:
        """The result, by way of the door."""
        sieve, free = self.moments.sieve, self.unrestricted
        step, domain = to_curve(sieve), design_domain(sample, sieve.regressors)
        expansion = Expansion(
            sieve.regressors,
            curve_coefficients(sieve, self.coefficients),
            step @ self.covariance @ step.T,
            self.bootstrap,
            None if free is None else curve_coefficients(sieve, free),
            self.shapes,
            self.moments.regressor_means,
        )
        diagnostics = replace(diagnostics, curve=expansion.across(domain))
        about = check_and_report(title, sample, diagnostics, *facts, notes=notes)
        table = control_table(sample, sieve.controls, self.coefficients, self.covariance, self.lags)
        if sample.layout.absorbed:
            fields["_effects"] = FixedEffects.of(sample, sieve, self.coefficients)
        if "_lines" not in fields:
            fields["_lines"] = straight_lines(sample, self.moments)
        defaults = {
            "basis": reported(sieve.regressors),
            "instrument_basis": reported(sieve.instruments),
            "_layout": sample.layout,
        }
        return CurveResult(
            nobs=sample.nobs,
            _about=about,
            _domain=domain,
            _expansion=expansion,
            _coefficients=table,
            _controls=sieve.controls,
            **{**defaults, **fields},
        )
