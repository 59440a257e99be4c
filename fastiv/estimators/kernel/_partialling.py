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
class Netting:
    """Q, which takes from a variable its regression on the centred controls and keeps its mean."""

    given: Design  # Z = [1, controls, centred outcome]
    gram: Floats  # the means of Z × Z
    centring: Floats  # the centred controls are Z @ centring
    ols: Floats  # a variable's slopes are ols @ (the means of Z × that variable)

    @classmethod
    def of(cls, sample: Sample, controls: Linear, gram: Floats) -> "Netting":
        given = ONE + controls.design + Design.of(centred_outcome(sample))
        centring = np.vstack([-controls.means, np.eye(controls.size), np.zeros(controls.size)])
        on_regressors = np.linalg.inv(gram[:-1, :-1])[1:]
        on_outcome = np.zeros((controls.size, 1))
        return cls(given, gram, centring, np.hstack([on_regressors, on_outcome]))

    @property
    def removal(self) -> Floats:
        """Q a = a − Z @ removal @ (the means of Z × a)."""
        return self.centring @ self.ols

    @property
    def outcome_slopes(self) -> Floats:
        return self.ols @ self.gram[:, -1]

    def net(self, of_variables: Floats, of_given: Floats, slopes: Floats) -> Floats:
        """L(V − centred controls @ slopes), from L V and L Z, for any linear map L."""
        return of_variables - of_given @ (self.centring @ slopes)

    def outcome_net_of(self, slopes: Floats) -> Floats:
        """y − centred controls @ slopes, as a combination of Z."""
        combination = -self.centring @ slopes
        combination[-1] = 1
        return combination

    def partially_linear(self, through_curve: Floats) -> Floats:
        """y − c′γ₀ as a combination of Z, where γ₀ is least squares of y − T*(y − c′γ₀) on the
        controls. `through_curve` holds the slopes of T* Z on them."""
        matrix = np.eye(len(self.ols)) - through_curve @ self.centring
        right = self.outcome_slopes - through_curve[:, -1]
        return self.outcome_net_of(np.linalg.lstsq(matrix, right, rcond=1e-8)[0])
