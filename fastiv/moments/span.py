"""Variables as linear combinations of a design's columns, so that regressions need no rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Floats
from ..bases.design import Design
from ..bases.linear_terms import Linear


@dataclass(frozen=True, eq=False)
class Span:
    """A linear model inside a larger design. A variable is a column of coefficients on it."""

    design: Design
    gram: Floats
    linear: Linear  # the constant, the bracket's regressors, then the controls
    regressors: Floats  # those of `linear`
    instruments: Floats  # the bracket's instruments, entering linearly
    outcome: Floats
    endogenous: np.ndarray  # a mask over the regressors

    def products(self, left: Floats, right: Floats) -> Floats:
        return left.T @ (self.gram @ right)

    @cached_property
    def exogenous(self) -> Floats:
        return self.regressors[:, ~self.endogenous]
