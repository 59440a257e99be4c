"""Series two-stage least squares."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from ..._checks import choice, integer, positive
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Cluster, Data, Later, PanelColumns, Seed
from ...bases.families import Basis, BSpline
from ...diagnostics.sieve_restrictions import (
    overidentification,
    shape_pvalue,
    unpenalised_shape_pvalue,
)
from ...formulas.reading import Model, read_curve, require_bracket
from ...inference.bootstrap.multiplier import Draws
from ...results.bias_allowance import BIAS_INCLUDED, Allowance
from ...results.outcomes import fit_outcomes
from ...results.series_curves import SieveCurve
from ...results.sieve_fit import linearise
from ...rows.sample import Sample
from ...solvers.shape_restrictions import (
    Shape,
    Shapes,
    constrained,
    describe_shapes,
    read_shape,
    shape_rows,
)
from ._sizing import Placement, Sized, fit_sieve

TITLE = "Sieve instrumental variables"


@entry_point
def sieve_iv(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis = BSpline(),
    instrument_basis: Basis | None = None,
    combine: Literal["tensor", "additive"] | None = None,
    penalty: float | Literal["auto"] = 0.0,
    penalty_order: int = 2,
    ridge: float = 0.0,
    shape: Shape = None,
    include_bias: bool = False,
    bootstrap: Literal["multiplier", "pairs"] = "multiplier",
    lags: int | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> Any:
    """Estimate g in y = g(x) + c′γ + u, E[u | w, c] = 0, by series two-stage least squares.

    Parameters
    ----------
    model : str or Arrays
        A formula such as ``"y ~ c + [x ~ w]"``, or arrays. Fixed effects follow a bar, as in
        ``"y ~ c + [x ~ w] | firm + year"``. ``"y1 + y2 ~ ..."`` has several outcomes.
    data : frame, Parquet path, Arrow dataset or Dask frame
        The formula's columns. Leave it out with `Arrays`.
    basis : BSpline, Legendre, Cosine, Indicator, or a dict of them by variable
        For g. A spline without ``segments`` gets its size from the data.
    instrument_basis : the same, optional
        By default a spline with one degree more and four times the segments, any other family
        as it is, and indicators for a variable with at most ten values.
    combine : "tensor" or "additive", optional
        Whether several variables' bases interact. By default they do, for up to two on a side.
    penalty : float or "auto"
        λ in the penalty λ∫(Dˢg)², with x scaled to [0, 1]. "auto" maximises the moments' marginal
        likelihood. A penalised spline without ``segments`` takes the largest candidate size.
    penalty_order : int
        The order s of the penalised derivative, from 0 to 3.
    ridge : float
        In place of a penalty, ρ in the estimate (A′A + ρI)⁻¹A′m of Horowitz's program, where A and
        m are the instruments' mean products with the basis and with y. It shrinks g toward zero,
        and needs a basis of a given size.
    shape : "increasing", "decreasing", "convex", "concave", or a pair of them, optional
        Holds in each regressor, unless it is given for some of them, as in ``{"x": "convex"}``.
    include_bias : bool
        Whether the curve's bands and functionals allow for the bias of a small basis or a penalty,
        which `smooth_iv`'s posterior measures. The estimate is the same.
    bootstrap : "multiplier" or "pairs"
        For the uniform band. "multiplier" draws from the coefficients' covariance. "pairs"
        resamples rows, clusters, or blocks of ``lags + 1`` rows. It needs the data in memory, and
        does not go with `include_bias`.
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
        The number of bootstrap draws, for the uniform band and any choice of the basis' size.
    rng : seed or Generator, optional
        The source of those draws.

    Returns
    -------
    SieveCurve or OutcomeFits
        With several outcomes, a mapping from each to its fit.

    References
    ----------
    Horowitz (2011), §4.1. Chen, Christensen and Kankanala (2024) for the size and its bands.
    Blundell, Chen and Kristensen (2007) for the penalty.

    See Also
    --------
    smooth_iv : The default curve, whose band includes bias.

    Examples
    --------
    >>> data = fi.simulate.benchmark(200_000, rng=0).data  # g(x) = sin 4x
    >>> fit = fi.sieve_iv("y ~ [x ~ w]", data, rng=0)
    >>> fit.curve([0.13, 0.39]).round(1)
    array([0.5, 1. ])
    >>> list(fit.band())
    ['x', 'estimate', 'std_error', 'lower', 'upper']
    """
    plan = Draws.of(draws, rng)
    pairs = choice("bootstrap", bootstrap, "multiplier", "pairs") == "pairs"
    integer("penalty_order", penalty_order, 0, 3)
    is_auto = isinstance(penalty, str) and penalty == "auto"
    weight = None if is_auto else positive("penalty", penalty, or_zero=True)
    if weight == 0 and penalty_order != 2:
        raise FastIVError("penalty_order needs a penalty, such as penalty='auto'.")
    if positive("ridge", ridge, or_zero=True) and weight != 0:
        raise FastIVError("Give either a penalty or a ridge, not both.")
    if choice("include_bias", include_bias, True, False) and pairs:
        raise FastIVError(
            "With include_bias the band comes from a posterior. Leave out bootstrap='pairs'."
        )
    read = partial(read_curve, model, data, weights, cluster, panel, lags=lags, absorbs=True)
    read = partial(read, in_memory="bootstrap='pairs'" if pairs else None)
    size = partial(
        fit_sieve,
        draws=plan,
        pairs=pairs,
        lags=lags,
        penalty=weight,
        penalty_order=penalty_order,
        ridge=ridge,
    )

    def fit(sample: Sample) -> list[Later[SieveCurve]]:
        require_bracket(sample)
        shapes = read_shape(shape, sample.layout)
        placements = Placement(sample, basis, instrument_basis, combine).by_outcome()
        return [
            partial(_curve, own, size, shapes, plan if include_bias else None) for own in placements
        ]

    return fit_outcomes(model, data, panel, read, fit)


def _curve(
    placement: Placement,
    size: Callable[[Placement], Sized],
    shapes: Shapes,
    bias_draws: Draws | None,
) -> SieveCurve:
    """Fit one outcome. With `bias_draws`, its band allows for bias."""
    sample, sized = placement.sample, size(placement)
    fit, solution, sieve = sized.fit, sized.solution, sized.fit.moments.sieve
    if shapes:
        shaped = constrained(fit.coefficients, solution.root, shape_rows(sieve.regressors, shapes))
        fit = replace(fit, coefficients=shaped, unrestricted=fit.coefficients, shapes=shapes)

    allowance = Allowance(sample)
    if bias_draws:
        combine = "additive" if placement.combine == "additive" else None
        allowance = Allowance.of(
            sample, sieve.controls, combine=combine, has_shape=bool(shapes), lags=fit.lags
        )
    is_penalised = bool(sized.penalty) or solution.weighting is not None
    if shapes and is_penalised:
        pvalue = unpenalised_shape_pvalue(sample, fit.moments, shapes, fit.lags)
    else:
        pvalue = shape_pvalue(sample, solution, fit.covariance, shapes)
    diagnostics = replace(sized.diagnostics(allowance.warning), shape_pvalue=pvalue)
    if allowance.fit:  # the band then allows for a basis that is too small
        notes: tuple[str, ...] = (BIAS_INCLUDED,)
        diagnostics = replace(diagnostics, overidentification=allowance.overidentification)
        sized = sized.with_fact("Bands", "with bias, from the posterior's draws")
    else:
        notes = _bias_notes(chosen_size=placement.is_unsized, penalised=is_penalised)
        test = overidentification(sample, solution, fit.lags)
        diagnostics = replace(diagnostics, overidentification=test, has_small_basis=True)

    facts = (("Shape", describe_shapes(shapes, sample.layout)),)
    curve = SieveCurve(
        **fit.fields(sample, sized.description(TITLE, sample, facts, notes), diagnostics),
        penalty=sized.penalty,
        _linearisation=linearise(sample, solution, fit.lags),
    )
    return allowance.applied_to(curve, bias_draws) if bias_draws else curve


def _bias_notes(*, chosen_size: bool, penalised: bool) -> tuple[str, ...]:
    if not (chosen_size or penalised):
        return ()
    source = "that the penalty brings" if penalised else "of too small a basis"
    return (
        f"The band can leave out the bias {source}, and then covers less often than it says. "
        "include_bias=True allows for that, and smooth_iv does so with a narrower band.",
    )
