"""Least squares on the controls, as small matrices."""

from dataclasses import dataclass

import numpy as np

from ..._types import Floats
from ...bases.design import Design
from ...bases.linear_terms import Linear
from ...bases.sieve import centred_outcome
from ...moments.scores import ONE
from ...rows.sample import Sample


@dataclass(frozen=True, eq=False)
class Partialling:
    """The operator Q, which partials the centred controls out of a variable and keeps its mean."""

    given: Design  # Z = [1, controls, centred outcome]
    gram: Floats  # the means of Z × Z
    centring: Floats  # the centred controls are Z @ centring
    ols: Floats  # a variable's slopes are ols @ (the means of Z × that variable)

    @classmethod
    def of(cls, sample: Sample, controls: Linear, gram: Floats) -> "Partialling":
        given = ONE + controls.design + Design.of(centred_outcome(sample))
        centring = np.vstack([-controls.means, np.eye(controls.size), np.zeros(controls.size)])
        on_regressors = np.linalg.inv(gram[:-1, :-1])[1:]
        on_outcome = np.zeros((controls.size, 1))
        return cls(given, gram, centring, np.hstack([on_regressors, on_outcome]))

    @property
    def removal(self) -> Floats:
        """Return the matrix D for which Q a = a − Z @ D @ (the means of Z × a)."""
        return self.centring @ self.ols

    @property
    def outcome_slopes(self) -> Floats:
        return self.ols @ self.gram[:, -1]

    def residualise(self, of_variables: Floats, of_given: Floats, slopes: Floats) -> Floats:
        """Return L(V − centred controls @ slopes), given L V and L Z for any linear map L."""
        return of_variables - of_given @ (self.centring @ slopes)

    def outcome_less_controls(self, slopes: Floats) -> Floats:
        """Return y − centred controls @ slopes, as coefficients on Z."""
        combination = -self.centring @ slopes
        combination[-1] = 1
        return combination

    def partially_linear(self, through_curve: Floats) -> Floats:
        """Return y − c′γ₀ as coefficients on Z, for the ordinary partially linear regression.

        γ₀ is least squares of y − T*(y − c′γ₀) on the controls. `through_curve` holds the slopes of
        T* Z on the controls.
        """
        matrix = np.eye(len(self.ols)) - through_curve @ self.centring
        target = self.outcome_slopes - through_curve[:, -1]
        return self.outcome_less_controls(np.linalg.lstsq(matrix, target, rcond=1e-8)[0])
