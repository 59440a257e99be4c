"""The differences that a band can show: from a reference point, and between two groups."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import FastIVError, IdentificationError, warn
from .._matrices import row_count
from .._types import Floats
from ..bases.evaluation import Columns
from .domain import Domain
from .variable import Variable

Signed = list[tuple[float, Columns]]  # a sum of the curve at some points, each with a sign


class Between(NamedTuple):
    """Two values of one regressor: the curve at `end` is compared with that at `start`."""

    variable: Variable
    start: float
    end: float

    def describe(self) -> str:
        return f"{self.variable.describe(self.end)} less {self.variable.describe(self.start)}"


class Comparison(NamedTuple):
    """What is subtracted from the curve. By default, nothing."""

    reference: Columns | None = None
    between: Between | None = None
    is_centred: bool = False  # whether the difference's own mean is subtracted from it

    @classmethod
    def read(cls, domain: Domain, reference: Any, between: Any, deriv: int) -> "Comparison":
        if reference is not None and deriv:
            raise FastIVError("A derivative does not depend on a reference; give one or the other.")
        ends = None if between is None else _read_between(domain, between)
        rest = cls(between=ends).remaining(domain)
        point = None if reference is None else rest.point("reference", reference)
        is_centred = bool(ends and ends.variable.is_trait and point is None and not deriv)
        if ends and is_centred:
            warn(
                f"The effect of {ends.variable.name} itself is absorbed, so the difference between "
                "its curves is known only up to a constant, and is shown with a mean of zero. Give "
                "reference= or deriv=1 to compare their shapes."
            )
        return cls(point, ends, is_centred)

    def remaining(self, domain: Domain) -> Domain:
        """Return the variables along which the comparison is shown."""
        if self.between is None:
            return domain
        return domain.only([name for name in domain.names if name != self.between.variable.name])

    def signed(self, columns: Columns) -> Signed:
        """Expand the comparison at some points.

        A variable that only the points or only the reference has takes that value in both.
        """
        terms: Signed = [(1.0, columns)]
        if self.reference is not None:
            count = row_count(columns)
            held = {name: np.repeat(own, count) for name, own in self.reference.items()}
            terms = [(1.0, {**held, **columns}), (-1.0, {**columns, **held})]
        if self.between is None:
            return terms
        variable, start, end = self.between
        if self.is_centred:
            terms.append((-1.0, {}))  # the mean over all the other variables
        return [
            (sign * own, {**points, variable.name: np.full(row_count(points) if points else 1, at)})
            for sign, points in terms
            for own, at in ((1.0, end), (-1.0, start))
        ]

    def warn_of_levels(self, domain: Domain, columns: Columns) -> None:
        """Warn if the curve itself is asked for at several values of a trait."""
        traits = (v.name for v in domain.variables if v.is_trait and v.name in columns)
        for name in (own for own in traits if self.reference is None and np.ptp(columns[own])):
            warn(
                f"The effect of {name} itself is absorbed, so the curves at its values differ by "
                "constants that are not known. Compare their slopes, or give between and reference."
            )

    def check_identified(self, domain: Domain, columns: Columns) -> None:
        """Refuse a difference from the reference that includes a trait's own effect."""
        reference = self.reference or {}
        for v in domain.variables:
            is_in_both = v.is_trait and v.name in reference and v.name in columns
            if is_in_both and (columns[v.name] != reference[v.name]).any():
                raise IdentificationError(
                    f"The effect of {v.name} itself is absorbed, so only points with the same "
                    f"{v.name} can be compared. Give the reference as a dict without it."
                )


def _read_between(domain: Domain, between: Any) -> Between:
    if len(domain.variables) < 2:
        raise FastIVError(
            "between needs a second regressor in the bracket, as in 'y ~ [x + g ~ w + g]'. For two "
            "values of the only one, use contrast."
        )
    if not (
        isinstance(between, Mapping) and len(between) == 1 and np.shape(*between.values()) == (2,)
    ):
        raise FastIVError("between must name one regressor and two of its values: {'g': (a, b)}.")
    ((name, pair),) = between.items()
    variable = domain.variable(name)
    values: Floats = variable.read(np.array(pair, dtype=object))
    domain.warn_outside({variable.name: values})
    return Between(variable, *values)
