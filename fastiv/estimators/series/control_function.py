"""The control-function estimator of a triangular model."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._config import entry_point
from ..._errors import FastIVError, IdentificationError
from ..._types import Cluster, Data, Floats, Seed
from ...bases.design import Column, Design
from ...bases.families import Basis
from ...bases.sieve import (
    QUANTILE_SPLINE,
    Sieve,
    centred_outcome,
    check_rows,
    instrument_families,
    is_open,
    place_side,
    regressor_families,
)
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bands import Draws
from ...moments.controls import screened_controls
from ...moments.gram import accumulate, mean_products
from ...moments.scores import ONE, score_covariance
from ...results.curve import CurveResult
from ...results.sieve_fit import SieveFit
from ...rows.blocks import Block
from ...rows.sample import Sample
from ...solvers.whitening import whiten
from ._sizing import multiplier


@dataclass(frozen=True, eq=False)
class _Regression:
    basis: Design
    design: Design  # the basis, then any other terms
    gram: Floats
    inverse: Floats
    coefficients: Floats  # a column for each outcome
    rank: int
    score: float  # generalised cross-validation


@entry_point
def control_function(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis = QUANTILE_SPLINE,
    instrument_basis: Basis | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    draws: int = 999,
    rng: Seed = None,
) -> CurveResult:
    """Estimate g in y = g(x) + u, x = m(w) + v, assuming E[u | x, v] = E[u | v].

    The outcome is regressed on a basis in x plus a spline in each first-stage residual. The
    assumption neither implies nor follows from E[u | w] = 0, which `sieve_iv` makes.

    Parameters
    ----------
    model, data, weights, cluster, draws, rng
        As for `sieve_iv`.
    basis, instrument_basis : optional
        By default cubic splines on quantile knots. Missing numbers of segments are chosen by
        generalised cross-validation.

    Returns
    -------
    CurveResult
        Its variance includes that of the first stage.

    References
    ----------
    Horowitz (2011), §1.2; Newey, Powell and Vella (1999).

    Examples
    --------
    >>> data = fi.simulate.triangular(20_000, rng=0).data  # g(x) = sin x
    >>> fi.control_function("y ~ [x ~ w]", data).curve([1.57]).round(1)
    array([1.])
    """
    plan, sample = Draws.of(draws, rng), read_sample(model, data, weights, cluster)
    require_bracket(sample)
    layout = sample.layout
    if not layout.endogenous or set(layout.endogenous) & set(layout.levels):
        raise FastIVError("control_function needs a numeric endogenous regressor; see sieve_iv.")
    counts = [count for count in (1, 2, 4, 8, 16, 32) if count == 1 or 10 * count**2 <= sample.nobs]
    controls = screened_controls(sample)
    families = regressor_families(sample, basis, QUANTILE_SPLINE)
    first_families = instrument_families(sample, instrument_basis, QUANTILE_SPLINE)
    first_sides = place_side(
        sample, first_families, counts if any(map(is_open, first_families.values())) else [1]
    )
    second_sides = place_side(sample, families, counts)
    sieve = Sieve(second_sides[0], first_sides[0], controls, centred_outcome(sample))
    check_rows(sample, max(sieve.left.size, sieve.right.size + 3 * len(layout.endogenous)))

    targets = Design.of(*(Column(name, sample.mean(name)) for name in layout.endogenous))
    first = _best(sample, ((side, controls.design) for side in first_sides), targets)
    names = [f" residual of {name}" for name in layout.endogenous]
    step = partial(_with_residuals, first.design + targets, first.coefficients, names)
    augmented = sample.restricted(step, layout)
    for name, x in zip(names, layout.endogenous, strict=True):
        if np.ptp(augmented.range(name)) < 1e-7 * np.ptp(sample.range(x)):
            raise FastIVError(
                f"The instruments fit {x!r} exactly, so it is exogenous; use '[{x} ~ {x}]'."
            )

    corrections = place_side(augmented, dict.fromkeys(names, QUANTILE_SPLINE), counts, "additive")
    others = [side.subset(slice(1, None)) + controls.design for side in corrections]
    outcome = Design.of(sieve.outcome)
    # The two splines grow together to settle g's size; the correction's is then chosen for it.
    curve = second_sides[0]
    if any(map(is_open, families.values())):
        curve = _best(
            augmented, zip(second_sides, others, strict=True), outcome, full_rank=True
        ).basis
    second = _best(augmented, ((curve, other) for other in others), outcome, full_rank=True)
    coefficients, covariance = _two_step(augmented, first, second, outcome, names, controls.size)

    sieve = replace(sieve, regressors=second.basis, instruments=first.basis)
    errors = multiplier(sieve, covariance, plan)
    fit = SieveFit(accumulate(sample, sieve, screened=False), coefficients, covariance, errors)
    size = second.design.size - second.basis.size - controls.size
    return fit.result(
        "Control function",
        sample,
        (("Correction", f"{size} spline functions of the first-stage residuals"),),
    )


def _with_residuals(design: Design, coefficients: Floats, names: list[str], block: Block) -> Block:
    residuals = design.dot(block, np.vstack([-coefficients, np.eye(len(names))]))
    return block.with_columns(dict(zip(names, np.ascontiguousarray(residuals.T), strict=True)))


def _best(
    sample: Sample,
    designs: Iterable[tuple[Design, Design]],
    outcomes: Design,
    full_rank: bool = False,
) -> _Regression:
    fits: list[_Regression] = []
    for basis, others in designs:
        design = basis + others
        if fits and design.size > min(sample.nobs / 4, 1000):
            break
        joint, size = mean_products(sample, design + outcomes), design.size
        root = whiten(joint[:size, :size])
        if full_rank and root.shape[1] < size:
            if fits:
                break
            raise IdentificationError(
                f"Only {root.shape[1]} of the second stage's {size} functions are linearly "
                "independent. Use a smaller basis, and no control that is a function of a "
                "regressor."
            )
        coefficients = root @ (root.T @ joint[:size, size:])
        squares = np.diag(joint[size:, size:] - joint[size:, :size] @ coefficients)
        score = np.log(np.maximum(squares, 1e-300)).mean() - 2 * np.log(
            1 - root.shape[1] / sample.nobs
        )
        fits.append(
            _Regression(
                basis,
                design,
                joint[:size, :size],
                root @ root.T,
                coefficients,
                root.shape[1],
                score,
            )
        )
        if len(fits) > 2 and fits[-1].score > fits[-2].score > fits[-3].score:
            break
    return min(fits, key=lambda fit: fit.score)


def _two_step(
    sample: Sample,
    first: _Regression,
    second: _Regression,
    outcome: Design,
    names: list[str],
    controls: int,
) -> tuple[Floats, Floats]:
    """The coefficients of g and the controls, and their covariance from both stages' scores."""
    design, size, fitted = second.design, second.basis.size, second.coefficients[:, 0]
    constant, middle = second.basis.constant, slice(size, design.size - controls)
    correction = design.subset(middle)
    means = constant @ second.gram[:size, middle]
    # g takes over the correction's mean, so that E[u] = 0.
    select = np.delete(np.eye(design.size), middle, axis=0)
    select[:size, middle] = np.outer(constant, means)
    level = np.pad(constant, (0, controls))[:, None]
    influences = [select @ second.inverse, level]
    for name in names:
        axis = design.axis(name)
        own = Design.of((axis,)).subset(slice(1, None))
        start = size + sum(design.axis(other).size - 1 for other in names[: names.index(name)])
        slope = partial(
            own.values, coefficients=fitted[start : start + own.size], deriv=1, wrt=name
        )
        # An error in the first stage moves each residual, and the correction with it.
        moved = mean_products(sample.reweighed(partial(_on_columns, slope)), design, first.design)
        shift = select @ second.inverse @ moved - level * (constant @ moved[:size])
        influences.append(shift @ first.inverse)

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        error = (design + outcome).dot(block, np.append(-fitted, 1))
        centred = correction.dot(block, fitted[middle]) - means @ fitted[middle]
        return block, [error, centred, *(block[name] for name in names)]

    influence = np.hstack(influences)
    scores = score_covariance(sample, [design, ONE, *[first.design] * len(names)], factors)
    return select @ fitted, influence @ scores @ influence.T


def _on_columns(function: Callable[..., Floats], block: Block) -> Floats:
    return function(block.columns)
