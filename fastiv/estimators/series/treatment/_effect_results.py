"""The results for weighted means of the curve, with the shares moved and outside the support."""

from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from ...._types import Floats
from ....results.effects import FunctionalResult
from ....results.group_effects import GroupEffects
from ....results.parameters import ParameterResult
from ....results.report import Facts
from ....sources.groupings import Grouping


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreatmentEffects(ParameterResult):
    """The ATE, ATT, ATU and LATE, as the four entries of `params`.

    Attributes
    ----------
    outside_support : Series
        The share of each effect's weight on the curve that lies outside the propensity's support.
    """

    outside_support: pd.Series

    def _table(self) -> pd.DataFrame:
        return self.tidy().join(self.outside_support)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MovedEffect(FunctionalResult):
    """The mean effect of the treatment on those whom a comparison moves into it.

    Attributes
    ----------
    share_moved : float or None
        The change in the share treated. Times the estimate, it is the change in the mean outcome.
    outside_support : float or None
        The share of the effect's weight on the curve that lies outside the propensity's support.
        Both are None for a sum or a multiple of estimates.
    """

    share_moved: float | None = None
    outside_support: float | None = None

    def _own_facts(self) -> Facts:
        if self.share_moved is None:
            return ()
        return (
            ("Share moved", f"{self.share_moved:.3g} of the rows"),
            ("Outside the support", f"{self.outside_support:.0%} of the effect's weight"),
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MovedGroupEffects(GroupEffects):
    """A `MovedEffect` for each group.

    Attributes
    ----------
    share_moved : Series or None
        The change in the share treated, in each group.
    outside_support : Series or None
        The share of each effect's weight on the curve that lies outside the propensity's support.
    """

    share_moved: pd.Series | None = None
    outside_support: pd.Series | None = None

    def _table(self) -> pd.DataFrame:
        shares = (own for own in (self.share_moved, self.outside_support) if own is not None)
        return super()._table().assign(**{str(own.name): own.to_numpy() for own in shares})


def with_shares(
    result: FunctionalResult | GroupEffects,
    grouping: Grouping | None,
    moved: Floats,
    outside: Floats,
) -> MovedEffect | MovedGroupEffects:
    """Add the two shares, of which there is one for each of the grouping's codes."""
    own: dict[str, Any] = {field.name: getattr(result, field.name) for field in fields(result)}
    shares = {"share_moved": moved, "outside_support": outside}
    if grouping is None:
        own |= {name: float(values[0]) for name, values in shares.items()}
        return MovedEffect(**own)
    index, every = own["counts"].index, grouping.in_order()
    codes = every.to_numpy()[every.index.get_indexer(index)]
    own |= {name: pd.Series(values[codes], index, name=name) for name, values in shares.items()}
    return MovedGroupEffects(**own)
