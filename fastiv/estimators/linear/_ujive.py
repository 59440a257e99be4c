"""The unbiased jackknife instrumental-variables estimator (Kolesár 2013)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._types import Floats, Later
from ...bases.design import Column, Design
from ...bases.linear_terms import linear_terms
from ...diagnostics.strength import Covariance, robust_covariance
from ...inference.many_instruments.leave_out import LeaveOut, leave_out
from ...moments.gram import start_products
from ...moments.score_covariance import ScoreCovariance
from ...moments.variables import residuals, variables
from ...rows.sample import Sample
from ...solvers.two_stage import Solution
from ._instruments import Equation, Instruments, PointEstimate
from ._options import Options
from ._reduced_form import InstrumentDiagnostics

LARGEST_STEP = 0.5  # in standard errors, by which the outcome's level and the controls may matter
PARTIALLED_NOTE = (
    "The outcome's mean or the controls' effects are large enough to disturb UJIVE, whose "
    "instrument is not exactly orthogonal to them. So they were partialled out of it once more."
)


@dataclass(frozen=True, eq=False)
class LeaveOutInstruments(Instruments):
    """UJIVE's instruments: a leave-out first-stage fit of each endogenous regressor."""

    leave_out: LeaveOut

    @classmethod
    def of(cls, sample: Sample, options: Options) -> "LeaveOutInstruments":
        found = leave_out(sample)
        return cls(found.sample, options, found)

    def describe(self) -> str:
        return self.leave_out.description

    def estimate(self, equation: Equation) -> PointEstimate:
        """Return β = (Z′X)⁻¹ Z′y for the leave-out instruments Z, and the controls' fit given that.

        The first step has the controls partialled out of Z as well. That differs only by noise,
        which grows with the outcome's mean. Where it is large, the first step is the estimate.
        """
        span, first = equation.span, equation.first
        linear, gram, given = span.linear, first.moments.regressor_gram, ~span.endogenous
        slopes = self._slopes(equation.sample)
        estimates = linear.in_units(first.coefficients)
        change = [
            slopes.get(label, own) - own
            for label, own in zip(linear.labels, estimates, strict=True)
        ]
        step = linear.on_design(np.array(change))
        step[given] -= np.linalg.solve(gram[np.ix_(given, given)], gram[given] @ step)

        variance = first.moments.mean_square(first.coefficients) / equation.sample.effective_rows
        squared_length = np.sum(np.linalg.solve(first.root, step) ** 2)
        if squared_length > LARGEST_STEP**2 * len(slopes) * variance:
            return PointEstimate(first, notes=(PARTIALLED_NOTE,))
        return PointEstimate(replace(first, coefficients=first.coefficients + step))

    def _slopes(self, sample: Sample) -> dict[str, float]:
        """Return (Z′X)⁻¹ Z′y by regressor, with nothing partialled out."""
        endogenous = linear_terms(sample, sample.layout.endogenous)
        instruments = Design.of(*map(Column, self.leave_out.names))
        others = endogenous.design + Design.of(Column(None), Column(sample.layout.outcome))
        products = start_products(sample, instruments, others)()
        centred, means, with_outcome = products[:, :-2], products[:, -2], products[:, -1]
        with_regressors = (centred + np.outer(means, endogenous.offsets)) / endogenous.scales
        slopes = np.linalg.solve(with_regressors, with_outcome)
        return dict(zip(endogenous.labels, slopes.tolist(), strict=True))

    def _to_columns(self, equation: Equation) -> Floats:
        """Return how much of each leave-out instrument (in rows) the instruments' columns hold."""
        own = equation.model.instruments
        return own.in_units(np.eye(own.size))[list(map(own.labels.index, self.leave_out.names))]

    def completed(
        self, equation: Equation, fit: Solution, covariance: ScoreCovariance
    ) -> ScoreCovariance:
        """Add the term for pairs of rows that are in each other's instrument (Chao et al. 2012)."""
        sieve = fit.moments.sieve
        errors = residuals(equation.sample, sieve, fit.coefficients)
        to_moments = np.pad(self._to_columns(equation), ((0, 0), (0, sieve.controls.size)))
        pairs = to_moments.T @ self.leave_out.start_pair_covariance(errors)() @ to_moments
        return ScoreCovariance((covariance.signed() + pairs,))

    def _robust_covariance(self, equation: Equation) -> Covariance:
        return partial(self._with_pairs, equation)

    def _with_pairs(self, equation: Equation, z: Floats, errors: Floats) -> Later[ScoreCovariance]:
        """Start the robust covariance of the means of z × errors, with the same term for pairs."""
        held = self._to_columns(equation) @ z[: equation.model.instruments.size]
        to_moments = np.kron(np.eye(errors.shape[1]), held)
        values = variables(equation.sample, equation.span.design, errors)
        own = robust_covariance(equation.sample, equation.stage, None, True, z, errors)
        pairs = self.leave_out.start_pair_covariance(values)
        return lambda: ScoreCovariance((own().signed() + to_moments.T @ pairs() @ to_moments,))

    def start_diagnostics(
        self, equation: Equation, fit: Solution, shared: Later[InstrumentDiagnostics] | None
    ) -> Later[InstrumentDiagnostics]:
        stage = replace(equation.stage, classical=self.leave_out.classical_f)
        return super().start_diagnostics(equation._replace(stage=stage), fit, shared)
