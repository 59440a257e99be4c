"""Linear models: least squares, two-stage least squares, LIML, Fuller, UJIVE, GMM and the ridge."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

from ..._checks import choice, positive
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Cluster, Data, Later, PanelColumns, Seed
from ...diagnostics.first_stage import linear_stage
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bootstrap.multiplier import Draws
from ...moments.linear_model import LinearModel, linear_moments
from ...moments.outcomes import outcome_moments
from ...results.outcomes import fit_outcomes
from ...rows.passes import once
from ...rows.sample import Sample
from ...solvers.two_stage import two_stage
from ._absorbed_instruments import AbsorbedInstruments
from ._instruments import Equation, Instruments
from ._jackknife import Jackknife
from ._linear_report import linear_result
from ._linear_result import LinearResult
from ._options import COVARIANCES, TITLES, Options
from ._reduced_form import InstrumentDiagnostics
from ._solving import solve
from ._ujive import LeaveOutInstruments
from ._weighting import ridge_weighting

WILD_DRAWS = 9999


@entry_point
def linear_iv(
    model: Model,
    data: Data | None = None,
    *,
    method: Literal["2sls", "gmm", "liml", "fuller", "ujive"] = "2sls",
    ridge: float = 0.0,
    cov: Literal["robust", "classical", "jackknife", "wild", "driscoll-kraay"] = "robust",
    lags: int | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int | None = None,
    rng: Seed = None,
) -> Any:
    """Estimate y = x′β + u with E[wu] = 0; without a bracket, by least squares.

    With one binary treatment, one binary instrument and no controls, the slope is the local average
    treatment effect (LATE), given independence, the exclusion restriction and monotonicity.

    Parameters
    ----------
    model, data, lags, weights, cluster, panel
        As for `sieve_iv`. A category among the instruments may have millions of levels.
    method : "2sls", "gmm", "liml", "fuller" or "ujive"
        "gmm" is the efficient two-step estimator. The last three have less bias than two-stage
        least squares with many instruments. "fuller" is LIML with finite moments. "ujive" leaves
        each row or its cluster out of its own first stage, and so also holds with
        heteroscedasticity and with many controls.
    ridge : float
        α added to the variance of each standardised excluded instrument, for many instruments.
        It needs ``method="2sls"``.
    cov : "robust", "classical", "jackknife", "wild" or "driscoll-kraay"
        "robust" is heteroscedasticity-robust, or cluster-robust with `cluster`. Neither it nor
        "classical" has a small-sample correction. The jackknife leaves out each cluster, or else
        each row, and its confidence intervals use Student's t. Use it with few or unequal clusters.
        "wild" suits them too. It is the wild restricted efficient cluster bootstrap, for the
        p-values and confidence intervals of the bracket's regressors, or without a bracket of all.
        "driscoll-kraay" is for a long `panel` whose units share shocks: it is Newey–West on each
        period's sum of scores. For T periods, `lags` is by default 4 (T / 100)^(2/9), rounded down.
    draws : int, optional
        The number of the wild bootstrap's draws; by default 9,999.
    rng : seed or Generator, optional
        The source of those draws.

    Returns
    -------
    LinearResult or OutcomeFits
        With several outcomes, a mapping from each to its fit.

    References
    ----------
    Florens (2010), §2, equations (2.7) and (2.8). Anderson and Rubin (1949). MacKinnon, Nielsen
    and Webb (2023) for the jackknife. Driscoll and Kraay (1998). Fuller (1977). Kolesár (2013)
    for UJIVE. Davidson and MacKinnon (2010) for the wild bootstrap.

    Examples
    --------
    >>> data = fi.simulate.hermite(50_000, dgp=1, rng=0).data  # the slope is 1
    >>> round(float(fi.linear_iv("y ~ [x ~ w]", data).params["x"]), 1)
    1.0
    """
    choice("method", method, *TITLES)
    choice("cov", cov, *COVARIANCES)
    by_period = cov == "driscoll-kraay"
    if by_period and (panel is None or cluster is not None):
        raise FastIVError("cov='driscoll-kraay' needs panel=(unit, time), and takes no cluster.")
    if cov != "wild" and draws is not None:
        raise FastIVError("draws is for the wild bootstrap; give cov='wild' too.")
    plan = Draws.of(WILD_DRAWS if draws is None else draws, rng) if cov == "wild" else None
    options = Options(method, positive("ridge", ridge, or_zero=True), cov, lags, plan)
    read = partial(read_sample, model, data, weights, cluster, panel, lags=lags, absorbs=True)
    read = partial(read, by_period=by_period, most_dummies=options.most_dummies)
    return fit_outcomes(model, data, panel, read, partial(_fit, options))


def _fit(options: Options, sample: Sample) -> list[Later[LinearResult]]:
    instruments = _instruments(sample, options.for_sample(sample))
    equations = _equations(instruments)
    estimates = list(map(instruments.estimate, equations))
    pending: list[Later[InstrumentDiagnostics]] = []  # they share the fits' score pass
    for equation, estimate in zip(equations, estimates, strict=True):
        shared = pending[0] if pending else None
        pending.append(once(instruments.start_diagnostics(equation, estimate.solution, shared)))
    fits = solve(instruments, equations, estimates)
    parts = zip(equations, fits, pending, strict=True)
    return [partial(linear_result, instruments, *own) for own in parts]


def _instruments(sample: Sample, options: Options) -> Instruments:
    if options.method != "ujive" and not sample.layout.instrument_factors:
        return Instruments(sample, options)
    require_bracket(sample, nonparametric=False)
    kind = LeaveOutInstruments if options.method == "ujive" else AbsorbedInstruments
    return kind.of(sample, options)


def _equations(instruments: Instruments) -> list[Equation]:
    """Make the moment pass, and take each outcome's first step."""
    options, samples = instruments.options, instruments.sample.by_outcome()
    first = linear_moments(samples[0], many=bool(options.ridge))
    span = first.span()
    stage = linear_stage(samples[0], span, span.instruments)
    weighting = None
    if options.ridge:
        weighting = ridge_weighting(first.moments, first.instruments, options.ridge)

    def equation(sample: Sample, model: LinearModel) -> Equation:
        own = span if model is first else model.span()
        return Equation(
            sample=sample,
            model=model,
            span=own,
            stage=stage if model is first else replace(stage, design=own.design, gram=own.gram),
            first=two_stage(model.moments, weighting=weighting),
            jackknife=Jackknife.of(sample, own) if options.cov == "jackknife" else None,
        )

    others = outcome_moments(instruments.sample, first.moments)[1:]
    models = [first, *(first._replace(moments=own) for own in others)]
    return list(map(equation, samples, models))
