"""The transformation model: an unknown function of the outcome is linear in the regressors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import choice, names
from ..._config import entry_point
from ..._errors import FastIVError, unknown_name
from ..._types import Cluster, Data, Floats, Seed
from ...bases.design import Column, Design
from ...bases.families import Basis
from ...bases.linear_terms import linear_terms
from ...bases.sieve import (
    QUANTILE_SPLINE,
    Sieve,
    check_rows,
    describe,
    instrument_families,
    place_side,
    regressor_families,
    reported,
    slow_growth,
)
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bands import Draws, Multiplier
from ...inference.checks import Diagnostics
from ...inference.sandwich import sandwich
from ...moments.gram import accumulate
from ...moments.scores import covariance_label
from ...results.curve import CurveResult
from ...results.door import check_and_report
from ...results.function import Expansion, FunctionResult
from ...results.sieve_fit import coefficient_table, design_domain
from ...rows.blocks import Block, Layout
from ...solvers.two_stage import two_stage


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransformationResult(CurveResult):
    """φ as a curve in the outcome, with β in `params`.

    `predict` gives ψ(z) + β′x, which is on φ's scale, and `residuals` φ(y) minus that.
    """

    _components: dict[str, FunctionResult]

    def component(self, name: str) -> FunctionResult:
        """ψ for one variable, with mean zero in the data."""
        if name not in self._components:
            raise unknown_name(name, self._components, "nonparametric regressor")
        return self._components[name]

    def _inputs(self) -> tuple[str, ...]:
        return (*self._components, *self._controls.names)

    def _fitted(self, block: Block) -> Floats:
        linear = self._controls
        at_means = (linear.offsets + linear.means) @ linear.on_design(self._coefficients.estimates)
        fitted = self._linear_part(block) + at_means + np.zeros(len(block))
        for name, part in self._components.items():
            part._domain.warn_outside(block.columns)
            fitted += part._values({name: block[name]}, 0, "")
        return fitted

    def _response(self, block: Block) -> Floats:
        return self.curve(block[self._layout.outcome])


@entry_point
def transformation_iv(
    model: Model,
    data: Data | None = None,
    *,
    nonparametric: str | Sequence[str] = (),
    normalize: str | None = None,
    basis: Basis = QUANTILE_SPLINE,
    instrument_basis: Basis | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    draws: int = 999,
    rng: Seed = None,
) -> TransformationResult:
    """Estimate φ(y) = ψ(z) + β′x + u, E[u | w] = 0, with one entry of β fixed at 1.

    Solved for that entry's variable, this is a partially linear model in which y is an endogenous
    regressor, and it is fitted by series two-stage least squares.

    Parameters
    ----------
    model, data, weights, cluster, draws, rng
        As for `sieve_iv`. Without a bracket, the regressors are exogenous and are the instruments.
    nonparametric : str or sequence of str
        z: those of the bracket's regressors that enter through ψ, additively.
    normalize : str, optional
        The numeric variable whose coefficient is 1; by default the first linear one.
    basis, instrument_basis : optional
        By default cubic splines on quantile knots, whose segments grow as n^(1/5).

    Returns
    -------
    TransformationResult

    References
    ----------
    Florens (2010), §3.

    Examples
    --------
    >>> design = fi.simulate.transformation(50_000, rng=0)
    >>> fi.transformation_iv(design.formula, design.data).params.round(1).to_dict()
    {'x1': 1.0, 'x2': 0.5}
    """
    plan, sample = Draws.of(draws, rng), read_sample(model, data, weights, cluster)
    layout = sample.layout
    curved = names("nonparametric", nonparametric)
    unit = _normalised(layout, curved, normalize)
    numeric_controls = tuple(name for name in layout.controls if name not in layout.levels)
    roles = replace(
        layout,
        regressors=(layout.outcome, *curved),
        instruments=layout.instruments or numeric_controls,
    )
    turned = sample.recast(roles)
    require_bracket(turned)
    require_bracket(replace(turned, layout=replace(roles, regressors=(unit, *layout.regressors))))

    segments = slow_growth(sample.nobs)
    functions = place_side(
        turned, regressor_families(turned, basis, QUANTILE_SPLINE), [segments], "additive"
    )[0]
    families = instrument_families(turned, instrument_basis, QUANTILE_SPLINE)
    needed = max(functions.size - 3, 1) * (2 if len(families) == 1 else 1)
    instruments = place_side(
        turned, families, [needed if len(families) != 2 else min(needed, 2 * segments)]
    )[0]
    lead = linear_terms(sample, (unit,))
    endogenous = linear_terms(
        sample, tuple(x for x in layout.regressors if x not in (*curved, unit))
    )
    controls = linear_terms(sample, tuple(c for c in layout.controls if c != unit))
    left = instruments + lead.design if unit in layout.controls else instruments
    check_rows(sample, left.size + controls.size)
    sieve = Sieve(functions + endogenous.design, left, controls, Column(unit, sample.mean(unit)))
    solution = two_stage(accumulate(sample, sieve))
    moments, covariance = solution.moments, sandwich(sample, solution)

    # unit − its mean = φ̃(y) − ψ̃(z) − linear terms; move the constants into φ.
    linear, rows = endogenous + moments.sieve.controls, np.eye(len(covariance))
    slopes = np.vstack([0 * rows[:1], -linear.in_units(rows[functions.size :])])
    means = moments.regressor_means[: functions.size]
    y_axis, first = functions.axes[0], functions.axes[0].size
    level = means[first:] @ rows[first : functions.size] - linear.offsets @ rows[functions.size :]
    maps = {layout.outcome: rows[:first] + np.outer(y_axis.constant, level)}
    for axis in functions.axes[1:]:
        own = slice(first, first := first + axis.size - 1)
        maps[axis.name] = np.outer(axis.constant, means[own] @ rows[own]) - np.pad(
            rows[own], ((1, 0), (0, 0))
        )

    facts = ("Basis", describe(functions)), ("Instruments", describe(instruments))
    about = check_and_report(
        "Transformation model",
        sample,
        Diagnostics(len(covariance)),
        *facts,
        ("Covariance", covariance_label(sample)),
        ("Normalised", unit),
    )

    def function(name: str, label: str, shift: float = 0.0) -> dict:
        design, step = Design.of((functions.axis(name),)), maps[name]
        spread = step @ covariance @ step.T
        coefficients = step @ solution.coefficients + shift * design.constant
        return {
            "nobs": sample.nobs,
            "_about": replace(about, outcome=f"{label}({name})"),
            "_domain": design_domain(sample, design),
            "_expansion": Expansion(
                design, coefficients, spread, Multiplier.single(plan, design, spread)
            ),
        }

    estimates = slopes @ solution.coefficients + np.eye(len(slopes))[0]
    return TransformationResult(
        **function(layout.outcome, "φ", sample.mean(unit)),
        basis=reported(functions),
        instrument_basis=reported(instruments),
        _coefficients=coefficient_table(
            sample, (unit, *linear.labels), estimates, slopes @ covariance @ slopes.T
        ),
        _controls=lead + linear,
        _components={name: FunctionResult(**function(name, "ψ")) for name in curved},
        _layout=layout,
    )


def _normalised(layout: Layout, curved: tuple[str, ...], asked: str | None) -> str:
    for name in curved:
        if name not in layout.regressors:
            raise unknown_name(name, layout.regressors, "regressor in the bracket named")
    linear = [
        x for x in layout.regressors + layout.controls if x not in curved and x not in layout.levels
    ]
    if not linear:
        raise FastIVError(
            "The model needs a numeric linear regressor, whose coefficient sets φ's scale."
        )
    return choice("normalize", asked, None, *linear) or linear[0]
