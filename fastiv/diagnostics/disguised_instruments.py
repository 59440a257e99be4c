"""Instruments that are another of the model's variables in disguise."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from .._errors import IdentificationError
from .._types import Floats, Later
from ..rows.blocks import Block, scattered
from ..rows.sample import Sample

PROBED_ROWS, FEWEST_LEVELS = 2000, 12  # of the subsample that the checks look at
MOST_PAIRS = 16  # of a regressor and an instrument
EXACT_FIT, CLOSE_FIT = 0.999, 0.8  # R² within levels
# A function of a sorted variable turns at most this often, and has this von Neumann ratio at most.
MOST_TURNS, FEWEST_VALUES, ROUGHEST = 12, 20, 0.3


def start_own_mean_check(sample: Sample) -> Later[tuple[str, ...]]:
    """Schedule a warning for a leave-out mean of x whose own groups have effects or dummies.

    In a group of m rows it is (Σx − x) / (m − 1). Without the sum, that is a multiple of x.
    """
    layout = sample.layout
    dummies = [name for name in layout.controls if name in layout.levels]
    factors = [*layout.absorbed, *(n for n in dummies if not layout.categories[n].times)]
    pairs = [
        p for p in product(layout.endogenous, layout.excluded) if layout.levels.keys().isdisjoint(p)
    ]
    if not factors or not 0 < len(pairs) <= MOST_PAIRS:
        return lambda: ()
    names = tuple({name for pair in pairs for name in pair})
    visits = (partial(_first_levels, name, _last_probed(sample, name), names) for name in factors)
    probes = dict(zip(factors, map(sample.reduce_later, visits), strict=True))

    def warnings() -> Iterator[str]:
        for factor, probe in probes.items():
            if not (parts := probe()):
                continue
            codes, counts, *columns = np.hstack(parts)
            rows = dict(zip(names, columns, strict=True))
            sizes = np.bincount(codes.astype(np.intp), counts)
            label = layout.absorbed_label(factor) if factor in layout.absorbed else factor
            for x, w in pairs:
                if _is_own_mean(codes.astype(np.intp), sizes, rows[x], rows[w]):
                    yield (
                        f"Within each level of {label}, {w} is a falling line in {x}, as a "
                        f"leave-out mean of {x} is. The effects of {label} take all else from it, "
                        "so the result is least squares, however large the F. Leave those effects "
                        "out, and keep those of the strata within which assignment is random."
                    )

    return lambda: tuple(warnings())


def _last_probed(sample: Sample, factor: str) -> float:
    """Return the highest code of the first few levels, which hold a few thousand rows or more."""
    low, high = sample.range(factor)
    return low + max((high - low + 1) * PROBED_ROWS / sample.nobs, FEWEST_LEVELS)


def _first_levels(factor: str, last: float, names: tuple[str, ...], block: Block) -> list[Floats]:
    """Return some rows' codes, how many rows each stands for, and their columns."""
    found = np.flatnonzero(block[factor] <= last)
    rows = found[scattered(len(found), 2 * PROBED_ROWS)]
    if not len(rows):
        return []
    counts = np.full(len(rows), len(found) / len(rows))
    return [np.array([block[factor][rows], counts, *(block[name][rows] for name in names)])]


def _is_own_mean(codes: np.ndarray, sizes: Floats, x: Floats, w: Floats) -> bool:
    """Return whether w is a leave-out mean of x within the levels that `codes` give.

    x is regressed on w within levels, with a slope for each. Levels of two rows share theirs. The
    mean may be of x's residuals on other effects. The fit is then not exact, and the slope of w on
    x must be near −1 / (m − 1), for a level of m rows.
    """
    rows = np.bincount(codes)
    x, w = (own - (np.bincount(codes, own) / np.maximum(rows, 1))[codes] for own in (x, w))
    groups = np.where(rows[codes] > 2, codes + 1, 0)
    xx, xw, ww = (np.bincount(groups, own) for own in (x * x, x * w, w * w))
    is_falling = (xw < 0) & (ww > 0)
    residual_df = np.sum(np.maximum(rows - 1, 0)) - np.count_nonzero(xx)
    if residual_df < FEWEST_VALUES or not is_falling.any():
        return False
    unexplained = 1 - np.sum(xw[is_falling] ** 2 / ww[is_falling]) / xx.sum()
    adjusted_r2 = 1 - unexplained * (1 + np.count_nonzero(xx) / residual_df)
    others = np.append(1, sizes - 1)[: len(xx)]
    ratio = np.median(-(xw * others)[is_falling] / xx[is_falling])
    has_leave_out_slope = rows.max() > 3 and 0.7 < ratio < 1.2
    return bool(adjusted_r2 > EXACT_FIT or (adjusted_r2 > CLOSE_FIT and has_leave_out_slope))


def function_of_regressor(sample: Sample, *, is_weak: bool) -> str | None:
    """Warn of a curve whose instruments are all functions of an exogenous regressor that bends.

    Only the limits of g's basis then identify the model. If the first stage `is_weak` too, the
    model is refused.
    """
    layout = sample.layout
    shared = (name for name in layout.regressors if name in layout.instruments)
    bending = [n for n in shared if n not in layout.form.linear and sample.few_values(n) is None]
    if not bending or not layout.excluded:
        return None
    names = [*bending, *layout.excluded]
    if (key := (_some_rows, *names)) not in sample.memo:
        sample.memo[key] = np.hstack(sample.reduce(partial(_some_rows, names)))
    columns = sample.memo[key]
    for name, z in zip(bending, columns, strict=False):
        if not all(_is_function(w, z) for w in columns[len(bending) :]):
            continue
        message = (
            f"The instrument {', '.join(layout.excluded)} is a function of {name}, in which g may "
            f"bend, so nothing {'' if is_weak else 'but the smoothing '}identifies the effect of "
            f"{', '.join(layout.endogenous)}. Take {name} out of the bracket and make it a "
            "control, in a form that cannot reproduce the instrument."
        )
        if is_weak:
            raise IdentificationError(message)
        return message
    return None


def _some_rows(names: list[str], block: Block) -> list[Floats]:
    rows = scattered(len(block), PROBED_ROWS)
    return [np.array([block[name][rows] for name in names])]


def _is_function(w: Floats, z: Floats) -> bool:
    """Return whether equal z have equal w, and w seldom turns as z rises.

    The first alone also holds for any two variables of the same clusters.
    """
    _, first, places = np.unique(z, return_index=True, return_inverse=True)
    values = w[first]
    if len(values) < FEWEST_VALUES or (values[places] != w).any():
        return False
    steps = np.diff(values)
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    is_smooth = np.mean(steps**2) <= ROUGHEST * values.var()
    return bool(is_smooth and turns <= min(MOST_TURNS, len(values) / 10))
