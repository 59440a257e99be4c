"""A kernel test's controls, the variables behind them, and whether it smooths over those."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal

from .._errors import FastIVError
from ..bases.linear_terms import INTERCEPT, Linear, linear_terms
from ..bases.sieve import Sieve, centred_outcome, check_rows
from ..inference.moves.recipes import columns_of, ingredients_of
from ..moments.controls import SMALLEST_CURVE, screened_controls
from ..moments.gram import accumulate
from ..rows.blocks import Layout
from ..rows.sample import Sample
from ..smoothing.bandwidths import Bandwidth

# By default the controls are nonparametric if they are no more than this, and leave this many rows
# to each cell of the discrete ones.
MOST_SMOOTHED, ROWS_PER_CELL = 2, 50
Controls = Literal["linear", "nonparametric"] | None


def checked_controls(sample: Sample) -> Linear:
    """Return the non-redundant controls, and refuse a bracket that the fixed effects absorb."""
    layout = sample.layout
    if not layout.absorbed:
        return screened_controls(sample)
    regressors, instruments = (
        (INTERCEPT + linear_terms(sample, names)).design
        for names in (layout.endogenous, layout.excluded)
    )
    controls = linear_terms(sample, layout.controls)
    check_rows(sample, controls.size + SMALLEST_CURVE)
    sieve = Sieve(regressors, instruments, controls, centred_outcome(sample))
    return accumulate(sample, sieve).sieve.controls


def control_variables(layout: Layout, controls: Sequence[str]) -> tuple[str, ...]:
    """Return the distinct variables that some controls are functions of.

    age and I(age**2) are one variable, and a, b and a:b are two. The terms of poly(age, 2) give the
    data's column age, which is not among the model's own.
    """
    names = layout.with_multipliers(tuple(controls))
    numeric = [name for name in names if _is_arithmetic(layout, name)]
    by_source = defaultdict(list)
    for name in numeric:
        by_source[columns_of(layout, name)].append(name)
    stand_ins = {
        name: next(iter(sources))
        for sources, terms in by_source.items()
        for name in terms
        if len(sources) == 1 and len(terms) > 1
    }
    singles = {column for sources in by_source if len(sources) == 1 for column in sources}
    made_of_singles = (
        terms for sources, terms in by_source.items() if len(sources) > 1 and sources <= singles
    )
    products = {name for terms in made_of_singles for name in terms}
    return tuple(dict.fromkeys(stand_ins.get(n, n) for n in names if n not in products))


def _is_arithmetic(layout: Layout, name: str) -> bool:
    """Return whether a term is computed from numbers in its own row."""
    expressions = [own.expression for own in ingredients_of(layout, name)]
    return name not in layout.categories and all(
        own.is_row_by_row and own.numeric_columns == set(own.columns) for own in expressions
    )


def smoothed_controls(
    names: tuple[str, ...], cells: float, rows: int, controls: Controls, bandwidth: Bandwidth
) -> tuple[str, ...]:
    """Return the variables that enter nonparametrically, which is all of them or none.

    `cells` is the number of cells that the discrete ones form.
    """
    has_bandwidth = isinstance(bandwidth, Mapping) and not set(names).isdisjoint(bandwidth)
    if controls == "linear":
        if has_bandwidth:
            raise FastIVError("Linear controls are not smoothed, so they take no bandwidth.")
        return ()
    are_few = len(names) <= MOST_SMOOTHED and cells <= max(rows / ROWS_PER_CELL, 1)
    return names if controls or has_bandwidth or are_few else ()
