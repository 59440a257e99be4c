"""Curves at several quantiles, rearranged so that they do not cross."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._errors import FastIVError
from .._types import Floats
from ..bases.evaluation import Columns
from ..rows.blocks import Block
from . import plots
from .comparisons import Comparison
from .curve import CurveResult
from .curve_plots import POINTS, averaged_over
from .function import FunctionResult
from .headline import AVERAGING_NOTE, with_intervals
from .parameters import ParameterResult
from .report import Facts, Result
from .series_curves import PosteriorCurve

MOST_SHOWN = 7  # quantiles in a summary

FAN = {"color": "C0", "alpha": 0.12, "linewidth": 0}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileCurve(PosteriorCurve):
    """The curve at one quantile.

    Attributes
    ----------
    quantile : float
        The quantile, between 0 and 1.
    converged : bool
        Whether the Gauss–Newton iteration converged.
    penalty : float or None
        The weight of the roughness penalty, or None under the prior.
    bandwidth : float
        The bandwidth with which the indicator of y ≤ g(x) was smoothed.
    iterations : int
        The number of Gauss–Newton steps.
    """

    quantile: float
    converged: bool
    penalty: float | None
    bandwidth: float
    iterations: int
    # The curves as fitted at all the quantiles. At each point, this one is the `_rank`-th lowest.
    _family: tuple[CurveResult, ...] = ()
    _rank: int = 0
    _kind: ClassVar[str] = "quantile"

    @property
    def _level(self) -> float:
        """The curve's key in a result with several curves."""
        return self.quantile

    def _statistics(self) -> dict[str, Any]:
        levels = {"Quantile": None, "Hazard": None, self._kind.title(): f"{self._level:.3g}"}
        return {**super()._statistics(), **levels}

    def _own_facts(self) -> Facts:
        progress = "converged" if self.converged else "not converged"
        return (
            (self._kind.title(), f"{self._level:.3g}"),
            ("Bandwidth", f"{self.bandwidth:.3g}" if self.bandwidth else ""),
            ("Steps", f"{self.iterations}, {progress}"),
            *super()._own_facts(),
        )

    def _values(self, columns: Columns, deriv: int, wrt: str) -> Floats:
        if not self._family:
            return super()._values(columns, deriv, wrt)
        values = np.array([curve._values(columns, 0, "") for curve in self._family])
        source = np.argsort(values, axis=0, kind="stable")[self._rank]
        if deriv:
            values = np.array([curve._values(columns, deriv, wrt) for curve in self._family])
        return values[source, np.arange(len(source))]

    def _band(
        self,
        columns: Columns,
        deriv: int,
        wrt: str,
        comparison: Comparison = Comparison(),
        **rest: Any,
    ) -> dict[str, Floats]:
        """Return this quantile's own band, shifted to lie around the rearranged curve."""
        band = super()._band(columns, deriv, wrt, comparison, **rest)
        rearranged = (
            sign * self._values(own, deriv, wrt) for sign, own in comparison.signed(columns)
        )
        shift = sum(rearranged) - band["estimate"]
        return {key: values + shift * (key != "std_error") for key, values in band.items()}

    def _fitted(self, block: Block) -> Floats:
        if not self._family:
            return super()._fitted(block)
        self._domain.warn_outside(block.columns)
        fitted = [c._values(block.columns, 0, "") + c._linear_part(block) for c in self._family]
        return np.sort(fitted, axis=0)[self._rank]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileResult(Result, Mapping[float, QuantileCurve]):
    """A mapping from each quantile, in increasing order, to its curve.

    The curves' values are sorted at each point (rearranged), so that they do not cross.

    Attributes
    ----------
    nobs : int
        The number of rows used in the fit.
    """

    _curves: tuple[QuantileCurve, ...]
    _kind: ClassVar[str] = "quantile"

    @classmethod
    def of(cls, curves: Sequence[QuantileCurve]) -> Self:
        """Collect curves at increasing quantiles, and rearrange them. For internal use."""
        family = tuple(curves)
        notes = tuple(dict.fromkeys(note for curve in curves for note in curve._about.notes))
        return cls(
            nobs=curves[0].nobs,
            _about=replace(curves[0]._about, notes=notes),
            _curves=tuple(replace(c, _family=family, _rank=k) for k, c in enumerate(curves)),
        )

    def _own_facts(self) -> Facts:
        return ((f"{self._kind.title()}s", ", ".join(f"{level:.3g}" for level in self)),)

    def __getitem__(self, quantile: float) -> QuantileCurve:
        for curve in self._curves:
            if isinstance(quantile, float | int) and abs(curve._level - quantile) < 1e-12:
                return curve
        raise KeyError(quantile)

    def __iter__(self) -> Iterator[float]:
        return (curve._level for curve in self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    @property
    def converged(self) -> bool:
        """Whether the fit converged at every quantile."""
        return all(curve.converged for curve in self._curves)

    def curve(self, points: Any, deriv: int = 0, wrt: str | int | None = None) -> Floats:
        """Evaluate the curves, with a row for each point and a column for each quantile.

        Parameters
        ----------
        points, deriv, wrt
            As for one curve's `curve`.
        """
        return np.column_stack([curve.curve(points, deriv, wrt) for curve in self._curves])

    def predict(self, data: Any) -> Floats:
        """Predict each quantile (in columns) for each row of `data`.

        Parameters
        ----------
        data : frame or Arrays
            The regressors and controls.
        """
        return np.column_stack([curve.predict(data) for curve in self._curves])

    def band(self, points: Any = None, **options: Any) -> pd.DataFrame:
        """Return each curve's confidence band, stacked, with a column for its quantile or hazard.

        Parameters
        ----------
        points, **options
            As for one curve's `band`. A uniform band holds over the points, for each curve alone.
        """
        bands = {q: curve.band(points, **options) for q, curve in self.items()}
        return (
            pd.concat(bands, names=[self._kind])
            .reset_index(0, allow_duplicates=True)
            .reset_index(drop=True)
        )

    def _lead(self) -> list[str | pd.DataFrame]:
        """Return each quantile's curve, at a few values of each regressor."""
        tables: dict[str, dict[str, pd.Series]] = {}
        for curve in self._curves[:: len(self) // MOST_SHOWN + 1]:
            for variable, table in curve._headlines():
                own = tables.setdefault(variable.name, {})
                own[f"{self._kind} {curve._level:.3g}"] = table["g", "estimate"]
        frames = [pd.DataFrame(own).reset_index(allow_duplicates=True) for own in tables.values()]
        has_several = len(self._curves[0]._domain.variables) > 1
        return [AVERAGING_NOTE, *frames] if has_several else [*frames]

    def _table(self) -> pd.DataFrame | None:
        tables = {q: curve.tidy() for q, curve in self.items() if len(curve.params)}
        return pd.concat(tables, names=[self._kind, "control"]) if tables else None

    def plot(self, ax: Any = None, *, wrt: str | int | None = None, **others: Any) -> Any:
        """Draw the curves as a fan, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.
        wrt : str or int, optional
            The regressor to draw along, by default the first. The others are averaged over.
        **others
            Refused. For any other option of `plot`, draw one curve, such as ``fit[0.5]``.
        """
        if others:
            first = f"fit[{next(iter(self)):g}]"
            raise FastIVError(f"A fan takes no {', '.join(others)}. Plot one curve, as {first}.")
        (ax,) = plots.panels(ax)
        domain = self._curves[0]._domain
        variable = domain.variable(wrt or 0)
        points = variable.line(POINTS, central=True)
        values = [curve._values({variable.name: points}, 0, "") for curve in self._curves]
        for q, line in reversed(list(zip(self, values, strict=True))):
            plots.draw_curve(ax, variable, points, line, None, [f"{self._kind} {q:.3g}"])
        for k in range(len(values) // 2 if variable.values is None else 0):
            label = None if k else "between quantiles"
            ax.fill_between(points, values[k], values[-1 - k], label=label, **FAN)
        rest = [name for name in domain.names if name != variable.name]
        plots.finish(ax, variable, points, averaged_over(self._about.outcome, rest))
        return ax


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LogHazard(FunctionResult, ParameterResult):
    """The log hazard, as a function of the regressors and of time, in which it moves in steps.

    Time has the outcome's name. A regressor that a call leaves out is held at its centre. The
    parameters are the controls' log hazard ratios.

    Attributes
    ----------
    nobs : int
        The number of rows used in the fit.
    """

    def _lead(self) -> list[str | pd.DataFrame]:
        """Time comes last, and its steps have no slope."""
        *of_regressors, of_time = (table for _, table in self._headlines())
        tables = [*of_regressors, of_time.drop(columns="slope", level=0)]
        return [with_intervals(table) for table in tables]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DurationCurve(QuantileCurve):
    """The time at which the integrated hazard reaches a level.

    Attributes
    ----------
    hazard : float
        The level of the integrated hazard.
    quantile : float
        The quantile of the time to the first event that this is: 1 − exp(−hazard).
    converged : bool
        Whether the Gauss–Newton iteration converged.
    log_hazard : LogHazard or None
        The log hazard itself, from a fit to start–stop rows.
    """

    hazard: float
    log_hazard: LogHazard | None = None
    _kind: ClassVar[str] = "hazard"

    @classmethod
    def at(cls, hazard: float, curve: QuantileCurve) -> "DurationCurve":
        """Relabel a quantile's curve by its level of the integrated hazard. For internal use."""
        own = {field.name: getattr(curve, field.name) for field in fields(curve)}
        # Lines through censored or repeated times would estimate something else.
        own |= {"quantile": float(-np.expm1(-hazard)), "_lines": None}
        return cls(**own, hazard=hazard)

    @property
    def _level(self) -> float:
        return self.hazard


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DurationResult(QuantileResult):
    """A mapping from each level of the integrated hazard, in increasing order, to its curve."""

    _kind: ClassVar[str] = "hazard"
