"""How the effect of a binary treatment varies with the resistance to it."""

from dataclasses import replace
from typing import Literal

from ...._checks import choice, integer
from ...._config import entry_point
from ...._errors import FastIVError
from ...._types import Cluster, Data, PanelColumns, Seed
from ....diagnostics.strength import start_strength
from ....formulas.reading import Model
from ....inference.bootstrap.multiplier import Draws
from ....rows.blocks import Form
from ....rows.storing import with_stored
from ....solvers.shape_restrictions import Shape, read_shape
from ._fitting import fit_responses
from ._indices import linear_probability
from ._links import LINKS
from ._propensity import fit_propensity
from ._report import Options, Stages, treatment_effect_curve
from ._resistance import RESISTANCE
from ._result import TreatmentEffectCurve
from ._treatment import read_treatment

HIGHEST_DEGREE = 6


@entry_point
def marginal_treatment_effect(
    model: Model,
    data: Data | None = None,
    *,
    propensity: Literal["logit", "probit", "linear"] | None = None,
    degree: int | None = None,
    shape: Shape = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> TreatmentEffectCurve:
    """Estimate how the effect of a binary treatment varies with the resistance to it.

    A row is treated if its resistance u, which is uniform and independent of the instruments w and
    the controls c, is below its propensity p(w, c). The potential outcomes have the means
    c′γ₀ + m₀(u) and c′γ₁ + m₁(u). The curve is m₁ − m₀, at the controls' means, and the ATE, ATT,
    ATU, LATE and policy effects are weighted means of it. All the standard errors include the
    error in the estimated propensity.

    Parameters
    ----------
    model : str or Arrays
        A formula such as ``"y ~ c + [treated ~ w] | court"``. The treatment is the higher of the
        regressor's two values, or its second level. More than ten instruments or judges are
        replaced by their leave-out fit.
    data, weights, cluster, panel, draws, rng
        As for `smooth_iv`.
    propensity : "logit", "probit" or "linear", optional
        The propensity score's link; by default a logit. With absorbed effects it must be linear,
        and the effects are common to both potential outcomes.
    degree : int, optional
        For the textbook model: m₀ and m₁ are polynomials of this degree, from 1 to 6, fitted by
        least squares. The propensity's index is then linear in the formula's terms, or flexible in
        a leave-out fit. By default m₀ and m₁ have a smoothness prior, the band allows for
        regularisation bias, and the index may be nonlinear.
    shape : "increasing", "decreasing", "convex", "concave", or a pair of them, optional
        Of the curve in u. Selection on gains is "decreasing".

    Returns
    -------
    TreatmentEffectCurve
        With `effects`, `policy_effect`, `support`, `flatness` and the potential outcomes' curves.

    References
    ----------
    Heckman and Vytlacil (2005); Brinch, Mogstad and Wiswall (2017), for the polynomials.

    Examples
    --------
    >>> data = fi.simulate.roy(100_000, rng=0).data  # MTE(u) = 2 − 3u + 1.5u²
    >>> fit = fi.marginal_treatment_effect("y ~ c + [x ~ w]", data, rng=0)
    >>> fit.curve([0.25, 0.75]).round(1)
    array([1.3, 0.6])
    >>> fit.effects.params[["ATE", "ATT"]].round(1).to_dict()
    {'ATE': 1.0, 'ATT': 1.3}
    """
    plan, link = Draws.of(draws, rng), choice("propensity", propensity, None, *LINKS)
    degree = None if degree is None else integer("degree", degree, 1, HIGHEST_DEGREE)
    read = read_treatment(model, data, weights, cluster, panel)
    sample, layout = read.sample, read.sample.layout
    shapes = read_shape(shape, replace(layout, regressors=(RESISTANCE,), form=Form()))
    if layout.absorbed and link not in (None, "linear"):
        raise FastIVError(
            f"A {link} propensity cannot absorb fixed effects. Leave propensity out, or write them "
            "as controls, C(name)."
        )
    link = link or ("linear" if layout.absorbed else "logit")

    linear = linear_probability(read, is_flexible=degree is None)
    strength = start_strength(sample, linear.stage)
    indexed = with_stored(sample, linear.indices, tuple(linear.indices.variables))
    indexed = indexed.extended(linear.propensity_bends)
    first = fit_propensity(indexed, read.treatment, linear, LINKS[link])
    responses = fit_responses(indexed, linear, first, degree)
    stages = Stages(read, linear, first, responses, strength())
    return treatment_effect_curve(stages, Options(link, degree, shapes, plan))
