"""The first stage and the reduced form: what the instruments do to x and to y."""

from dataclasses import replace

import pandas as pd

from ...._checks import integer
from ...._config import entry_point
from ...._errors import FastIVError, IdentificationError, warn
from ...._types import Cluster, Data, PanelColumns, Seed
from ....bases.linear_terms import linear_terms
from ....diagnostics.checks import Diagnostics
from ....formulas.reading import Model, read_curve, require_bracket, reverse_sides
from ....inference.bootstrap.multiplier import Draws
from ....inference.series_posterior.conditions import rich_conditions
from ....inference.series_posterior.fitting import measure
from ....moments.controls import SMALLEST_CURVE
from ....results.reduced_form import ReducedForm
from ....results.report import About
from ....results.reporting import check_and_report
from ....results.series_curves import PosteriorCurve
from ....rows.blocks import Layout
from ....rows.sample import Sample
from .._posterior_curve import posterior_curve
from .._under_prior import corrected_label
from ._bins import MOST_BINS, Bins, count_label, view_of

TITLE = "First stage and reduced form"


@entry_point
def reduced_form(
    model: Model,
    data: Data | None = None,
    *,
    bins: int | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> ReducedForm:
    """Estimate the first stage E[x | w] and the reduced form E[y | w], with binned means.

    Each is a smooth regression on the instruments, t = m(w) + c′γ + e, where t is x or y. It
    includes the controls and any fixed effects. The binned means are those of the same regression
    with a step for each bin in place of m, so they estimate the same curve, with the controls at
    their means.

    Parameters
    ----------
    model, data, weights, cluster, panel, draws, rng
        As for `smooth_iv`, with one outcome.
    bins : int, optional
        How many bins of equal weight each instrument gets. By default the cube root of the rows,
        from 4 to 40. An instrument with no more values than that has a bin for each.

    Returns
    -------
    ReducedForm
        With `first_stage`, `outcome`, `bins` and `plot`.

    References
    ----------
    Cattaneo, Crump, Farrell and Feng (2024), for the bins; Deaner (2019), Figure 4.1.

    Examples
    --------
    >>> data = fi.simulate.benchmark(20_000, rng=0).data
    >>> reduced = fi.reduced_form("y ~ [x ~ w]", data, bins=20, rng=0)
    >>> reduced.first_stage.curve([0.5]).round(1)
    array([0.5])
    >>> list(reduced.bins)
    ['w', 'rows', 'x', 'x_std_error', 'y', 'y_std_error']
    """
    plan = Draws.of(draws, rng)
    count = None if bins is None else integer("bins", bins, 2, MOST_BINS)
    # The instruments are this sample's regressors, and the endogenous ones are its `excluded`.
    sample = read_curve(model, data, weights, cluster, panel, absorbs=True, is_reversed=True)
    require_bracket(sample)
    layout = sample.layout
    _check_roles(sample)

    samples = {name: _regression_of(name, sample) for name in (*layout.excluded, layout.outcome)}
    titles = dict.fromkeys(layout.excluded, "First stage") | {layout.outcome: "Reduced form"}
    curves = {name: _smooth(f"{titles[name]}: {name}", own, plan) for name, own in samples.items()}
    outcome = curves[layout.outcome]
    views = [view_of(name, layout, outcome._domain) for name in _not_absorbed(outcome, layout)]
    tables = {
        view.instrument: Bins.of(sample, view, count).table(samples, curves) for view in views
    }
    stages = {name: curves[name] for name in layout.excluded}
    return ReducedForm(
        nobs=sample.nobs,
        first_stage=stages if len(stages) > 1 else stages[layout.excluded[0]],
        outcome=outcome,
        bins=_stacked(tables, count_label(layout)),
        _about=_checked(sample),
        _views=tuple(views),
    )


def _checked(sample: Sample) -> About:
    """Run the post-fit diagnostics on the model as written, for the instruments' strength."""
    written = replace(sample, layout=reverse_sides(sample.layout))
    controls = linear_terms(sample, sample.layout.controls)
    diagnostics = Diagnostics(controls.size + SMALLEST_CURVE, corrected=True)
    return check_and_report(TITLE, written, diagnostics, covariance=corrected_label(sample))


def _check_roles(sample: Sample) -> None:
    layout = sample.layout
    if not layout.excluded or not layout.endogenous:
        raise FastIVError(
            "A first stage needs an endogenous regressor and an excluded instrument, as in "
            "'y ~ [x ~ w]'. For a regression, use smooth_iv with 'y ~ [x ~ x]'."
        )
    for name in layout.excluded:
        if (count := len(layout.levels.get(name, ()))) > 2:
            raise FastIVError(
                f"{name!r} has {count} levels, so it has no mean. Give a dummy for "
                "each level but one, such as I(1 * (x == 'a'))."
            )


def _not_absorbed(curve: PosteriorCurve, layout: Layout) -> list[str]:
    """Return the excluded instruments that vary apart from the fixed effects and the controls."""
    absorbed = [name for name in layout.endogenous if name in curve._without_level()]
    message = f"The fixed effects or the controls absorb the instrument {', '.join(absorbed)}"
    if len(absorbed) == len(layout.endogenous):
        raise IdentificationError(f"{message}. Absorb fewer factors, or use another instrument.")
    if absorbed:
        warn(f"{message}, so it has no bins and no panel.")
    return [name for name in layout.endogenous if name not in absorbed]


def _regression_of(name: str, sample: Sample) -> Sample:
    """Return the same rows, for a regression of this column on the regressors."""
    layout = sample.layout
    return replace(sample, layout=replace(layout, outcome=name, instruments=layout.regressors))


def _smooth(title: str, sample: Sample, draws: Draws) -> PosteriorCurve:
    conditions = rich_conditions(sample, confounding="generic", frees_slopes=True)
    return posterior_curve(title, sample, measure(sample, conditions).fit(), draws)


def _stacked(tables: dict[str, pd.DataFrame], first_result: str) -> pd.DataFrame:
    """Stack the instruments' bins, with the columns that say where a bin lies first."""
    table = pd.concat(tables, names=["instrument", "bin"])
    first = next(iter(tables.values()))
    results = list(first.columns[first.columns.get_loc(first_result) :])
    return table[[*table.columns.drop(results), *results]]
