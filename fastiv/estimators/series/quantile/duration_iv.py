"""Durations and counting processes, one level of the integrated hazard at a time."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from ...._checks import positive
from ...._config import entry_point
from ...._errors import FastIVError, IdentificationError
from ...._types import Cluster, Data, Floats, PanelColumns, Seed
from ....bases.families import Basis
from ....formulas.reading import Model, read_curve, require_bracket
from ....inference.bootstrap.multiplier import Draws
from ....results.quantile_curves import DurationCurve, DurationResult
from ....results.report import Facts
from ....rows.sample import Sample
from ....sources.arrays import Arrays
from ....sources.clusters import cluster_codes
from ....sources.frames import read_columns
from ....sources.sampling import cluster_names
from .._censoring import MOST_BEYOND, beyond_follow_up
from .._hazard.curves import duration_curves
from .._hazard.fitting import fit_hazard
from .._hazard.histories import Histories
from ._curves import Tuning, fit_curves, read_levels
from ._equations import Target
from ._outcome import Outcome
from ._spells import Spells, count_events

TITLE = "Duration instrumental variables"


@entry_point
def duration_iv(
    model: Model,
    data: Data | None = None,
    *,
    hazard: float | Sequence[float] = float(np.log(2)),
    event: str | None = None,
    unit: str | None = None,
    start: str | None = None,
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    penalty: float | None = None,
    bandwidth: float | None = None,
    confounding: Literal["generic", "any"] | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> DurationCurve | DurationResult:
    """Estimate φ(x, u), the time at which the integrated hazard reaches u.

    A unit's count of events N(φ(x, u)) is a unit Poisson process in u, independent of w. So
    P(time ≤ φ(x, u) | w) = 1 − exp(−u) for one spell, and E[N(φ(x, u)) | w] = u for repeated
    events. Each event is weighted by the inverse probability of not being censored by then, which
    assumes that censoring is independent of everything else.

    Parameters
    ----------
    model, data, weights, cluster, panel, draws, rng
        As for `sieve_iv`, with one outcome and no absorbed fixed effects. The outcome is the time
        since the start, or without `start` any increasing function of it. With `event` or `unit`,
        it needs a formula and the data in memory.
    hazard : float or sequence of floats
        The level u. The default, log 2, gives the median duration.
    event : str, optional
        A column that is 1 where a spell ended, and 0 where it was censored.
    unit : str, optional
        For repeated events, a column of labels. A unit has a row for each event, and one with
        `event` 0 for the end of its follow-up. Errors are clustered by it, or by `cluster`.
    start : str, optional
        For regressors that change over a spell: a column with the time at which each row's values
        begin. They hold until the outcome's time. It needs `unit` and `event`. The fit is then a
        hazard in time and the regressors, which is the result's `log_hazard`, and the curve is for
        regressors that are held fixed. Instruments count at a unit's first row.
    basis, instrument_basis, penalty, bandwidth, confounding
        As for `quantile_iv`, which this equals when there is no `event` and no `unit`. They do not
        go with `start`, apart from ``confounding="any"``.

    Returns
    -------
    DurationCurve or DurationResult
        For a sequence of levels, a mapping from each to its curve. The curves do not cross.

    References
    ----------
    Florens (2010), §5, equations (5.8) and (5.9).

    Examples
    --------
    >>> design = fi.simulate.duration(50_000, censoring=0.3, rng=0)
    >>> fit = fi.duration_iv(design.formula, design.data, hazard=1, event="ended")
    >>> bool(abs(fit.curve([1]) - design.truth(1, 1)) < 0.1)
    True
    """
    levels, is_several = read_levels("hazard", hazard, positive)
    plan = Draws.of(draws, rng)
    tuning = Tuning(basis, instrument_basis, penalty, bandwidth, confounding)
    if start is not None:
        _check_start_options(tuning, event=event, unit=unit)
    sample = _read(model, data, weights, cluster, panel, event=event, unit=unit, start=start)
    require_bracket(sample)
    if start and event and unit:
        fit = fit_hazard(Histories.of(sample, start=start, event=event, unit=unit))
        named = duration_curves(fit, levels, plan, TITLE)
    else:
        named = _with_fixed_regressors(sample, levels, tuning, plan, event=event, unit=unit)
    return DurationResult.of(named) if is_several else named[0]


def _check_start_options(tuning: Tuning, *, event: str | None, unit: str | None) -> None:
    if event is None or unit is None:
        raise FastIVError("With start, also give unit and event, the columns that tell the spells.")
    given = [name for name, value in tuning._asdict().items() if value is not None]
    if given and (given, tuning.confounding) != (["confounding"], "any"):
        raise FastIVError(
            "With start the hazard is under the prior, from the instruments alone, and has no "
            f"tuning. Leave out {' and '.join(given)}."
        )


def _with_fixed_regressors(
    sample: Sample,
    levels: list[float],
    tuning: Tuning,
    plan: Draws,
    *,
    event: str | None,
    unit: str | None,
) -> list[DurationCurve]:
    spells = count_events(sample, event, unit) if event or unit else None
    targets = [_target(level, spells, is_repeated=bool(unit)) for level in levels]

    facts: Facts = ()
    if spells is None:
        outcome, check = Outcome.of(sample), None
    else:
        sample, outcome = spells.sample, Outcome.of(spells.sample).of_events(spells.sample)
        facts = (("Durations", spells.describe()),)
        check = partial(_follow_up_warning, spells)
    curves = fit_curves(
        sample,
        outcome,
        targets,
        tuning,
        plan,
        title=TITLE,
        facts=facts,
        check_fitted=check,
        units=spells.units if spells else None,
    )
    return [DurationCurve.at(level, curve) for level, curve in zip(levels, curves, strict=True)]


def _read(
    model: Model,
    data: Data | None,
    weights: str | None,
    cluster: Cluster,
    panel: PanelColumns,
    *,
    event: str | None,
    unit: str | None,
    start: str | None,
) -> Sample:
    if event is None and unit is None:
        return read_curve(model, data, weights, cluster, panel)
    are_names = all(isinstance(name, str | None) for name in (event, unit, start))
    if isinstance(model, Arrays) or not are_names:
        raise FastIVError(
            "event, unit and start name columns, so they need a formula and its data."
        )
    ways = [name for name in cluster_names(cluster) if name != unit]
    if unit is not None and len(ways) > 1:
        raise FastIVError("With unit, cluster takes one column, whose groups hold whole units.")
    ways += [] if unit is None else [unit]
    extra, purpose = tuple(filter(None, (event, start))), "duration_iv with event or unit"
    sample = read_curve(model, data, weights, ways or None, panel, extra=extra, in_memory=purpose)
    if unit is not None and sample.profile.dropped:
        _check_whole(sample, data, unit)
    return sample


def _check_whole(sample: Sample, data: Data, unit: str) -> None:
    """Refuse a unit that lost some of its rows, as it would seem to have had fewer events."""
    codes = cluster_codes(read_columns(data, [unit])[unit])
    given = np.bincount(codes[codes >= 0])
    kept = np.bincount(sample.rows("duration_iv").clusters[-1], minlength=len(given))
    if partial_units := np.count_nonzero((kept > 0) & (kept < given)):
        raise FastIVError(
            f"{partial_units:,} of the units in {unit!r} have missing values in some of their rows "
            "only, so their events cannot be counted. Fill those in, or drop the whole units."
        )


def _target(hazard: float, spells: Spells | None, *, is_repeated: bool) -> Target:
    """Return the moment condition for one level of the integrated hazard, if it is identified."""
    name, ended = f"hazard {hazard:.3g}", float(-np.expm1(-hazard))
    if not 1e-9 < hazard < (1e9 if is_repeated else 20):
        raise FastIVError(f"No sample can show the {name}: it is the expected number of events.")
    if spells is None or not (is_repeated or spells.censored):
        return Target.of_quantile(ended)._replace(name=name)
    target = Target.of_quantile(ended)._replace(name=name, is_counted=True)
    if is_repeated:  # events keep coming, so their density has no far tail
        target = target._replace(mean=hazard, variance=hazard, rank=min(ended, 0.5))
    if target.mean >= spells.reach:
        highest = spells.reach if is_repeated else -np.log1p(-spells.reach)
        raise IdentificationError(
            f"The follow-up ends at about the hazard {highest:.3g}, so the {name} is not "
            "identified. Give a lower one."
        )
    return target


def _follow_up_warning(spells: Spells, fitted: Floats) -> str | None:
    return " ".join(filter(None, (spells.warning, _beyond_follow_up(spells, fitted)))) or None


def _beyond_follow_up(spells: Spells, fitted: Floats) -> str | None:
    """Return a warning if many units' curve lies beyond the follow-up, or their last event."""
    weights = spells.sample.rows("duration_iv").row_weights()
    if warning := beyond_follow_up(fitted, weights, spells.follow_up):
        return warning
    if spells.open_ends is None:
        return None
    if (share := np.average(fitted > spells.open_ends, weights=weights)) > MOST_BEYOND:
        return (
            f"For {share:.0%} of the units the curve lies after their last row, which is an event. "
            "They are taken to have had no more. If their follow-up ended, add a row for that, "
            "with the event column 0."
        )
    return None
