"""`single_index_iv` under the prior. Near the index t = β′x, with x̄ the regressors' means,

    y ≈ g(t) + g′(t) (x − x̄)′δ + c′γ + u.

So a Gauss–Newton step δ in β is the slope of free terms in the derivatives g′(t) (x − x̄).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...._errors import IdentificationError
from ...._matrices import block_diag
from ...._types import Floats
from ....bases.design import Column, Design
from ....bases.linear_terms import Linear
from ....bases.rewriting import rewritten
from ....bases.sieve import Sieve
from ....inference.series_posterior.conditions import GivenBases, rich_conditions
from ....inference.series_posterior.fitting import PosteriorFit, measure
from ....moments.controls import screened_controls
from ....quasi_bayes import specification as spec
from ....results.sieve_fit import to_curve
from ....rows.blocks import Block, Memory
from ....rows.sample import Sample, open_sample
from ....solvers.gauss_newton import Damping, Linearised, gauss_newton
from .._under_prior import corrected_label, posterior_facts, smoothing_bases
from ._profile import INDEX, IndexFit, sliding, with_index

FEWEST_VALUES = 5  # of the index


class _LinearFit(NamedTuple):
    """The posterior of g and δ, for one value of β."""

    indexed: Sample  # with the index and the derivatives among its columns
    sieve: Sieve  # without the derivatives
    posterior: PosteriorFit
    to_sieve: Floats  # from the posterior's coefficients to those on that sieve
    to_step: Floats  # and to δ

    @property
    def curve(self) -> Floats:
        return self.to_sieve[: self.sieve.regressors.size] @ self.posterior.coefficients

    def slope_at_rows(self) -> Floats:
        """Return g′ by differences, which the kernels evaluate far faster than derivatives."""
        design, index = self.sieve.regressors, self.indexed.rows("single_index_iv")[INDEX]
        gap = 1e-3 * np.diff(design.axes[0].edges).min()
        above, below = (design.dot(Block({INDEX: index + s}), self.curve) for s in (gap, -gap))
        return (above - below) / (2 * gap)


@dataclass(frozen=True, eq=False)
class _IndexModel:
    sample: Sample
    controls: Linear
    bases: GivenBases
    confounding: str

    def solve(self, slopes: Floats) -> Linearised[_LinearFit]:
        """Iterate from these free entries of β, until a step is small beside its standard error."""
        pilot = self._fit(slopes, None)
        if not len(slopes):
            return Linearised(slopes, slopes, 0.0, np.eye(0), pilot)
        rule = Damping(_is_small, shortest=spec.INDEX_SHORTEST_LENGTH)
        start = self._linearise(slopes, pilot)
        return gauss_newton(
            lambda point, last: self._linearise(point, last.fit), start, rule, spec.INDEX_STEPS
        )[0]

    def _linearise(self, slopes: Floats, previous: _LinearFit) -> Linearised[_LinearFit]:
        fit = self._fit(slopes, previous.slope_at_rows())
        step = fit.to_step @ fit.posterior.coefficients
        variances = np.diag(fit.to_step @ fit.posterior.covariance @ fit.to_step.T)
        size = np.abs(step / np.sqrt(variances)).max()
        return Linearised(slopes, step, size, np.diag(1 / variances), fit)

    def _fit(self, slopes: Floats, curve_slope: Floats | None) -> _LinearFit:
        """Fit g at this β, and also δ if g′ at the rows is known."""
        indexed, derivatives = self._with_derivatives(slopes, curve_slope)
        conditions = rich_conditions(
            indexed, regressors=(INDEX,), confounding=self.confounding, given=self.bases
        )
        conditions = conditions._replace(controls=self.controls)
        joint = conditions.with_linear_terms(indexed, derivatives)
        posterior = measure(indexed, joint, screened=False).fit()

        sieve = conditions.sieve
        scales = np.array([1 / np.ptp(indexed.range(name)) for name in derivatives])
        columns = (Column(name, 0, scale) for name, scale in zip(derivatives, scales, strict=True))
        to_columns = rewritten(joint.sieve.regressors, sieve.regressors + Design.of(*columns))
        to_columns = block_diag(to_columns, np.eye(self.controls.size))
        places = sieve.regressors.size + np.arange(len(derivatives))
        to_sieve = np.delete(to_columns, places, axis=0)
        return _LinearFit(indexed, sieve, posterior, to_sieve, scales[:, None] * to_columns[places])

    def _with_derivatives(
        self, slopes: Floats, curve_slope: Floats | None
    ) -> tuple[Sample, tuple[str, ...]]:
        """Add the index to the rows, and the derivative of g(β′x) in each free entry of β."""
        sample, regressors = self.sample, self.sample.layout.regressors
        rows, derivatives = sample.rows("single_index_iv"), {}
        if curve_slope is not None:
            centred = {x: rows[x] - sample.mean(x) for x in regressors[1:]}
            derivatives = {f"g′ × {x}": curve_slope * values for x, values in centred.items()}
        rows = with_index(regressors, slopes, rows).with_columns(derivatives)
        layout = replace(sample.layout, expanded=(INDEX, *derivatives))
        indexed = open_sample(layout, Memory(rows), sample.reader)

        values = indexed.few_values(INDEX)
        has_few_values = values is not None and len(values) < FEWEST_VALUES
        if has_few_values or any(map(indexed.is_constant, layout.expanded)):
            raise IdentificationError(
                "The index needs at least five values, from regressors that are not collinear, and "
                "an outcome that varies with it."
            )
        return indexed, tuple(derivatives)


def _is_small(size: float, length: float) -> bool:
    return size < spec.INDEX_SMALL_STEP


def index_under_prior(
    sample: Sample, slopes: Floats, bases: GivenBases, confounding: str
) -> IndexFit:
    """Estimate β and g from these starting slopes. The knots follow the index from step to step."""
    solved = _IndexModel(sample, screened_controls(sample), bases, confounding).solve(slopes)
    fit = solved.fit
    sieve, posterior = fit.sieve, fit.posterior
    means = np.array([sample.mean(name) for name in sample.layout.regressors[1:]])
    slide = sliding(sieve.regressors, fit.curve, means)
    to_index_curve = to_curve(sieve) @ fit.to_sieve - slide @ fit.to_step
    to_controls = sieve.controls.in_units(fit.to_sieve[sieve.regressors.size :])
    to_reported = np.vstack([to_index_curve, fit.to_step, to_controls])
    return IndexFit(
        slopes=solved.point,
        indexed=fit.indexed,
        sieve=sieve,
        coefficients=fit.to_sieve @ posterior.coefficients,
        covariance=to_reported @ posterior.covariance @ to_reported.T,
        slide=slide,
        converged=bool(solved.size < spec.INDEX_LARGE_STEP),
        facts=posterior_facts(posterior.terms[:1], sieve, posterior.statistics),
        covariance_label=corrected_label(sample),
        bases=smoothing_bases(sieve),
        statistics=posterior.statistics,
    )
