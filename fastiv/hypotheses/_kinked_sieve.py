"""The sieve of `shape_test`, on which a monotone or convex g is a sum of steps or kinks."""

import numpy as np

from ..bases.axis import Axis
from ..bases.design import Design
from ..bases.families import Indicator
from ..bases.linear_terms import linear_terms
from ..bases.placing import place, spline_on
from ..bases.sieve import Sieve, centred_outcome, check_rows
from ..inference.series_posterior import rich_axes
from ..rows.sample import Sample

MOST_KINKS = 64


def kinked_sieve(sample: Sample) -> Sieve:
    """Return an additive sieve, with `smooth_iv`'s instrument functions.

    g is linear between knots so close that a step or a kink anywhere has nearly the moments of one
    at a knot.
    """
    layout, tails = sample.layout, rich_axes.tail_levels(sample.nobs)
    count = int(np.clip(2 * sample.nobs ** (1 / 3) / len(layout.regressors), 2, MOST_KINKS))
    kinks = np.concatenate([tails, np.arange(1, count) / count, 1 - tails])
    instrument_levels = rich_axes.instrument_levels(sample.sampling_units, len(layout.excluded))
    levels = dict.fromkeys(layout.regressors, kinks)
    levels |= dict.fromkeys(layout.excluded, instrument_levels)
    knots = rich_axes.find_knots(sample, levels)

    def axis(name: str) -> Axis:
        if name in layout.excluded:
            return rich_axes.instrument_axis(sample, name, rich_axes.QUADRATIC, knots.get(name))
        if name in knots:
            return spline_on(sample, name, 1, knots[name])
        return place(sample, name, Indicator())

    axes = {name: axis(name) for name in levels}
    instrument_axes = [axes[name] for name in layout.instruments]
    sieve = Sieve(
        regressors=Design.of(*((axes[name],) for name in layout.regressors)),
        instruments=Design.of(*rich_axes.instrument_terms(instrument_axes, layout.regressors)),
        controls=linear_terms(sample, layout.controls),
        outcome=centred_outcome(sample),
    )
    columns = max(sieve.all_instruments.size, sieve.all_regressors.size)
    check_rows(sample, columns, "Use fewer variables.")
    return sieve
