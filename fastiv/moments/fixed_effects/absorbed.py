"""Detect and report the variables that are collinear with the fixed effects."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..._errors import FastIVError, IdentificationError, warn
from ..._types import Floats
from ...bases.design import Column, Design
from ...rows.sample import Sample

NOTHING_LEFT = 1e-11  # of a variable's variance
ROUNDING = 1e-14  # of its mean square


def absorbed_columns(partialled: Floats, raw: Floats, means: Floats) -> Any:
    """Mark the columns that vary, but are constant once the fixed effects are partialled out.

    `partialled` and `raw` are the Gram matrices after and before that.
    """
    squares = np.diag(raw)
    varied_before = squares - means**2 > 1e-12 * squares
    is_constant_after = np.diag(partialled) - means**2 <= 1e-12 * means**2 + 1e-17 * squares
    return varied_before & is_constant_after


def describe_effects(sample: Sample) -> str:
    layout = sample.layout
    return "the effects of " + " and ".join(map(layout.absorbed_label, layout.absorbed))


class AbsorbedOutcome(FastIVError):
    """The fixed effects leave nothing of an outcome."""


def absorbed_outcome(sample: Sample, name: str) -> AbsorbedOutcome:
    return AbsorbedOutcome(
        f"The outcome {name!r} is absorbed by {describe_effects(sample)}: it does not vary apart "
        "from them, so there is nothing to explain."
    )


def listed(labels: list[str]) -> str:
    """Return the first eight labels, quoted, and the number of any others."""
    more = f" and {len(labels) - 8:,} more" if labels[8:] else ""
    return ", ".join(map(repr, labels[:8])) + more


def variable_functions(design: Design, name: str | None) -> Floats:
    """Return the variable `name`, or else all its dummies, as combinations of the design's columns
    (columns × functions)."""
    first = 0
    for term, size in zip(design.terms, design.term_sizes, strict=True):
        columns = np.flatnonzero((design.keep >= first) & (design.keep < first + size))
        first += size
        if isinstance(term, Column):
            is_match = term.name == name or bool(term.blend and name in term.blend.design.variables)
            if is_match and len(columns):
                return np.eye(design.size)[:, columns]
        elif any(axis.name == name for axis in term) and len(columns):
            assert name is not None
            axis = design.axis(name)
            if axis.size > 1 and (axis.values is None or len(term) > 1):
                along = axis.line[:, None] if axis.values is None else np.eye(axis.size)
                return design.lift(name, along)
            return np.eye(design.size)[:, columns]
    return np.zeros((design.size, 0))


def _is_absorbed(functions: Floats, partialled: Floats, raw: Floats, means: Floats) -> bool:
    """Return whether the fixed effects leave no variance in any of these functions (columns)."""
    level = (means @ functions) ** 2
    after, before = (np.sum(functions * (gram @ functions), axis=0) for gram in (partialled, raw))
    cancelled = ROUNDING * (np.sqrt(np.diag(partialled)) @ np.abs(functions)) ** 2
    least = cancelled if functions.any(axis=1).sum() == 1 else NOTHING_LEFT * before + cancelled
    return bool(functions.size and (after - level <= least).all())


def check_bracket(
    sample: Sample,
    sides: tuple[Design, Design],
    partialled: Floats,
    raw: Floats,
    means: Floats,
    exempt: Collection[str],
) -> None:
    """Refuse absorbed regressors that are not `exempt`, and instruments if all are absorbed.

    `sides` holds the designs of the instruments and the regressors, whose columns come first, in
    that order, in the Gram matrices and the means.
    """
    layout, effects = sample.layout, describe_effects(sample)
    lost, first = [], 0
    needed = tuple(name for name in layout.regressors if name not in exempt)
    for design, names in zip(sides, (layout.excluded, needed), strict=True):
        columns = slice(first, first + design.size)
        moments = partialled[columns, columns], raw[columns, columns], means[columns]
        lost.append(
            [name for name in names if _is_absorbed(variable_functions(design, name), *moments)]
        )
        first = columns.stop
    instruments, regressors = lost
    if regressors:
        whole = " For a curve in a product of columns, write I(a * b)."
        raise IdentificationError(
            f"The regressor {listed(regressors)} is absorbed by {effects}: it does not vary apart "
            "from them. Absorb fewer factors, or coarser ones."
            + (whole if layout.form.products else "")
        )
    if instruments and len(instruments) == len(layout.excluded):
        raise IdentificationError(
            f"The instrument {listed(instruments)} is absorbed by {effects}: it does not vary "
            "apart from them. Absorb fewer factors, or use another instrument."
        )
    if instruments:
        warn(f"The instrument {listed(instruments)} is absorbed by {effects}, and adds nothing.")
