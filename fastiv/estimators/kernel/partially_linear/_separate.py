"""The estimate of β that needs no φ: the U-statistic (3.3).

It is instrumental variables with the instruments Σⱼ K(wᵢ − wⱼ) xⱼ / τ(wᵢ), summed over the rows j
outside i's cluster. Every array here is rows × the k linear regressors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._errors import IdentificationError
from ...._types import Floats
from ....rows.blocks import Block
from ....smoothing.kernel_sums import leave_out_sums
from ....solvers.whitening import whiten
from ._equations import UNDETERMINED, Linearised, LinearVariables


@dataclass(frozen=True, eq=False)
class Separate:
    """The U-statistic for β, with its two influence functions."""

    variables: LinearVariables
    rows: Block
    moment_weights: Floats  # by row: the instruments' density over τ

    @cached_property
    def _x(self) -> Floats:
        return self.variables.residualise(self.variables.x)

    @cached_property
    def _outcome(self) -> Floats:
        return self.variables.residualise(self.variables.outcome)

    @property
    def _reciprocal_density(self) -> Floats:
        return self.variables.on_w.factors[0][:, None]

    @property
    def _reciprocal_measure(self) -> Floats:
        return self.moment_weights[:, None] * self._reciprocal_density

    def _others(self, values: Floats) -> Floats:
        """Return Σⱼ K(wᵢ − wⱼ) valuesⱼ for each row i, over the rows j outside its cluster."""
        on_w = self.variables.on_w
        weighted = values * on_w.weights[:, None]
        return leave_out_sums(on_w.sums, weighted, on_w.fit.powers, self.rows.clusters)[0]

    def _centred(self, values: Floats) -> Floats:
        return values - self.variables.shares @ values

    @cached_property
    def _instruments(self) -> Floats:
        return self._others(self._x) * self._reciprocal_measure

    @cached_property
    def _matrix(self) -> Floats:
        shares = self.variables.shares
        matrix = self._instruments.T * shares @ self._x
        # Leaving a row out adds noise, which would hide that the instruments have too few values.
        predicted = self._centred(self.variables.on_w(self._x))
        rank = whiten(predicted.T * shares @ predicted).shape[1]
        if rank < len(matrix) or np.linalg.cond(matrix) > 1e10:
            raise IdentificationError(UNDETERMINED)
        return matrix

    @cached_property
    def beta(self) -> Floats:
        target = self._instruments.T * self.variables.shares @ self._outcome
        return np.linalg.solve(self._matrix, target)

    @cached_property
    def residuals(self) -> Floats:
        """y − x′β with the controls partialled out. It includes φ, if there is one."""
        return self._outcome - self._x @ self.beta

    def _linearised(self, further_scores: Floats | float) -> Linearised:
        instruments = self.variables.residualise(self._centred(self._instruments))
        scores = instruments * self.residuals[:, None] + further_scores
        return Linearised(self.beta, np.linalg.solve(self._matrix, self._centred(scores).T).T)

    def without_curve(self) -> Linearised:
        """Return β with the influence function of Corollary 3.1, in which φ is zero."""
        return self._linearised(0.0)

    def beside_curve(self, *, is_measure_estimated: bool) -> Linearised:
        """Return β with the influence function of Theorem 3.2."""
        error = self.residuals[:, None]
        # A row enters each of its pairs once by its error and once by its x.
        mirrored = self._others(error * self._reciprocal_measure)
        scores = self._x * self.variables.residualise(self._centred(mirrored))
        if is_measure_estimated:
            scores -= self._others(self._instruments * error * self._reciprocal_density)
        return self._linearised(scores)
