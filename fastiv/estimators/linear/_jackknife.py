"""The cluster jackknife, from each cluster's moments (MacKinnon, Nielsen and Webb 2023)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._checks import MAX_COLUMNS, MAX_ENTRIES, fits_in_memory
from ..._pool import sum_over
from ..._types import Floats, Indices, Later
from ...moments.fixed_effects.effects import residualised
from ...moments.group_products import group_products
from ...moments.score_covariance import ScoreCovariance
from ...moments.scores import SMALL
from ...moments.span import Span
from ...rows.blocks import Block, slices
from ...rows.sample import Sample
from ...solvers.projection import orthonormal, project
from ...solvers.whitening import whiten
from ._liml import shifted, smallest_r_squared
from ._refitting import Refitting, refitted_size, too_large

# Added to matrices that are the identity in the whole sample. It pins down a coefficient that only
# the omitted cluster identifies, such as that cluster's own dummy, and moves no other.
RIDGE = 1e-10
LOST = 1e-5  # the ridge's share in an estimate, beyond which that counts as not identified
MOST_WORK = 1e11  # clusters × columns³
# Takes a stack of Gram matrices. Returns the estimates for each, and any counts to be summed.
Estimator = Callable[[Floats], tuple[Floats, Any]]


class LostInstrument(Exception):
    """Some combination of the instruments varies in one cluster alone."""


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The leave-one-cluster-out jackknife for a linear model."""

    model: Refitting

    @classmethod
    def of(cls, sample: Sample, span: Span) -> "Jackknife":
        size = refitted_size(sample, span)
        if size > MAX_COLUMNS or sample.sampling_units * size**3 > MOST_WORK:
            task = "The jackknife would solve for {columns} without each of {units}"
            raise too_large(sample, size, task)
        return cls(Refitting.of(sample, span))

    def coefficients(self, residual: Floats, combinations: Floats, shift: float | None) -> Floats:
        """Return the jackknife covariance of these linear combinations of the coefficients.

        It is NaN for a combination that is not identified once some cluster is left out. The
        estimator is two-stage least squares, or LIML with κ − `shift` if that is not None.
        """
        model, gram, span = self.model, self.model.gram, self.model.span
        regressors = np.hstack([model.padded(span.regressors), model.dummies()])
        z = orthonormal(gram, np.hstack([model.exogenous(), model.padded(span.instruments)]))
        fitted = z.T @ gram @ regressors
        root = whiten(fitted.T @ fitted)
        error = model.padded(residual[:, None])
        scale = np.sqrt(max((error.T @ gram @ error).item(), 1e-200))
        variables = np.hstack([z, regressors @ root, error / scale])
        wanted = combinations @ root[: span.regressors.shape[1]]
        is_two_stage = shift == 0 and z.shape[1] == root.shape[1]
        estimator = partial(_slopes, z.shape[1], wanted, None if is_two_stage else shift)
        covariance, lost = self._covariance(variables, estimator)
        return covariance * scale**2 * np.where(np.add.outer(lost, lost) > 0, np.nan, 1)

    def reduced_form(self, z: Floats, errors: Floats) -> Later[ScoreCovariance]:
        """Return the jackknife covariance of the slopes of `errors` on the instruments z.

        This method is a `strength.Covariance`.
        """
        model, gram = self.model, self.model.gram
        exogenous = orthonormal(gram, model.exogenous())
        z, errors = (own - project(gram, own, exogenous) for own in map(model.padded, (z, errors)))
        estimator = partial(_regressions, exogenous.shape[1], z.shape[1])
        covariance, lost = self._covariance(np.hstack([exogenous, z, errors]), estimator)
        if lost:
            raise LostInstrument
        return lambda: ScoreCovariance((covariance,))

    def _covariance(self, variables: Floats, estimator: Estimator) -> tuple[Floats, Any]:
        """Return (G − 1) / G × Σ d d′, where d is the change in the estimate without a cluster.

        The estimates come from the moments of `variables`. The estimator's counts, summed over the
        G clusters, are returned too.
        """
        sample = self.model.sample
        design = residualised(sample, self.model.design)
        whole = variables.T @ self.model.gram @ variables
        centre, batch = estimator(whole[None])[0], SMALL // design.full_size**2 + 1

        def squares(grams: Floats) -> tuple[Floats, Any]:
            estimates, others = estimator(whole - variables.T @ grams @ variables / sample.weight)
            return (estimates - centre).T @ (estimates - centre), others

        def of_groups(block: Block, codes: Indices) -> tuple[Floats, Any]:
            return squares(group_products(design, design, block, codes, codes[-1] + 1))

        def of_rows(block: Block) -> Any:
            parts = (block.take(part) for part in slices(len(block), batch))
            return sum_over(lambda part: of_groups(part, np.arange(len(part))), list(parts))

        if not sample.clusters:
            total, others = sample.reduce(of_rows)
        elif sample.in_memory and sample.cluster_codes[0] > batch:
            total, others = sample.reduce_by_group(lambda b: b.clusters[0], of_groups, batch)
        else:
            count, advice = sample.cluster_codes[0], "Load the data into memory."
            fits_in_memory(
                count * design.full_size**2, "The clusters' moments", advice, MAX_ENTRIES // 2
            )
            grams = sample.reduce(lambda b: group_products(design, design, b, b.clusters[0], count))
            total, others = sum_over(lambda part: squares(grams[part]), slices(count, batch))
        return total * (sample.sampling_units - 1) / sample.sampling_units, others


def _ridged(matrices: Floats) -> Floats:
    return matrices + RIDGE * np.eye(matrices.shape[-1])


def _slopes(
    count: int, wanted: Floats, shift: float | None, grams: Floats
) -> tuple[Floats, Floats]:
    """Return the `wanted` combinations of the 2SLS or LIML slopes for each Gram matrix.

    The variables are `count` instruments, the regressors and the residual. The second result counts
    how often each combination is not identified.
    """
    cross, total = grams[:, :count, count:], grams[:, count:, count:]
    explained = cross.swapaxes(1, 2) @ np.linalg.solve(_ridged(grams[:, :count, :count]), cross)
    if shift is not None:
        floor = RIDGE * np.diag(np.maximum(np.einsum("gjj->j", total) / len(total), 1))
        share = shifted(smallest_r_squared(explained + floor, total + floor), shift)
        explained = explained - share[:, None, None] * total
    influence = wanted @ np.linalg.inv(_ridged(explained[:, :-1, :-1]))
    from_ridge = RIDGE * np.einsum("gij,ij->gi", influence, wanted) / np.sum(wanted**2, axis=1)
    return (influence @ explained[:, :-1, -1:])[:, :, 0], np.sum(from_ridge > LOST, axis=0)


def _regressions(skipped: int, count: int, grams: Floats) -> tuple[Floats, int]:
    """Return the last variables' slopes on `count` instruments, for each Gram matrix.

    The instruments follow `skipped` exogenous variables. The second result counts how often a slope
    is not identified.
    """
    end = skipped + count
    influence = np.linalg.inv(_ridged(grams[:, :end, :end]))[:, skipped:]
    slopes = influence @ grams[:, :end, end:]
    from_ridge = RIDGE * np.einsum("gii->gi", influence[:, :, skipped:])
    return slopes.swapaxes(1, 2).reshape(len(grams), -1), int(np.sum(from_ridge > LOST))
