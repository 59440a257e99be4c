"""Tell collinear columns from merely ill-conditioned ones, such as the powers of a year.

A Gram matrix loses half of the digits, so it cannot tell them apart. A nearly collinear column is
replaced, row by row, by its residual on the columns before it, which keeps the span and the digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._errors import FastIVError
from .._types import Floats
from ..bases.linear_terms import Linear
from ..rows.sample import Sample
from .precision import DOUBLE, Precision

# Shares of a column's mean square that the columns before it leave unexplained.
NEARLY_COLLINEAR = 1e-8  # below this, the Gram matrix has too few digits
COLLINEAR = 1e-11  # below this, it counts as a rounded copy, unless there is another cause
CLEAR = 20  # a residual counts if it is this many times its rounding error
PARTIALLING_ERROR = 1e-11  # left in a column of unit range by partialling out fixed effects
NO_CANCELLATION = 1e-2  # above this, the terms that explain it need no check
ROUNDS = 8  # of residualising, at most
MANY_COLUMNS = 8  # beyond which LAPACK is tried first


class Elimination(NamedTuple):
    kept: list[int]
    shares: Floats  # of each column's mean square, unexplained by the kept columns before it
    factor: Floats  # the Cholesky factor, with columns of zeros for those not kept

    @property
    def left_out(self) -> list[int]:
        return sorted({*range(len(self.shares))} - {*self.kept})

    def slopes(self) -> Floats:
        """Regress each omitted column on those kept before it, and return slopes (kept × omitted).

        A row of the factor L holds L⁻¹X′x, so the slopes are L′⁻¹ times that.
        """
        lower, rows = (self.factor[np.ix_(part, self.kept)] for part in (self.kept, self.left_out))
        return solve_triangular(lower.T, rows.T) if self.kept else rows.T


def eliminate(
    gram: Floats, norms: Floats, least: float, *, guard_cancellation: bool = False
) -> Elimination:
    """Run a Cholesky factorisation that skips collinear columns.

    A column is kept if its residual mean square, on the kept columns before it, exceeds the share
    `least` of its entry in `norms`. With `guard_cancellation`, the share is of the terms of that
    regression, which may be large and cancel, and with which the rounding error grows.
    """
    if len(gram) > MANY_COLUMNS and (clear := _clearly_independent(gram, norms)):
        return clear
    factor, shares = np.zeros_like(gram), np.zeros(len(gram))
    kept: list[int] = []
    for j in range(len(gram)):
        rest = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        shares[j] = rest[0] / norms[j] if norms[j] else 0.0
        scale = norms[j]
        if guard_cancellation and kept and least < shares[j] < NO_CANCELLATION:
            slopes = solve_triangular(factor[np.ix_(kept, kept)].T, factor[j, kept])
            scale = max(scale, slopes**2 @ norms[kept])
        if scale and rest[0] > least * scale:
            factor[j:, j] = rest / np.sqrt(rest[0])
            kept.append(j)
    return Elimination(kept, shares, factor)


def _clearly_independent(gram: Floats, norms: Floats) -> Elimination | None:
    """Return LAPACK's far quicker factorisation, if no column comes near to being skipped."""
    factor, has_failed = lapack.dpotrf(gram, lower=True)
    squares = factor.diagonal() ** 2
    if has_failed or not (squares > NO_CANCELLATION * norms).all() or not norms.all():
        return None
    return Elimination(list(range(len(gram))), squares / norms, factor)


def independent_columns(gram: Floats, norms: Floats) -> list[int]:
    """Return the indices of the columns that are not linear combinations of earlier ones."""
    return eliminate(gram, norms, COLLINEAR).kept


class Screened(NamedTuple):
    linear: Linear  # the same object that was given, if no column was replaced by its residual
    kept: list[int]


def screen(
    sample: Sample,
    linear: Linear,
    gram: Floats,
    measure: Callable[[Linear], Floats],
    threshold: float = NEARLY_COLLINEAR,
) -> Screened:
    """Find the columns to keep, and replace nearly collinear ones by their residuals.

    `gram` is the Gram matrix of `linear`, and `measure` computes that of other columns in a pass.
    """
    constant = sample.layout.intercept
    first = _eliminated(linear, gram, constant, threshold)
    candidates = _candidates(sample, linear, gram, first) if first.left_out else []
    if not candidates:
        return Screened(linear, first.kept)
    is_dummy = np.array([name is None for name in _numeric_variables(sample, linear)])
    order = np.argsort(~is_dummy, kind="stable")
    if is_dummy[first.left_out].any() and (np.diff(order) < 0).any():
        # Put dummies first: year dummies are well conditioned, but not their residuals on a trend.
        ordered = linear.subset(order)
        found, kept = screen(sample, ordered, gram[np.ix_(order, order)], measure, threshold)
        restored = linear if found is ordered else found.subset(np.argsort(order))
        return Screened(restored, sorted(order[kept].tolist()))
    return _refined(
        linear,
        gram,
        measure,
        independent=first.kept,
        candidates=candidates,
        constant=constant,
        threshold=threshold,
        noise=_single_rounding(sample, linear) + PARTIALLING_ERROR * bool(sample.layout.absorbed),
    )


def _single_rounding(sample: Sample, linear: Linear) -> Floats:
    """Return each column's rounding error from storage in single precision, divided by CLEAR.

    That error is a strict bound, so it needs none of the margin by which `is_clear` multiplies it.
    """
    precision, errors = Precision(sample), np.zeros(linear.size)
    for j, name in enumerate(linear.owners):
        if name in precision.far and name not in precision.powers and precision.is_single(name):
            errors[j] = precision.rounding_error(name) / abs(linear.scales[j]) / CLEAR
    return errors


def _refined(
    linear: Linear,
    gram: Floats,
    measure: Callable[[Linear], Floats],
    *,
    independent: list[int],
    candidates: list[int],
    constant: bool,
    threshold: float,
    noise: Floats,
) -> Screened:
    """Residualise repeatedly, until each candidate is clearly independent or rounding error."""
    mixture = _Mixture(np.eye(linear.size), np.zeros(linear.size), gram)
    columns = sorted(independent + candidates)
    for _ in range(ROUNDS):
        among = mixture.gram[np.ix_(columns, columns)]
        step = _eliminated(mixture.of(linear).subset(columns), among, constant, threshold)
        if not step.left_out:
            break
        kept, redone = ([columns[k] for k in part] for part in (step.kept, step.left_out))
        mixture = mixture.with_residuals(
            linear, measure, redone=redone, kept=kept, slopes=step.slopes(), constant=constant
        )
        columns = sorted(kept + [j for j in redone if mixture.is_clear(linear, j, noise)])
        mixture = mixture.normalised([j for j in redone if j in columns])
    if columns == independent:
        return Screened(linear, columns)
    return Screened(mixture.only_in(columns).of(linear), columns)


def _numeric_variables(sample: Sample, linear: Linear) -> list[str | None]:
    """Name each column's numeric variable: None for a dummy, and the multiplier for a slope."""
    categories = sample.layout.categories
    return [categories[name].times if name in categories else name for name in linear.owners]


def _eliminated(linear: Linear, gram: Floats, constant: bool, least: float) -> Elimination:
    """Run `eliminate` on the columns, centred if the model has a constant."""
    centred = gram - np.outer(linear.means, linear.means) if constant else gram
    return eliminate(centred, np.diag(gram), least, guard_cancellation=True)


def _candidates(sample: Sample, linear: Linear, gram: Floats, first: Elimination) -> list[int]:
    """Return the omitted columns that may be independent after all, and so merit another pass.

    Near-exact collinearity has one of two causes. Either the column is a rounded copy, or a
    variable is so far from zero that its functions look alike.
    """
    categories, precision = sample.layout.categories, Precision(sample)
    numbers = _numeric_variables(sample, linear)
    is_far = np.array([numbers[j] in precision.far for j in first.kept], dtype=bool)
    sizes = np.sqrt(np.diag(gram))
    # How much of each omitted column is explained by variables that are far from zero.
    from_far = (sizes[first.kept] * is_far) @ np.abs(first.slopes())
    candidates = []
    for j, part in zip(first.left_out, from_far, strict=True):
        power = precision.powers.get(numbers[j] or "")
        if power and power.is_lost_to_rounding:
            raise _uncentred_error(linear.labels[j], power.root)
        is_near_far = numbers[j] in precision.far or part > 1e-3 * sizes[j]
        if numbers[j] is None and sample.layout.intercept:  # then far variables are centred
            is_near_far = False
        is_exact = is_near_far and (
            linear.owners[j] in categories or not precision.is_rounded(linear.owners[j])
        )
        if sizes[j] and (abs(first.shares[j]) > COLLINEAR or power or is_exact):
            candidates.append(j)
    return candidates


class _Mixture(NamedTuple):
    """The columns design @ weights − constants, and their mean products."""

    weights: Floats
    constants: Floats
    gram: Floats

    def of(self, linear: Linear) -> Linear:
        return linear.mixed(self.weights, self.constants)

    def with_residuals(
        self,
        linear: Linear,
        measure: Callable[[Linear], Floats],
        *,
        redone: list[int],
        kept: list[int],
        slopes: Floats,
        constant: bool,
    ) -> "_Mixture":
        """Replace the `redone` columns by their residuals on the `kept` ones, and measure them."""
        weights, constants = self.weights.copy(), self.constants.copy()
        weights[:, redone] -= weights[:, kept] @ slopes
        if constant:
            constants[redone] = linear.means @ weights[:, redone]
        return _Mixture(weights, constants, measure(linear.mixed(weights, constants)))

    def is_clear(self, linear: Linear, j: int, noise: Floats) -> bool:
        """Return whether column j is well above `noise` plus its rounding error.

        That error arose in the stored values, before they were centred.
        """
        rounding = DOUBLE * (1 + np.abs(linear.offsets)) + noise
        return np.sqrt(self.gram[j, j]) > CLEAR * rounding @ np.abs(self.weights[:, j])

    def normalised(self, columns: list[int]) -> "_Mixture":
        sizes = np.ones(len(self.gram))
        sizes[columns] = np.sqrt(np.diag(self.gram)[columns])
        gram = self.gram / np.outer(sizes, sizes)
        return _Mixture(self.weights / sizes, self.constants / sizes, gram)

    def only_in(self, columns: list[int]) -> "_Mixture":
        """Return the mixture with every column outside `columns` reset to its original form."""
        is_mixed = np.isin(np.arange(len(self.gram)), columns)
        weights = np.where(is_mixed, self.weights, np.eye(len(self.gram)))
        return self._replace(weights=weights, constants=self.constants * is_mixed)


def _uncentred_error(label: str, root: str) -> FastIVError:
    return FastIVError(
        f"{label!r} cannot be told from the terms before it at the precision of its values, "
        f"because {root} is far from zero. Centre that variable first, or use orthogonal "
        "polynomials, as in poly(year, 3)."
    )


def well_separated_columns(gram: Floats, norms: Floats) -> list[int]:
    """Return the columns that add enough to the earlier ones for a sandwich to keep its digits.

    This is for columns that a fit adds of its own accord, and so may drop without harm.
    """
    return eliminate(gram, norms, NEARLY_COLLINEAR / 10, guard_cancellation=True).kept
