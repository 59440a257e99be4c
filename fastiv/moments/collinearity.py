"""Tell columns that repeat others from columns that only seem to, such as the powers of a year.

Products of columns lose half of the digits, so they cannot tell. A doubtful column is replaced by
its residual from the columns before it, row by row, which spans the same and loses none.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._errors import FastIVError
from .._types import Floats
from ..bases.linear_terms import Linear
from ..rows.sample import Sample

# Shares of a column's mean square that the columns before it leave unexplained.
DOUBTFUL = 1e-8  # below this, products leave too few digits
REPEATED = 1e-11  # below this, it is taken for a rounded copy, unless there is another reason
CLEAR = 1e4  # a residual counts if it is this many times its rounding error
FAR = 10  # a variable is far from zero if its size is this many times its half range
ROUNDS = 8
EPSILON, SINGLE_EPSILON = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)


class Elimination(NamedTuple):
    kept: list[int]
    shares: Floats  # for every column
    factor: Floats  # Cholesky's, with columns of zeros for those not kept


def eliminate(gram: Floats, norms: Floats, least: float) -> Elimination:
    """Keep each column of which those kept before it leave more than the share `least`."""
    factor, kept, shares = np.zeros_like(gram), [], np.zeros(len(gram))
    for j in range(len(gram)):
        rest = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        shares[j] = rest[0] / norms[j] if norms[j] else 0.0
        if shares[j] > least:
            factor[j:, j] = rest / np.sqrt(rest[0])
            kept.append(j)
    return Elimination(kept, shares, factor)


def independent_columns(gram: Floats, norms: Floats) -> list[int]:
    """The columns that are no combination of those before them."""
    return eliminate(gram, norms, REPEATED).kept


class Screened(NamedTuple):
    linear: Linear  # the very one that was given, if no column needed its residual
    kept: list[int]


def screen(
    sample: Sample,
    linear: Linear,
    gram: Floats,
    measure: Callable[[Linear], Floats],
    doubtful: float = DOUBTFUL,
) -> Screened:
    """`gram` holds the columns' mean products, and `measure` makes a pass for those of others."""
    constant = sample.layout.intercept
    first = _eliminated(linear, gram, constant, doubtful)
    variables = [_variable(sample, owner) for owner in linear.owners]
    suspects = [j for j in sorted({*range(linear.size)} - {*first.kept}) if variables[j]]
    if not suspects:
        return Screened(linear, first.kept)
    products = _products(sample)
    for j in suspects:
        if variables[j] in products and products[variables[j]].is_blurred:
            raise _centre_it(linear.labels[j], products[variables[j]].root)
    hopeful = [
        j
        for j in suspects
        if gram[j, j] and (first.shares[j] > REPEATED or variables[j] in products)
    ]
    candidates = sorted(first.kept + hopeful)
    if not hopeful:
        return Screened(linear, first.kept)

    # The rounding error of each column: that of the stored values, before they were centred.
    rounding = EPSILON * (1 + np.abs(linear.offsets))
    weights, constants = np.eye(linear.size), np.zeros(linear.size)
    mixed, current = linear, gram
    for _ in range(ROUNDS):
        among = np.ix_(candidates, candidates)
        step = _eliminated(mixed.subset(candidates), current[among], constant, doubtful)
        unsettled = [k for k in range(len(candidates)) if k not in step.kept]
        if not unsettled:
            break
        kept = [candidates[k] for k in step.kept]
        for k in unsettled:
            # The factor's row holds L⁻¹ X′x, so the regression's slopes are L′⁻¹ times that.
            slopes = solve_triangular(
                step.factor[np.ix_(step.kept, step.kept)].T, step.factor[k, step.kept]
            )
            weights[:, candidates[k]] -= weights[:, kept] @ slopes
        redone = [candidates[k] for k in unsettled]
        constants[redone] = constant * linear.means @ weights[:, redone]
        current = measure(linear.mixed(weights, constants))
        sizes = np.ones(linear.size)
        for j in redone:
            if np.sqrt(current[j, j]) > CLEAR * rounding @ np.abs(weights[:, j]):
                sizes[j] = np.sqrt(current[j, j])
            else:
                candidates.remove(j)
        weights, constants, current = (
            weights / sizes,
            constants / sizes,
            current / np.outer(sizes, sizes),
        )
        mixed = linear.mixed(weights, constants)
    lost = [j for j in range(linear.size) if j not in candidates]
    weights[:, lost], constants[lost] = np.eye(linear.size)[:, lost], 0
    return Screened(
        linear if candidates == first.kept else linear.mixed(weights, constants), candidates
    )


def _eliminated(linear: Linear, gram: Floats, constant: bool, least: float) -> Elimination:
    centred = gram - np.outer(linear.means, linear.means) if constant else gram
    return eliminate(centred, np.diag(gram), least)


def _variable(sample: Sample, owner: str) -> str | None:
    """The numbers behind a column. A dummy has none, and is collinear exactly or not at all."""
    category = sample.layout.categories.get(owner)
    return owner if category is None else category.times


class _Product(NamedTuple):
    root: str  # the factor that is far from zero
    spread: float  # of the part that the factors do not explain
    is_blurred: bool  # whether rounding has wiped that part out


def _products(sample: Sample) -> dict[str, _Product]:
    """The variables that are the product of two others, of which one is far from zero."""
    layout = sample.layout
    used = layout.with_multipliers((*layout.controls, *layout.regressors, *layout.instruments))
    half = {n: np.ptp(sample.range(n)) / 2 for n in used if n not in layout.categories}
    size = {name: max(map(abs, sample.range(name))) for name in half}
    far = [name for name in half if 0 < FAR * half[name] < size[name]]
    if not far:
        return {}
    names = sorted((name for name in half if half[name]), key=size.__getitem__)
    parts = sample.reduce(lambda b: [np.array([b[n][:: len(b) // 32 + 1] for n in names])])
    values = np.hstack(parts[:: len(parts) // 8 + 1])
    found: dict[str, _Product] = {}
    for a, b in combinations_with_replacement(range(len(names)), 2):
        roots = [names[k] for k in (a, b) if names[k] in far]
        if not roots:
            continue
        product = values[a] * values[b]
        errors = np.abs(values - product).max(axis=1) / (np.abs(product).max() or 1)
        for k in np.flatnonzero(errors < 4 * SINGLE_EPSILON):
            if k in (a, b) or names[k] in found:
                continue
            spread = (
                np.prod([found[n].spread if n in found else half[n] for n in (names[a], names[b])])
                / 2
            )
            noise = CLEAR * EPSILON if errors[k] < 16 * EPSILON else 10 * SINGLE_EPSILON
            root = found[roots[0]].root if roots[0] in found else roots[0]
            found[names[k]] = _Product(root, spread, spread < 4 * noise * size[names[k]])
    return found


def _centre_it(label: str, root: str) -> FastIVError:
    return FastIVError(
        f"{label!r} cannot be told from the terms before it at the precision of its values, "
        f"because {root} is far from zero. Centre {root} first, or use poly({root}, degree)."
    )
