"""Effects over any rows: of a policy that moves the propensity, or of the treatment by group."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._checks import finite, numbers
from ...._errors import FastIVError, unknown_name
from ...._types import Data, Floats
from ....inference.moves.changes import read_change
from ....inference.moves.differences import Difference
from ....inference.moves.recipes import Recipes, columns_of
from ....rows.blocks import Block, Layout
from ....rows.passes import Step
from ._propensity import DENSITY, PROPENSITY
from ._scenarios import EVERYONE, THE_TREATED, THE_UNTREATED, Effects, Scenario

KEY = "propensity"
NUDGE = 1e-6  # of the propensity, for the derivative of a user's function


class Policy(NamedTuple):
    effect: Effects
    label: str
    move: Difference | None = None  # if it changes the data's columns

    @property
    def is_change(self) -> bool:
        """Whether it is a policy, and not one of the standard effects."""
        return self.effect not in (EVERYONE, THE_TREATED, THE_UNTREATED)


def read_policy(change: Any, layout: Layout, table: Data, predict: Step) -> Policy:
    """Read a change in the instruments, or in the propensity, which `predict` adds to a block."""
    if not isinstance(change, Mapping) or not change:
        raise FastIVError(
            "change must map an instrument, or 'propensity', to how it changes, as in {'w': 1} or "
            "{'propensity': 0.05}."
        )
    instruments = {column for name in layout.excluded for column in columns_of(layout, name)}
    if list(change) == [KEY] and KEY not in instruments:
        return _of_propensity(change[KEY])
    recipes = Recipes(replace(layout, regressors=layout.excluded, controls=()))
    others = (*layout.regressors, *layout.with_multipliers(layout.controls))
    refused = {column for name in others for column in columns_of(layout, name)}
    refused = refused.union(*layout.absorbed.values(), *layout.instrument_factors.values())
    for name in change:
        if name in refused or (name == KEY and KEY not in instruments):
            raise FastIVError(
                f"A policy cannot change {name!r} here. It changes either excluded instruments "
                "other than judges, or only the chance of treatment, as in "
                "{'propensity': 0.05}."
            )
        if isinstance(name, str) and name not in instruments and "(" not in name:
            raise unknown_name(name, [*sorted(instruments), KEY], "instrument")
    move, label = read_change(recipes, change, table)
    return Policy(Effects.of_change(partial(_moved_instruments, move, predict)), label, move)


def _moved_instruments(move: Difference, predict: Step, block: Block) -> list[Scenario]:
    return [Scenario.fitted(predict(own.block)) for own in move.evaluations(block)]


def _of_propensity(how: Any) -> Policy:
    """Read a change in the propensity itself: a function, a shift, or a pair (from, to)."""
    if callable(how):
        effect = Effects.of_change(partial(_moved_propensity, how))
        return Policy(effect, "the change in the propensity")
    if isinstance(how, Real):
        shift = finite("The change in the propensity", how)
        label = f"the propensity {'+' if shift >= 0 else '-'} {abs(shift):g}"
        effect = Effects.of_change(partial(_moved_propensity, partial(_shifted, shift)))
        return Policy(effect, label)
    is_pair = isinstance(how, list | tuple) and len(how) == 2
    if not (is_pair and all(isinstance(p, Real) and 0 <= float(p) <= 1 for p in how)):
        raise FastIVError(
            "The change in the propensity must be a number to add, a pair (from, to) between 0 and "
            "1, or a function of a frame with that one column."
        )
    start, end = map(float, how)
    return Policy(
        Effects.of_change(partial(_between, start, end)),
        f"the propensity from {start:g} to {end:g}",
    )


def _between(start: float, end: float, block: Block) -> list[Scenario]:
    return [Scenario(end), Scenario(start)]


def _shifted(shift: float, frame: pd.DataFrame) -> Any:
    return frame[KEY] + shift


def _moved_propensity(function: Any, block: Block) -> list[Scenario]:
    p = block[PROPENSITY]
    nudges = np.where(p < 0.5, NUDGE, -NUDGE)
    after, nudged = (_applied(function, own) for own in (p, p + nudges))
    slopes = (nudged - after) / nudges
    return [Scenario(after, slopes * block[DENSITY], block), Scenario.fitted(block)]


def _applied(function: Any, p: Floats) -> Floats:
    try:
        values = np.broadcast_to(function(pd.DataFrame({KEY: p})), p.shape)
    except Exception as error:  # it can be any Python
        raise FastIVError(
            "The function that changes the propensity must take a frame with that one column, and "
            f"return a number for each row. It failed: {error!r}"
        ) from error
    return np.clip(numbers("The new propensities", values), 0, 1)
