"""A linear model's instruments, each with a moment of its own. Subclasses serve very many."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ..._types import Floats, Later
from ...diagnostics.first_stage import FirstStage
from ...diagnostics.strength import Covariance, classical_covariance
from ...moments.linear_model import LinearModel
from ...moments.score_covariance import ScoreCovariance
from ...moments.span import Span
from ...rows.levels import absorbed_dummies
from ...rows.sample import Sample
from ...solvers.two_stage import Solution
from ._jackknife import Jackknife, LostInstrument
from ._liml import liml
from ._options import Options
from ._reduced_form import InstrumentDiagnostics, start_instrument_diagnostics


class Equation(NamedTuple):
    """One outcome's model, with its first-step fit: two-stage least squares, or the ridge."""

    sample: Sample
    model: LinearModel
    span: Span
    stage: FirstStage
    first: Solution
    jackknife: Jackknife | None


class PointEstimate(NamedTuple):
    solution: Solution
    kappa: float = 1.0
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Instruments:
    """The steps of `linear_iv` that depend on how its instruments enter the moments."""

    sample: Sample  # with the instruments that the moments are to have
    options: Options

    def describe(self) -> str:
        return ", ".join(self.sample.layout.excluded)

    def rank(self, equation: Equation) -> int:
        """Return K, the number of instruments, including the controls and absorbed effects."""
        return equation.first.instrument_rank + absorbed_dummies(self.sample)

    def _further_explained(self, equation: Equation) -> float:
        """Return the residual's mean square that is explained by instruments without a moment."""
        return 0.0

    def fuller_shift(self, equation: Equation) -> float:
        """Return what is subtracted from LIML's κ: 1 / (n − K) for Fuller's method, else zero."""
        is_fuller = self.options.method == "fuller"
        return 1 / max(self.sample.nobs - self.rank(equation), 2) if is_fuller else 0.0

    def estimate(self, equation: Equation) -> PointEstimate:
        """Return the estimate, or for GMM the first step's."""
        if not self.options.is_k_class:
            return PointEstimate(equation.first)
        shift, further_explained = self.fuller_shift(equation), self._further_explained(equation)
        return PointEstimate(*liml(equation.first, shift, further_explained))

    def completed(
        self, equation: Equation, fit: Solution, covariance: ScoreCovariance
    ) -> ScoreCovariance:
        """Return the moments' robust covariance, with any term that estimated instruments add."""
        return covariance

    def _robust_covariance(self, equation: Equation) -> Covariance | None:
        """Return the first stage's robust covariance, if it is not the plain one."""
        return None

    def start_diagnostics(
        self, equation: Equation, fit: Solution, shared: Later[InstrumentDiagnostics] | None
    ) -> Later[InstrumentDiagnostics]:
        """Start the weak-instrument diagnostics, under the covariance estimator that the fit uses.

        The robust one replaces the jackknife if leaving out some cluster removes all of an
        instrument's variation. `shared` are another outcome's diagnostics.
        """
        sample, _, span, stage, first, jackknife = equation
        start = partial(start_instrument_diagnostics, sample, span, stage, first.coefficients)
        start = partial(start, lags=self.options.lags, shared=shared)
        if self.options.cov == "classical":
            return start(covariance=classical_covariance(sample, stage), kind="classical")
        if jackknife:
            with suppress(LostInstrument):
                return start(covariance=jackknife.reduced_form, kind="jackknife")
        return start(covariance=self._robust_covariance(equation), kind="robust")


def residual_of(span: Span, coefficients: Floats) -> Floats:
    return span.outcome - span.regressors @ coefficients
