"""The default curve: a rich basis, a prior on g, and a confidence band that includes bias."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Literal, NamedTuple

from ..._checks import choice
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Cluster, Data, Later, PanelColumns, Seed
from ...diagnostics.curve_identification import weak_groups
from ...diagnostics.first_stage import sieve_stage
from ...diagnostics.strength import start_strength
from ...formulas.reading import Model, read_curve, require_bracket
from ...inference.bootstrap.multiplier import Draws
from ...inference.many_instruments.leave_out import can_leave_out, leave_out
from ...inference.many_instruments.leverage import TooManyLevels
from ...inference.moment_covariance import pilot_covariances
from ...inference.series_posterior.conditions import rich_conditions
from ...inference.series_posterior.fitting import MeasuredModel, measure_outcomes
from ...quasi_bayes import specification as spec
from ...quasi_bayes.moment_covariance import MomentCovariance
from ...results.outcomes import fit_outcomes
from ...results.series_curves import PosteriorCurve
from ...rows.passes import once
from ...rows.sample import Sample
from ...solvers.shape_restrictions import Shape, read_shape
from ...sources.sampling import is_two_way
from ._posterior_curve import posterior_curve

TITLE = "Smooth instrumental variables"
KEPT = "each of the many instruments has its own moments, and the band allows for their bias"


@entry_point
def smooth_iv(
    model: Model,
    data: Data | None = None,
    *,
    shape: Shape = None,
    combine: Literal["tensor", "additive"] | None = None,
    confounding: Literal["generic", "any"] = "generic",
    reduce_instruments: bool = True,
    lags: int | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> Any:
    """Estimate g in y = g(x) + c′γ + u, E[u | w, c] = 0, with no tuning to give.

    g is a free line plus a smooth process of unknown kind and size. The instruments alone give the
    line, and the ordinary regression helps them with the bends. The estimate is a posterior mean,
    and the confidence band allows both for sampling error and for regularisation bias: the features
    of g that the data cannot resolve.

    Parameters
    ----------
    model : str or Arrays
        A formula such as ``"y ~ c + [x ~ w]"``, or arrays. Fixed effects follow a bar, as in
        ``"y ~ c + [x ~ w] | firm + year"``. ``"y1 + y2 ~ ..."`` has several outcomes.
    data : frame, Parquet path, Arrow dataset or Dask frame
        The formula's columns. Leave it out with `Arrays`.
    shape : "increasing", "decreasing", "convex", "concave", or a pair of them, optional
        Holds in each regressor, unless it is given for some of them, as in ``{"x": "convex"}``.
    combine : "tensor" or "additive", optional
        Whether several regressors, or two instruments, interact. By default they do, up to six
        regressors, and a regressor's slope is free in each group of another. "tensor" shrinks those
        slopes toward their mean.
    confounding : "generic" or "any"
        "generic" assumes that the confounding E[u | x] does not happen to cancel g's bends, so that
        the regression says something of them. "any" uses the instruments alone, for a wider band.
    reduce_instruments : bool
        Whether 100 or more instruments, such as judges' dummies, are replaced by a leave-out first
        stage: each endogenous regressor's fit on them without the row, or without its cluster.
    lags : int, optional
        For a `panel`, or rows in time order: the lags of a Bartlett (Newey–West) covariance.
    weights : str, optional
        A column of sampling weights.
    cluster : str or a list of two, optional
        Columns of labels, for cluster-robust standard errors. "a^b" is the cells of two columns.
    panel : (unit, time), optional
        Two columns. `lags`, and a formula's lag, lead and diff, then work within a unit and respect
        gaps, in any order of the rows. For a single series the unit is None.
    draws : int
        The number of draws for the uniform band's critical value.
    rng : seed or Generator, optional
        The source of those draws. The estimate does not depend on them.

    Returns
    -------
    PosteriorCurve or OutcomeFits
        A curve with `mean_slopes`, `overidentification`, `linearity` and `effective_parameters`.
        With several outcomes, a mapping from each to its fit.

    See Also
    --------
    sieve_iv : Series two-stage least squares, with the published rule for its size.
    marginal_treatment_effect : The curve for a binary treatment.

    References
    ----------
    Florens and Simoni (2012) and Kato (2013), for quasi-Bayes estimation from these moments.

    Examples
    --------
    >>> data = fi.simulate.benchmark(200_000, rng=0).data  # g(x) = sin 4x
    >>> fit = fi.smooth_iv("y ~ [x ~ w]", data, rng=0)
    >>> fit.curve([0.13, 0.39]).round(1)
    array([0.5, 1. ])
    >>> list(fit.band())
    ['x', 'estimate', 'std_error', 'lower', 'upper']
    """
    plan = Draws.of(draws, rng)
    read = partial(read_curve, model, data, weights, cluster, panel, lags=lags, absorbs=True)
    fit = partial(_fit, _Options(shape, combine, confounding, lags, plan))
    has_two_ways = is_two_way(cluster)
    has_lags = isinstance(lags, Integral) and lags
    if choice("reduce_instruments", reduce_instruments, True, False) and not has_lags:
        lifting = partial(read, most_dummies=None if has_two_ways else spec.MANY_INSTRUMENTS)
        try:
            return fit_outcomes(model, data, panel, lifting, partial(fit, reduces=True))
        except TooManyLevels as refusal:
            with suppress(FastIVError):  # each instrument then keeps its own moments, if it can
                return fit_outcomes(model, data, panel, read, fit)
            raise refusal from None
    return fit_outcomes(model, data, panel, read, fit)


class _Options(NamedTuple):
    shape: Shape
    combine: str | None
    confounding: str
    lags: int | None
    draws: Draws


def _fit(
    options: _Options, sample: Sample, *, reduces: bool = False
) -> list[Later[PosteriorCurve]]:
    require_bracket(sample)
    shapes, lags = read_shape(options.shape, sample.layout), options.lags
    index = leave_out(sample) if reduces and _has_many_instruments(sample, lags) else None
    sample = index.sample if index else sample
    conditions = rich_conditions(
        sample,
        combine=options.combine,
        confounding=options.confounding,
        in_pairs_only=bool(shapes),
        frees_slopes=True,
    )
    models = measure_outcomes(sample, conditions)
    first = models[0]
    classical = index.classical_f if index else first.problem.moments.first_stage_f
    stage = replace(sieve_stage(first.sample, first.moments), classical=classical)
    strength = once(start_strength(first.sample, stage, lags))  # it shares the score pass
    covariances = pilot_covariances(sample, [own.pilot for own in models], lags)
    is_many = sample.layout.column_count(sample.layout.excluded) >= spec.MANY_INSTRUMENTS
    facts = (("Reduced from", index.description) if index else ("Not reduced", KEPT * is_many),)
    notes = _binary_treatment_notes(sample)
    report = partial(
        posterior_curve, TITLE, strength=strength, shapes=shapes, facts=facts, notes=notes
    )

    def curve(own: MeasuredModel, covariance: MomentCovariance) -> PosteriorCurve:
        if index:
            covariance = index.with_pairs(own.sample, own.pilot, covariance)
        warnings = tuple(weak_groups(sample, own.problem.moments.groups, strength()))
        return report(own.sample, own.solve(covariance, lags), options.draws, warnings=warnings)

    return [partial(curve, *own) for own in zip(models, covariances, strict=True)]


def _binary_treatment_notes(sample: Sample) -> tuple[str, ...]:
    (name, *others), is_endogenous = sample.layout.regressors, bool(sample.layout.endogenous)
    values = sample.few_values(name)
    if others or not is_endogenous or values is None or len(values) != 2:
        return ()
    return (
        f"{name} is binary, so this is one effect: a LATE, if effects differ among people. For "
        "how the effect varies, and for the ATE and the ATT, use marginal_treatment_effect.",
    )


def _has_many_instruments(sample: Sample, lags: int | None) -> bool:
    layout = sample.layout
    if not (layout.endogenous and can_leave_out(sample, lags)):
        return False
    least = spec.INSTRUMENTS_PER_INDEX * layout.column_count(layout.endogenous)
    is_many = layout.column_count(layout.excluded) >= max(spec.MANY_INSTRUMENTS, least)
    return is_many or bool(layout.instrument_factors)
