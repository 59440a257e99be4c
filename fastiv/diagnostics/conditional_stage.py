"""One regressor's first stage, given what the instruments predict of the other regressors."""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Later
from ..moments.score_covariance import ScoreCovariance
from ..moments.scores import SMALL
from ..moments.variables import variables
from ..rows.blocks import Block, slices
from ..rows.sample import Sample
from .first_stage import FirstStage


class Conditional(NamedTuple):
    """One target's first stage, with the other targets' fitted values partialled out."""

    given: Floats  # orthonormal combinations of the instruments, which those fitted values span
    slopes: Floats  # on the instruments, and orthogonal to those
    target: Floats
    residual: Floats
    variance: float  # of the residual

    @property
    def free_count(self) -> int:
        """The directions of the instruments that the other targets leave free."""
        return len(self.slopes) - self.given.shape[1]

    def classical_f(self, residual_df: int) -> float:
        return (
            float(self.slopes @ self.slopes) / max(self.free_count, 1) / self.variance * residual_df
        )

    def noise(self, covariance: ScoreCovariance) -> float:
        """Return the trace of the slopes' covariance in the free directions."""
        if self.given.size:
            free = np.linalg.qr(self.given, "complete")[0][:, self.given.shape[1] :]
            covariance = covariance.of(free.T)
        return max(covariance.signed().trace(), covariance.variance_floor().sum())


def conditionals(gram: Floats, instruments: Floats, targets: Floats) -> list[Conditional]:
    """Return each target's conditional first stage (Sanderson and Windmeijer 2016).

    It is the regression on the instruments of xⱼ − x₋ⱼ′δ, where δ is the two-stage least squares
    coefficient of the target xⱼ on the other targets. The `instruments` are orthonormal.
    """
    products = gram @ targets
    slopes, totals = instruments.T @ products, targets.T @ products
    found = []
    for own, mix in enumerate(np.eye(len(totals))):
        others, given = mix == 0, slopes[:, :0]
        if len(totals) > 1:
            mix[others] = -np.linalg.lstsq(slopes[:, others], slopes[:, own], rcond=1e-9)[0]
            given = np.linalg.qr(slopes[:, others])[0]
        own_slopes, target, total = slopes @ mix, targets @ mix, float(mix @ totals @ mix)
        floor = 1e-12 * max(total, totals[own, own], 1e-200)
        variance = max(total - float(own_slopes @ own_slopes), floor)
        residual = target - instruments @ own_slopes
        found.append(Conditional(given, own_slopes, target, residual, variance))
    return found


def start_row_noises(
    sample: Sample, stage: FirstStage, z: Floats, parts: list[Conditional], errors: Floats
) -> Later[list[float]]:
    """Schedule every target's tr V for independent rows, from their leverages.

    V is the covariance of the first stage's slopes, and tr V = Σ error² × leverage / n². The
    leverage counts the target's own fitted values, and the directions of the instruments `z` that
    no target's fitted values span.
    """
    own = np.array([part.slopes / (np.linalg.norm(part.slopes) or 1) for part in parts]).T
    spanned = np.linalg.qr(np.column_stack([parts[0].given, own[:, 0]]))[0]
    instruments, residuals = (variables(sample, stage.design, v) for v in (z, errors))

    def sums(block: Block) -> Floats:
        total = np.zeros(len(parts))
        for rows in map(block.take, slices(len(block), SMALL // z.shape[1] + 1)):
            values, scores = instruments(rows), rows.weigh(residuals(rows).T)
            beyond = np.einsum("ij,ij->i", values, values) - np.sum((values @ spanned) ** 2, axis=1)
            total += np.sum(scores**2 * (beyond + (values @ own).T ** 2), axis=1)
        return total

    totals = sample.reduce_later(sums)
    return lambda: (totals() / sample.weight**2).tolist()
