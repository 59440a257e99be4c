"""`single_index_iv` under the prior. Near the index t = β′x, with x̄ the regressors' means,

    y ≈ g(t) + g′(t) (x − x̄)′δ + c′γ + u,

so a step δ in β is the coefficient of further linear regressors, the moves.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._errors import IdentificationError
from ...._matrices import block_diag
from ...._types import Floats
from ....bases.design import Column, Design
from ....bases.linear_terms import Linear
from ....bases.rewriting import rewritten
from ....bases.rich_sieve import rich_sieve, with_lines
from ....bases.sieve import Sieve
from ....inference.posterior_fit import PosteriorFit, fit_posterior, pose
from ....moments.controls import screened_controls
from ....moments.gram import accumulate
from ....results.sieve_fit import to_curve
from ....rows.blocks import Block, Memory
from ....rows.sample import Sample, open_sample
from .._under_prior import corrected_label, posterior_facts, rich_tuning
from ._profile import INDEX, IndexFit, sliding, with_index

MOST_STEPS = 25
SMALL_STEP, LARGE_STEP = 0.05, 0.5  # in standard errors: enough to stop, and too much to trust


class _Linearised(NamedTuple):
    indexed: Sample
    sieve: Sieve  # without the moves
    found: PosteriorFit
    # From the coefficients that were found to those on the sieve, and to δ.
    to_sieve: Floats
    to_step: Floats

    @property
    def curve(self) -> Floats:
        return self.to_sieve[: self.sieve.regressors.size] @ self.found.coefficients

    def slope_at_rows(self) -> Floats:
        """g′, by differences, which the kernels evaluate far faster than derivatives."""
        design, index = self.sieve.regressors, self.indexed.rows("single_index_iv")[INDEX]
        gap = 1e-3 * np.diff(design.axes[0].edges).min()
        above, below = (design.dot(Block({INDEX: index + s}), self.curve) for s in (gap, -gap))
        return (above - below) / (2 * gap)


def index_under_prior(sample: Sample, slopes: Floats) -> IndexFit:
    """Gauss–Newton steps from these slopes, halved whenever they turn back."""
    controls = screened_controls(sample)
    fit, length, last, size = _linearised(sample, controls, slopes, None), 1.0, 0 * slopes, 0.0
    for steps in range(MOST_STEPS if len(slopes) else 0):
        fit = _linearised(sample, controls, slopes, fit.slope_at_rows())
        step = fit.to_step @ fit.found.coefficients
        errors = np.sqrt(np.diag(fit.to_step @ fit.found.covariance @ fit.to_step.T))
        size = np.abs(step / errors).max()
        if size < SMALL_STEP or steps == MOST_STEPS - 1 or length < 0.1:
            break
        if step / errors**2 @ last < 0:
            length /= 2
        slopes, last = slopes + length * step, step

    sieve, found, count = fit.sieve, fit.found, fit.sieve.regressors.size
    means = np.array([sample.mean(name) for name in sample.layout.regressors[1:]])
    slide = sliding(sieve.regressors, fit.curve, means)
    own = to_curve(sieve) @ fit.to_sieve - slide @ fit.to_step
    linear = np.vstack([fit.to_step, controls.in_units(fit.to_sieve[count:])])
    covariance = "Covariance", corrected_label(sample)
    return IndexFit(
        slopes=slopes,
        indexed=fit.indexed,
        sieve=sieve,
        coefficients=fit.to_sieve @ found.coefficients,
        curve_covariance=own @ found.covariance @ own.T,
        linear_covariance=linear @ found.covariance @ linear.T,
        converged=bool(size < LARGE_STEP),
        facts=(*posterior_facts(found, sieve.regressors), covariance),
        tuning=rich_tuning(sieve),
        misfit_pvalue=found.misfit_pvalue,
    )


def _linearised(
    sample: Sample, controls: Linear, slopes: Floats, derivative: Floats | None
) -> _Linearised:
    """Without g′ at the rows, there are no moves."""
    layout, rows = sample.layout, sample.rows("single_index_iv")
    moves = {}
    if derivative is not None:
        moves = {
            f"the move in {x}": derivative * (rows[x] - sample.mean(x))
            for x in layout.regressors[1:]
        }
    rows = with_index(layout.regressors, slopes, rows).with_columns(moves)
    indexed = open_sample(replace(layout, regressors=(INDEX,)), Memory(rows), sample.reader)
    values = indexed.few_values(INDEX)
    if any(map(indexed.is_constant, (INDEX, *moves))) or (values is not None and len(values) < 5):
        raise IdentificationError(
            "The index needs at least five values, from regressors that are not collinear, and an "
            "outcome that varies with it."
        )
    sieve = replace(rich_sieve(indexed), controls=controls)
    joint = replace(indexed, layout=replace(layout, regressors=(INDEX, *moves)))
    moments = accumulate(joint, with_lines(joint, sieve, tuple(moves)), screened=False)
    found = fit_posterior(joint, *pose(joint, moments))

    scales = [1 / np.ptp(indexed.range(name)) for name in moves]
    plain = Design.of(*(Column(name, 0, scale) for name, scale in zip(moves, scales, strict=True)))
    step = block_diag(
        rewritten(moments.sieve.regressors, sieve.regressors + plain), np.eye(controls.size)
    )
    places = sieve.regressors.size + np.arange(len(moves))
    to_step = step[places] * np.reshape(scales, (-1, 1))
    return _Linearised(indexed, sieve, found, np.delete(step, places, axis=0), to_step)
