"""The values of a panel's time column, as counts of equally long periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FastIVError
from .._types import Indices
from .columns import EXACT

OFF_GRID = 0.05  # of a period: how far a stored fraction such as 2001.083 may lie from its month
ISO_DATE, QUARTER = r"\d{4}-\d\d(-\d\d([T ].+)?)?", r"\d{4}-?[qQ][1-4]"
STATA_MONTH = r"\d{4}[mM]\d\d?"
DURATIONS = {"weeks": "7D", "days": "1D", "hours": "1h", "minutes": "1min", "seconds": "1s"}


@dataclass(frozen=True)
class Calendar:
    """The map from times to period numbers: (ticks − `origin`) / `step`."""

    ticks: str  # what is counted: "number", "month", "clock", "instant", or a pandas period type
    origin: Any
    step: Any

    @classmethod
    def of(cls, name: str, values: pd.Index) -> "Calendar":
        """Find the longest period on whose grid all the distinct `values` lie."""
        times = _as_times(name, values).unique().sort_values()
        kind = _kind_of_ticks(times)
        ticks = _ticks(times, kind)
        if isinstance(times, pd.PeriodIndex):
            return cls(kind, ticks[0], times.freq.n)
        return cls(kind, ticks[0], _common_step(ticks))

    def periods(self, name: str, values: pd.Index) -> Indices:
        times = _as_times(name, values)
        if _family(_kind_of_ticks(times)) != _family(self.ticks):
            raise FastIVError(f"{name!r} holds another kind of time than it did in the fit.")
        elapsed = _ticks(times, self.ticks) - self.origin
        periods = np.round(elapsed / self.step)
        if np.abs(periods).max() >= EXACT or np.abs(elapsed / self.step - periods).max() > OFF_GRID:
            raise FastIVError(
                f"The values of {name!r} are not whole periods apart. {number_them(name)}"
            )
        return periods.astype(np.intp)

    @property
    def is_dated(self) -> bool:
        return _family(self.ticks) == "date"

    def describe_step(self) -> str:
        if self.ticks == "number":
            return f"{self.step:.4g}"
        if self.ticks.startswith("period"):
            return self.ticks
        sizes = {"years": 12, "quarters": 3, "months": 1}
        if self.ticks != "month":
            microseconds = (
                pd.Timedelta(text) // pd.Timedelta("1us") for text in DURATIONS.values()
            )
            sizes = dict(zip(DURATIONS, microseconds, strict=True)) | {"microseconds": 1}
        unit = next(unit for unit, size in sizes.items() if self.step % size == 0)
        count = self.step // sizes[unit]
        return f"{count:,} {unit[:-1] if count == 1 else unit}"


def number_them(name: str) -> str:
    """Return the advice to replace a time column by consecutive period numbers."""
    return (
        "If the values that occur are consecutive periods, number them first: "
        f"data[{name!r}] = data[{name!r}].rank(method='dense')."
    )


def _as_times(name: str, values: pd.Index) -> pd.Index:
    """Return the values as numbers, timestamps, durations or pandas periods."""
    if values.dtype == object:
        values = pd.Index(values.tolist())
    if values.inferred_type == "string":
        values = _parsed(values)
    elif values.inferred_type in ("date", "datetime"):
        values = pd.to_datetime(values, utc=values.inferred_type == "datetime")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise FastIVError(f"{name!r} holds an infinite value; drop it or mark it as missing.")
    if isinstance(values, pd.PeriodIndex) or values.dtype.kind in "biufmM":
        return values
    raise FastIVError(
        f"A panel's time must hold numbers, dates or periods, but {name!r} holds {values[0]!r}. "
        "Convert it with pandas.to_datetime, or number the periods."
    )


def _parsed(texts: pd.Index) -> pd.Index:
    """Read text as times if it has only one reading, as 2001-03-31 and 2001Q1 do."""
    try:
        if texts.str.fullmatch(ISO_DATE).all():
            return pd.to_datetime(texts, format="ISO8601")
        if texts.str.fullmatch(QUARTER).all():
            return pd.PeriodIndex(texts.str.upper(), freq="Q").to_timestamp()
        if texts.str.fullmatch(STATA_MONTH).all():
            return pd.to_datetime(texts.str.lower(), format="%Ym%m")
        return pd.Index(pd.to_numeric(texts))
    except ValueError:
        return texts


def _family(ticks: str) -> str:
    return "date" if ticks in ("month", "clock", "instant") else ticks


def _kind_of_ticks(times: pd.Index) -> str:
    if isinstance(times, pd.PeriodIndex):
        return str(times.dtype)
    if not isinstance(times, pd.DatetimeIndex):
        return "duration" if times.dtype.kind == "m" else "number"
    local = times.tz_localize(None).sort_values()
    if (local - local.normalize()).nunique() > 1:
        return "instant"
    days = np.diff(_ticks(local, "clock"))
    has_fixed_day = local.day.nunique() == 1 or local.is_month_end.all()
    is_regular = not len(days) or not (days % max(days.min(), 1)).any()
    is_one_a_month = np.diff(_ticks(local, "month")).all()
    return "month" if has_fixed_day or (is_one_a_month and not is_regular) else "clock"


def _ticks(times: Any, kind: str) -> np.ndarray:
    """Return the times as counts of months, microseconds or periods.

    The kind "clock" counts local time, in which a change to daylight saving shortens no day.
    """
    if kind == "number":
        numbers = times.to_numpy()
        is_whole = numbers.dtype.kind != "f" or not ((numbers % 1).any() or numbers.max() > EXACT)
        return numbers.astype(np.int64 if is_whole else float)
    if kind == "month":
        return (12 * times.year + times.month).to_numpy(np.int64)
    if kind.startswith("period"):
        return times.asi8
    return (times.tz_localize(None) if kind == "clock" else times).as_unit("us").asi8


def _common_step(ticks: np.ndarray) -> Any:
    """Return the greatest common divisor of the gaps between sorted ticks."""
    gaps = np.diff(ticks)
    if not len(gaps):
        return 1
    if ticks.dtype.kind == "i":
        return int(np.gcd.reduce(gaps))
    return float(gaps.sum() / np.round(gaps / gaps.min()).sum())
