"""A rich sieve's moments net of the constant and the controls."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors import IdentificationError
from .._matrices import block_diag
from .._types import Floats
from ..bases.sieve import Sieve
from ..moments.collinearity import independent_columns
from ..moments.gram import Moments
from ..rows.blocks import Layout
from ..rows.sample import Sample
from .instrument_choice import Allowance, choose_instruments
from .two_stage import SINGULAR, check_controls_apart
from .whitening import whiten


@dataclass(frozen=True, eq=False)
class NetMoments:
    """z′y ≈ z′Ψ b, where the instruments z are orthonormal and all is net of X = [1, controls]."""

    moments: Moments
    instruments: Floats  # z, as combinations of the sieve's left side
    excluded: int  # how many of them are no functions of exogenous regressors alone
    operator: Floats  # the mean of z × Ψ
    target: Floats  # the mean of z × y
    gram: Floats  # of [Ψ, y]
    slopes: Floats  # of [Ψ, y] on X
    ols: Floats  # a variable's slopes on X, from its moments with the sieve's left side
    first_stage: dict[str, float]
    allowance: Allowance | None

    def for_dependent_rows(self, design_effect: float) -> "NetMoments":
        """Without the roughest instruments, where the rows are worth too little for them."""
        if self.allowance is None:
            return self
        counts, fewest = self.allowance.counts, self.allowance.fewest
        # The prior's lines were chosen for instruments with a function to spare, if they had one.
        with_spare = counts[counts > fewest].min(initial=counts[-1])
        excluded = min(max(self.allowance.functions(design_effect), with_spare), self.excluded)
        kept = slice(len(self.target) - self.excluded + excluded)
        return replace(
            self,
            instruments=self.instruments[:, kept],
            excluded=int(excluded),
            operator=self.operator[kept],
            target=self.target[kept],
        )

    @cached_property
    def spread(self) -> float:
        """The outcome's standard deviation; positive even when the controls fit it exactly."""
        return float(
            np.sqrt(
                max(
                    self.gram[-1, -1],
                    1e-14 * self.moments.gram[-1, -1],
                    1e-24 * self.moments.gross[-1, -1],
                    1e-200,
                )
            )
        )

    def _gross_gram(self) -> Floats:
        """Of Ψ, net of nothing."""
        moments = self.moments
        size = moments.sieve.regressors.size
        return moments.gross[moments.regressor_columns, moments.regressor_columns][:size, :size]

    def amplitudes(self) -> dict[str, float]:
        """For each regressor, how large a curve in it would account for the outcome's spread.

        Controls that absorb most of a regressor hide as much of its curve, so this is the spread
        times the ratio of the standard deviations of its rank, before and after netting.
        """
        design, found = self.moments.sieve.regressors, {}
        raw = self._gross_gram()
        for name in dict.fromkeys(axis.name for axis in design.axes):
            rank = design.lift(name, design.axis(name).places[:, None])[:, 0]
            before = rank @ raw @ rank - (self.moments.regressor_means[: design.size] @ rank) ** 2
            after = max(rank @ self.gram[:-1, :-1] @ rank, 1e-8 * before)
            found[name] = self.spread * float(np.sqrt(before / after))
        return found

    def residual_variance(self, curve: Floats) -> float:
        """Not below what rounding can tell from zero."""
        signed = np.append(-curve, 1)
        return max(float(signed @ self.gram @ signed), 1e-12 * self.spread**2)

    @cached_property
    def lift(self) -> Floats:
        """The matrix from coefficients on X to the sieve's, in which Ψ holds the constant."""
        sieve = self.moments.sieve
        return block_diag(sieve.regressors.constant[:, None], np.eye(sieve.controls.size))

    def given(self) -> Floats:
        return _given(self.moments.sieve)

    @cached_property
    def completion(self) -> Floats:
        """How the sieve's coefficients move with b, as X takes up what it can of the change."""
        lift = self.lift
        return np.eye(len(lift), self.operator.shape[1]) - lift @ self.slopes[:, :-1]

    def coefficients(self, curve: Floats) -> Floats:
        """The sieve's, given b."""
        return self.completion @ curve + self.lift @ self.slopes[:, -1]

    def check_lines(self, lines: Floats, layout: Layout) -> None:
        """Refuse a model in which the instruments leave a direction open that no prior settles."""
        lengths = np.einsum("ji,jk,ki->i", lines, self._gross_gram(), lines)
        gram = lines.T @ self.gram[:-1, :-1] @ lines
        if len(independent_columns(gram, lengths)) < len(gram):
            raise IdentificationError("The regressors are collinear. Remove the redundant one.")
        correlations = np.linalg.svd(self.operator @ lines @ whiten(gram), compute_uv=False)
        if (found := np.count_nonzero(correlations > SINGULAR)) < len(gram):
            raise IdentificationError(
                f"Net of any controls, the instruments ({', '.join(layout.instruments)}) determine "
                f"only {found} of the {len(gram)} slopes or levels of "
                f"{', '.join(layout.regressors)}. Use more instruments, or see chesher_bounds and "
                "misspecification_bounds."
            )


def _given(sieve: Sieve) -> Floats:
    """X, as combinations of the sieve's left side."""
    return block_diag(sieve.instruments.constant[:, None], np.eye(sieve.controls.size))


def net_moments(sample: Sample, moments: Moments, *, every: bool = False) -> NetMoments:
    """`every` is as for `choose_instruments`."""
    check_controls_apart(moments)
    sieve, gram = moments.sieve, moments.gram
    count = sieve.instruments.size
    right = np.r_[count : count + sieve.regressors.size, -1]  # [Ψ, y]
    given = _given(sieve)
    products = given.T @ gram[moments.instrument_columns]
    ols = np.linalg.solve(products[:, moments.instrument_columns] @ given, given.T)
    slopes = ols @ gram[moments.instrument_columns]
    net = gram - products.T @ slopes

    chosen = choose_instruments(sample, moments, net, every=every)
    cross = chosen.functions.T @ net[:count, right]
    padded = block_diag(chosen.functions, np.empty((sieve.controls.size, 0)))
    return NetMoments(
        moments=moments,
        instruments=padded - given @ slopes[:, :count] @ chosen.functions,
        excluded=chosen.excluded,
        operator=cross[:, :-1],
        target=cross[:, -1],
        gram=net[np.ix_(right, right)],
        slopes=slopes[:, right],
        ols=ols,
        first_stage=chosen.first_stage,
        allowance=chosen.allowance,
    )
