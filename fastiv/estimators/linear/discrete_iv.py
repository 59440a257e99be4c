"""A discrete regressor with discrete instruments."""

from dataclasses import replace
from itertools import product

import numpy as np

from ..._config import entry_point
from ..._errors import IdentificationError
from ..._matrices import block_diag
from ..._types import Cluster, Data, PanelColumns
from ...bases.design import Design
from ...bases.linear_terms import linear_terms
from ...bases.sieve import Sieve, centred_outcome, check_rows
from ...diagnostics.checks import WEAK, Diagnostics
from ...diagnostics.first_stage import FirstStage, sieve_stage
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.sandwich import sandwich
from ...moments.cell_means import cell_design
from ...moments.gram import accumulate, mean_products
from ...moments.scores import ONE, covariance_label
from ...results.parameters import ParameterResult
from ...results.reporting import check_and_report
from ...results.sieve_fit import coefficient_table, design_domain
from ...rows.categories import level_label
from ...rows.sample import Sample
from ...solvers.two_stage import two_stage
from ...solvers.whitening import whiten

ROWS_PER_CELL = 100  # with more, a low F is the instruments' own weakness
ADVICE = "chesher_bounds, manski_pepper_bounds and misspecification_bounds need no such rank."


@entry_point
def discrete_iv(
    model: Model,
    data: Data | None = None,
    *,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
) -> ParameterResult:
    """Estimate g at each value of a discrete regressor: g = (ΠΠ′)⁻¹ΠM.

    Π holds P(x = xⱼ | w = wₖ) and M holds E[y | w = wₖ]. Several regressors, or several
    instruments, count as one variable whose values are their combinations. Under the exclusion
    restriction E[u | w] = 0, a difference between two values of g is a treatment effect.

    Parameters
    ----------
    model, data, weights, cluster, panel
        As for `sieve_iv`, with one outcome and no absorbed fixed effects.

    Returns
    -------
    ParameterResult
        g at each value, with any controls at their means; then the controls' coefficients.

    Raises
    ------
    IdentificationError
        If Π does not have a rank as large as the regressor's number of values.

    References
    ----------
    Horowitz (2011), §6, equation (6.2).

    Examples
    --------
    >>> data = fi.simulate.ordered_choice(200_000, rng=0).data  # g(x) = x² / 2
    >>> fi.discrete_iv("y ~ [x ~ w]", data).params.round(1).abs().tolist()
    [0.0, 0.5, 2.0]
    """
    sample = read_sample(model, data, weights, cluster, panel)
    require_bracket(sample)
    layout = sample.layout
    regressors, instruments = (
        _occupied(sample, side) for side in (layout.regressors, layout.instruments)
    )
    if instruments.size < regressors.size:
        raise IdentificationError(
            f"{', '.join(layout.regressors)} takes {regressors.size} values but "
            f"{', '.join(layout.instruments)} only {instruments.size}, so g is not identified. "
            f"{ADVICE}"
        )
    controls = linear_terms(sample, layout.controls)
    check_rows(sample, instruments.size + controls.size)
    moments = accumulate(sample, Sieve(regressors, instruments, controls, centred_outcome(sample)))
    controls, gram, cells = moments.sieve.controls, moments.instrument_gram, instruments.size
    # Dividing by a cell's share turns its moment into a conditional mean: each counts equally.
    shares = np.diag(gram)[:cells]
    within = np.vstack([-gram[:cells, cells:] / shares[:, None], np.eye(controls.size)])
    conditional = block_diag(np.diag(1 / shares), np.zeros((controls.size, 0)))
    try:
        two_stage(moments)  # only to check the rank condition
    except IdentificationError as error:
        raise IdentificationError(f"{error} {ADVICE}") from None
    weighting = np.hstack([conditional, within @ whiten(within.T @ gram @ within)])
    solution = two_stage(moments, weighting=weighting)

    step = block_diag(np.eye(regressors.size), controls.in_units(np.eye(controls.size)))
    step[: regressors.size, regressors.size :] = controls.means
    estimates = step @ solution.coefficients
    estimates[: regressors.size] += moments.sieve.outcome.shift
    labels = (*_labels(sample, regressors), *controls.labels)
    stage = sieve_stage(sample, moments)
    about = check_and_report(
        "Discrete instrumental variables",
        sample,
        Diagnostics(
            len(estimates),
            stage,
            warnings=(_thin_cells(sample, stage, cells),),
            sandwiched_controls=True,
        ),
        ("Values", f"{regressors.size} of the regressor, {cells} of the instrument"),
        covariance=covariance_label(sample),
    )
    return ParameterResult(
        nobs=sample.nobs,
        _about=about,
        _coefficients=coefficient_table(
            sample, labels, estimates, step @ sandwich(sample, solution) @ step.T
        ),
    )


def _thin_cells(sample: Sample, stage: FirstStage, cells: int) -> str | None:
    """Return a warning of many-instrument bias if the instruments' cells have too few rows.

    The estimate uses every cell as an instrument, however strong a linear first stage may be.
    """
    least = min(stage.classical.values(), default=np.inf)
    if least >= WEAK or sample.nobs >= ROWS_PER_CELL * cells:
        return None
    return (
        f"The instruments have {cells:,} values for {sample.nobs:,} rows (first-stage F = "
        f"{least:.1f} on all of them), so the estimates have many-instrument bias toward least "
        "squares. Group the values, or use smooth_iv."
    )


def _occupied(sample: Sample, names: tuple[str, ...]) -> Design:
    """Return indicators for those combinations of the variables' values that have rows."""
    design = cell_design(sample, names)
    return replace(design, keep=np.flatnonzero(mean_products(sample, design, ONE)))


def _labels(sample: Sample, design: Design) -> list[str]:
    variables = design_domain(sample, design).variables
    values = ([f"{v.name}[{level_label(x)}]" for x in v.labelled(v.line(0))] for v in variables)
    labels = [":".join(parts) for parts in product(*values)]
    return [labels[j] for j in design.keep]
