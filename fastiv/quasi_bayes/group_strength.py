"""The first stage within each group that has a curve of its own.

The pooled first stage can be strong where a small group's is nil. That group's own instrument
functions then fit noise, and draw its slope to that of least squares.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..bases.axis import Axis
from ..bases.design import Design
from ..bases.families import Indicator
from . import specification as spec
from .cross_products import CrossProducts
from .factors import has_no_shape
from .terms import Term


class GroupStrength(NamedTuple):
    """The first stages of one endogenous regressor in the groups that an exogenous one makes."""

    regressor: str
    group: Axis
    shares: Floats  # of the rows, by group
    walds: Floats  # group × degree: the Wald statistic on the group's own rows
    counts: Floats  # for each degree, the excluded functions that fall to one group

    @property
    def first_stage_f(self) -> Floats:
        """Each group's classical F, at the best of the first three degrees."""
        return (self.walds / self.counts)[:, :3].max(axis=1)

    @property
    def limit(self) -> Floats:
        """For each degree, the most functions that all the groups together may have.

        Each group is held to the pooled rule. The covariance allows for the many-instrument bias as
        if the functions were spread evenly over the rows, so a small group is held to fewer.
        """
        groups = len(self.shares)
        own = spec.FUNCTIONS_PER_MU * np.sqrt(np.maximum(self.walds - self.counts, 0))
        allowed_for = np.minimum(groups * self.shares, 1)
        return groups * np.min(own * allowed_for[:, None], axis=0)


def group_strengths(
    products: CrossProducts,
    terms: Sequence[Term],
    wald: Callable[[Floats], Floats],
    counts: Indices,
) -> Iterator[GroupStrength]:
    """Measure the strength in each term that is an endogenous curve × a few exogenous groups.

    `wald` gives a target's Wald statistic on all the rows, for each of the `counts` of functions.
    """
    design, endogenous = products.regressors, products.endogenous
    for term in (term for term in terms if len(term.axes) == 2):
        curve, group = sorted(term.axes, key=has_no_shape)
        is_curve = curve.name in endogenous and not has_no_shape(curve)
        if not (is_curve and group.name not in endogenous and _makes_few_groups(design, group)):
            continue
        shares = products.term_means @ design.lift(group.name, np.eye(group.size))
        in_group = (partial(_line_in_group, curve.name, k) for k in range(group.size))
        targets = (design.product(term.columns, own)[:, None] for own in in_group)
        walds = shares[:, None] * np.array(list(map(wald, targets)))
        yield GroupStrength(curve.name, group, shares, walds, np.maximum(counts / group.size, 1))


def _makes_few_groups(design: Design, axis: Axis) -> bool:
    """Return whether a variable is a small category or binary, and not a line in a number."""
    own = design.axis(axis.name)
    is_discrete = isinstance(own.family, Indicator) and has_no_shape(own)
    return is_discrete and own.size <= spec.MOST_FREE_SLOPES


def _line_in_group(regressor: str, group: int, axis: Axis) -> Floats:
    """Return one factor of the regressor's rank × the group's indicator."""
    return axis.places if axis.name == regressor else np.eye(axis.size)[group]
