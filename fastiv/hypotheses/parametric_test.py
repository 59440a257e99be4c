"""A parametric model against a nonparametric alternative."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from .._checks import integer
from .._config import entry_point
from .._errors import FastIVError, IdentificationError
from .._types import Cluster, Data, Floats, PanelColumns
from ..formulas.reading import Model
from ..inference.reference_laws import describe_pvalue
from ..results.hypothesis import TestResult
from ..smoothing.bandwidths import Bandwidth
from ._integrated_statistic import Setting
from ._null_law import NullFit
from ._parametric_fit import fit_given_form, fit_polynomial
from ._ranks import Scale, kernels_at_nodes

TITLE = "Test of a parametric form"
PARTS_BELOW = 0.1  # the p-value under which the null's two parts are tested apart
NODES, WIDTH = 8, 0.12  # of the Gaussian bumps in a control's ranks
FORMS = {0: "constant", 1: "linear", 2: "quadratic", 3: "cubic"}


@entry_point
def parametric_test(
    model: Model,
    data: Data | None = None,
    *,
    degree: int | None = None,
    null: Callable[[Any, Any, Floats], Any] | None = None,
    start: Any = None,
    controls: Literal["linear", "nonparametric"] | None = None,
    scale: Scale = "ranks",
    bandwidth: Bandwidth = None,
    exact: bool = False,
    lags: int | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
) -> TestResult:
    """Test that g(x, z) = G(x, z, θ) for some θ, without estimating g.

    With the null model's residuals uᵢ, and a leave-one-out kernel density Fᵢ at (x, wᵢ, zᵢ), the
    statistic integrates (n^(−1/2) Σ uᵢFᵢ)² over x and z. Its null law is a weighted sum of χ²₁.

    Parameters
    ----------
    model, data, lags, weights, cluster, panel
        As for `sieve_iv`, with the data in memory. The controls are the exogenous z.
    degree : int, optional
        G is a polynomial of this degree in x, by default 1, plus linear terms in z.
    null : callable, optional
        Any other ``G(x, z, theta)``, fitted by GMM. x and z have a column for each variable, or
        one dimension if there is one; z is None without controls, and categories come as codes.
    start : array, optional
        Starting values for θ, with `null`.
    controls : "linear" or "nonparametric", optional
        By default the test smooths over one or two controls, as in the paper, and takes more as
        linear, or any beside absorbed effects. A variable on both sides of the bracket is always
        smoothed over.
    scale : "ranks", "range" or "normal"
        How each continuous variable is mapped to [0, 1]: by its ranks, linearly, or by the normal
        distribution function of its standardised value. Each weights the alternatives differently.
    bandwidth : float or dict, optional
        The kernels' bandwidth on that scale, or one for each variable. By default cross-validated.
    exact : bool
        Whether to take the kernel sums over all pairs of rows, which allows at most 50,000 rows.

    Returns
    -------
    TestResult
        For a polynomial with a p-value under 0.1, and controls whose form may be wrong, its `parts`
        say whether the polynomial fails, or that form.

    References
    ----------
    Horowitz (2011), §4.3 and Appendix A.2.

    Examples
    --------
    >>> data = fi.simulate.benchmark(2_000, rng=0).data  # g(x) = sin 4x
    >>> fi.parametric_test("y ~ [x ~ w]", data, degree=1).pvalue < 0.001
    True
    """
    is_polynomial = null is None and start is None
    is_given_form = callable(null) and start is not None and degree is None
    if not (is_polynomial or is_given_form):
        raise FastIVError("Give either degree, or a function as null together with start.")
    degree = integer("degree", 1 if degree is None else degree, 0, 10)
    setting = Setting.read(
        "parametric_test",
        model,
        data,
        weights=weights,
        cluster=cluster,
        panel=panel,
        lags=lags,
        bandwidth=bandwidth,
        exact=exact,
        controls=controls,
        scale=scale,
    )
    if null is not None:
        return setting.test(
            TITLE, "g has the given parametric form", fit_given_form(setting, null, start)
        )
    layout, fit = setting.sample.layout, fit_polynomial(setting, degree)
    form = FORMS.get(degree, f"a polynomial of degree {degree}")
    claim = f"g is {form} in {', '.join(layout.regressors)}"
    controls_claim = f", plus linear terms in {', '.join(setting.controls.used)}"
    result = setting.test(TITLE, claim + controls_claim * bool(setting.controls.size), fit)
    free = _misspecifiable(setting)
    if result.pvalue >= PARTS_BELOW or not free:
        return result
    with suppress(IdentificationError):  # too few rows to leave the controls free
        return _with_parts(result, setting, fit, fit_polynomial(setting, degree, free), claim)
    return result


def _misspecifiable(setting: Setting) -> tuple[str, ...]:
    """Return the controls' variables in which linear terms may be the wrong form."""
    layout, ranks = setting.sample.layout, setting.ranks
    names = [name for name in setting.control_variables if name not in layout.regressors]
    if len(setting.smoothed) > 1:  # they may also interact
        return tuple(names)
    return tuple(n for n in names if n not in layout.levels and len(np.unique(ranks[n])) > 2)


def _with_parts(
    result: TestResult, setting: Setting, fit: NullFit, free_fit: NullFit, claim: str
) -> TestResult:
    """Test the curve with the controls' form left free, and then that form alone."""
    free = _misspecifiable(setting)
    groups = [free] if setting.smoothed else [(name,) for name in free]
    bumps = [
        kernels_at_nodes(setting.ranks, dict.fromkeys(own, WIDTH * len(own)), NODES * len(own) ** 2)
        for own in groups
    ]
    parts = {
        "curve": setting.test_against(free_fit, setting.densities(setting.ranks)[0]).pvalue,
        "controls": setting.test_against(fit, np.hstack(bumps)).pvalue,
    }
    listed = ", ".join(free)
    verdicts = {part: "reject" if p < 0.05 else "do not reject" for part, p in parts.items()}
    notes = (
        f"With smooth functions of {listed} in place of the controls' terms, the data "
        f"{verdicts['curve']} that {claim} ({describe_pvalue(parts['curve'])}).",
        f"They {verdicts['controls']} the form in which {listed} is written "
        f"({describe_pvalue(parts['controls'])}).",
    )
    first, *others = result._about.notes
    about = replace(result._about, notes=(first, *notes, *others))
    return replace(result, parts=parts, _about=about)
