"""All that the engine needs to know of a series model's rows: one matrix of mean products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._matrices import block_diag
from .._types import Floats, Indices
from ..bases.design import Design


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """The mean products of [B, Ψ, controls, y], for the instruments' basis B and the terms' Ψ.

    Each basis spans the constant. A variable that both bases read is exogenous.
    """

    instruments: Design  # B
    regressors: Design  # Ψ
    gram: Floats  # with any fixed effects partialled out
    raw_gram: Floats  # before that
    nobs: int
    within_df: int  # the rows, less the fixed effects
    sampling_units: int  # the clusters, or else the rows
    traits: tuple[str, ...] = ()  # regressors whose main effects the effects or controls absorb

    @cached_property
    def endogenous(self) -> tuple[str, ...]:
        instruments = self.instruments.variables
        return tuple(name for name in self.regressors.variables if name not in instruments)

    @property
    def basis_columns(self) -> slice:
        """Where B lies in the Gram matrix."""
        return slice(0, self.instruments.size)

    @property
    def term_columns(self) -> slice:
        """Where Ψ lies in the Gram matrix."""
        return slice(self.instruments.size, self.instruments.size + self.regressors.size)

    @cached_property
    def instrument_columns(self) -> Indices:
        """Where [B, controls] lie in the Gram matrix."""
        return np.r_[self.basis_columns, self.term_columns.stop : len(self.gram) - 1]

    @property
    def control_count(self) -> int:
        return len(self.gram) - 1 - self.term_columns.stop

    @property
    def instrument_gram(self) -> Floats:
        return self.gram[np.ix_(self.instrument_columns, self.instrument_columns)]

    @property
    def raw_term_gram(self) -> Floats:
        return self.raw_gram[self.term_columns, self.term_columns]

    @cached_property
    def term_means(self) -> Floats:
        return self.regressors.constant @ self.gram[self.term_columns, self.term_columns]

    @property
    def exogenous(self) -> Floats:
        """[1, controls], as combinations of [B, controls]."""
        return block_diag(self.instruments.constant[:, None], np.eye(self.control_count))

    @cached_property
    def nuisance_directions(self) -> Floats:
        """[1, controls], as combinations of [Ψ, controls]."""
        return block_diag(self.regressors.constant[:, None], np.eye(self.control_count))

    def with_nuisance(self, curve: Floats, slopes: Floats) -> Floats:
        """Return the coefficients on [Ψ, controls] of Ψ curve plus the fit of y − Ψ curve on X.

        `slopes` are those of [Ψ, y] on X = [1, controls].
        """
        flat = self.nuisance_directions
        on_exogenous = slopes @ np.append(-curve, 1)
        return np.pad(curve, (0, len(flat) - len(curve))) + flat @ on_exogenous
