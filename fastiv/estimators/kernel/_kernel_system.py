"""The small linear system that `kernel_iv` regularises."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._checks import fits_in_memory
from ..._types import Floats
from ...bases.design import Design
from ...bases.families import BSpline, Indicator
from ...bases.linear_terms import Linear
from ...bases.sieve import centred_outcome, place_side
from ...moments.scores import ONE
from ...rows.blocks import Block
from ...rows.sample import Sample
from ...smoothing.reduced_operator import (
    Reduced,
    assemble,
    can_assemble,
    criterion_rows,
    krylov,
    restrict,
    smoother_range,
)
from ...smoothing.smoothed_functions import Smoothed
from ...smoothing.smoother import Smoother
from ._kernel_result import (
    residual_covariance,
)


@dataclass(frozen=True, eq=False)
class System:
    """The reduced operator with the controls. γ is least squares on y − g, so T sees everything
    net of the controls."""

    sample: Sample
    reduced: Reduced
    penalty: Floats
    constant: Floats | None  # its coordinates, if the functions hold it
    given: Design  # [1, controls, outcome]
    centring: Floats  # the centred controls, as combinations of those
    ols: Floats  # γ from the means of [1, controls] × (y − g)
    outcome_slopes: Floats

    @classmethod
    def of(
        cls,
        sample: Sample,
        rows: Block,
        on_x: Smoother,
        on_w: Smoother,
        controls: Linear,
        gram: Floats,
        order: int,
        exact: bool,
        stepping: bool,
    ) -> "System":
        given, ols = (
            ONE + controls.design + Design.of(centred_outcome(sample)),
            np.linalg.inv(gram[:-1, :-1])[1:],
        )
        centring = np.vstack([-controls.means, np.eye(controls.size), np.zeros(controls.size)])
        rest = given, centring, ols, ols @ gram[:-1, -1]
        if not order and can_assemble(on_x, on_w):
            reduced = assemble(on_x, on_w, rows, given)
            return cls(sample, reduced, np.eye(len(reduced.operator)), None, *rest)
        fits_in_memory(
            len(rows) * given.size, "With these variables, the controls", "Use sieve_iv.", 1 << 27
        )
        extra = given.dot(rows, np.eye(given.size))
        if order:
            widths = on_x.sums.product.bandwidths
            families = {name: BSpline() if width else Indicator() for name, width in widths.items()}
            design = place_side(sample, families, [20 if len(widths) == 1 else 5])[0]
            fits_in_memory(
                len(rows) * design.size,
                "The derivative penalty",
                "Use sieve_iv with a penalty.",
                1 << 26,
            )
            reduced = restrict(
                on_x, on_w, rows, extra, design.dot(rows, np.eye(design.size)), design
            )
            return cls(sample, reduced, design.roughness(order), design.constant, *rest)

        def net(values: Floats) -> Floats:
            return values - extra @ (
                centring @ ols @ (values * on_x.weights @ extra[:, :-1])
            ) / len(rows)

        fallback = partial(
            krylov, on_x, lambda values: on_w(net(values)), net(extra[:, -1]), stepping
        )
        values, sources = smoother_range(on_x, exact, fallback)
        reduced = restrict(on_x, on_w, rows, extra, values, Smoothed.of(on_x, sources))
        return cls(sample, reduced, np.eye(values.shape[1]), None, *rest)

    @property
    def net_outcome(self) -> Floats:
        return np.eye(self.given.size)[-1] - self.centring @ self.outcome_slopes

    @property
    def slopes(self) -> Floats:
        """Of the functions on the controls."""
        return self.ols @ self.reduced.products[:-1]

    def net(self, matrix: Floats) -> tuple[Floats, Floats]:
        """From a linear map of [functions, given]: that of the functions and of the outcome."""
        functions, given = np.split(matrix, [len(self.penalty)], axis=1)
        return functions - given @ self.centring @ self.slopes, given @ self.net_outcome

    def strength(self, weights: Floats) -> float:
        """The least share of an endogenous regressor's own variation that T*T keeps.

        Each regressor is represented in the functions, at the rows that the criteria use.
        """
        reduced, (some, scale) = self.reduced, criterion_rows(weights)
        given = (
            scale * self.given.dot(reduced.rows.take(some), self.centring)
            if self.centring.size
            else scale[:, :0]
        )
        operator, shares = self.net(reduced.operator)[0], [1.0]
        for name in self.sample.layout.endogenous:
            trend = scale[:, 0] * (reduced.rows[name][some] - self.sample.mean(name))
            coefficients = np.linalg.lstsq(reduced.on_x, trend, rcond=1e-6)[0]
            net = trend - given @ (self.slopes @ coefficients)
            shares.append(
                float(net @ reduced.on_x @ operator @ coefficients / (trend @ trend or 1))
            )
        return min(shares)

    def influences(
        self, curve: Floats, inverse: Floats, start: Floats | None
    ) -> tuple[Floats, ...]:
        """γ, the scores' covariance, and the scores' influence on the curve and on γ."""
        reduced, size = self.reduced, len(curve)
        gamma = self.outcome_slopes - self.slopes @ curve
        outcome = self.given.dot(reduced.rows, np.eye(self.given.size)[-1] - self.centring @ gamma)
        parts = [
            (reduced.instruments + self.given.subset(slice(-1)), outcome - reduced.fitted(curve))
        ]
        # What centring the outcome and netting out the controls take from it.
        removed = self.centring @ self.ols + np.eye(self.given.size, 1) * np.eye(
            1, self.given.size - 1
        )
        through_controls = -reduced.operator[:, size:] @ removed
        of_curve = inverse @ np.hstack([reduced.influence, through_controls])
        if start is not None:  # what the iterations leave of the start's own error
            left = np.eye(size) - inverse @ self.net(reduced.operator)[0]
            of_curve[:, reduced.instruments.size :] -= left @ reduced.regression @ removed
            of_curve = np.hstack([of_curve, left * reduced.unit])
            parts.append(
                (
                    reduced.regressors,
                    self.given.dot(reduced.rows, self.net_outcome) - reduced.fitted(start),
                )
            )
        of_gamma = -self.slopes @ of_curve
        of_gamma[:, reduced.instruments.size : parts[0][0].size] += self.ols
        return gamma, residual_covariance(self.sample, reduced.rows, *parts), of_curve, of_gamma
