"""The transformation model: an unknown function of the outcome is linear in the regressors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ...._checks import choice, names
from ...._config import entry_point
from ...._errors import FastIVError, unknown_name
from ...._types import Cluster, Data, Floats, PanelColumns, Seed
from ....bases.design import Design
from ....bases.families import Basis
from ....bases.linear_terms import linear_terms
from ....formulas.reading import Model, read_sample, require_variation
from ....inference.bootstrap.multiplier import Draws, Multiplier
from ....inference.effects.estimates import FittedCoefficients
from ....inference.effects.predictors import CurvePart, Predictor, SumOfParts
from ....inference.series_posterior.conditions import GivenBases
from ....results.domain import Domain
from ....results.expansion import Expansion
from ....results.function import FunctionResult
from ....results.series_curves import PosteriorCurve
from ....results.sieve_fit import coefficient_table, design_domain
from ....rows.blocks import Block, Layout
from .._under_prior import read_confounding, wants_prior
from ._normalised_model import NormalisedFit, NormalisedModel, on_sieve, under_prior


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransformationResult(PosteriorCurve):
    """The transformation φ as a curve in the outcome, with β in `params`.

    `predict` gives ψ(z) + β′x, and `residuals` φ(y) minus that. Effects are on φ's scale too.
    """

    _components: dict[str, FunctionResult]
    _joint: FittedCoefficients  # φ's, the slopes, and each ψ's

    def component(self, name: str) -> FunctionResult:
        """Return the function ψ of one variable, with mean zero in the data.

        Parameters
        ----------
        name : str
            One of the regressors that were given as `nonparametric`.

        Returns
        -------
        FunctionResult
            A curve with its own confidence band.
        """
        if name not in self._components:
            raise unknown_name(name, self._components, "nonparametric regressor")
        return self._components[name]

    def _predictor(self) -> Predictor:
        curves = (
            CurvePart(part._expansion.features, part._expansion.coefficients, (name,))
            for name, part in self._components.items()
        )
        return SumOfParts((self._curve_part().moving(()), self._linear_predictor(), *curves))

    def _all_coefficients(self) -> FittedCoefficients:
        return self._joint

    def _discrete(self) -> dict[str, Floats]:
        variables = (part._domain.variables[0] for part in self._components.values())
        return {v.name: v.steps for v in variables if v.steps is not None}

    def _extrapolated(self, block: Block) -> Any:
        variables = tuple(part._domain.variables[0] for part in self._components.values())
        return Domain(variables).is_outside(block.columns)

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
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    confounding: Literal["generic", "any"] | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> TransformationResult:
    """Estimate φ(y) = ψ(z) + β′x + u, E[u | w] = 0, with one entry of β fixed at 1.

    Solved for that entry's variable, this is a partially linear model in which y is an endogenous
    regressor. By default φ and ψ have `smooth_iv`'s bases and prior.

    Parameters
    ----------
    model, data, weights, cluster, panel, draws, rng
        As for `sieve_iv`, with one outcome and no absorbed fixed effects. Without a bracket, the
        regressors are exogenous and are the instruments.
    nonparametric : str or sequence of str
        z: those of the bracket's regressors that enter through ψ, additively.
    normalize : str, optional
        The numeric variable whose coefficient is 1; by default the first linear one.
    basis, instrument_basis : basis or dict of bases, optional
        With either, the fit is series two-stage least squares. A variable that is given no basis
        gets a cubic spline on quantile knots, whose segments grow as n^(1/5).
    confounding : "generic" or "any", optional
        As for `smooth_iv`. It is "any" by default: the regression here is of x on y, and borrowing
        from it helps in some designs and harms in others.

    Returns
    -------
    TransformationResult
        φ as the curve, β in `params`, and each ψ from `component`.

    References
    ----------
    Florens (2010), §3.

    Examples
    --------
    >>> design = fi.simulate.transformation(50_000, rng=0)
    >>> fi.transformation_iv(design.formula, design.data).params.round(1).to_dict()
    {'x1': 1.0, 'x2': 0.5}
    """
    plan, sample = Draws.of(draws, rng), read_sample(model, data, weights, cluster, panel)
    layout = sample.layout
    curved = names("nonparametric", nonparametric)
    normalised = _normalised(layout, curved, normalize)
    solved = NormalisedModel.of(sample, normalised, curved)
    require_variation(
        solved.sample, (*solved.curved, normalised, *solved.linear), solved.instruments
    )

    bases = GivenBases(basis, instrument_basis)
    has_slopes_by_cell = layout.with_multipliers(solved.linear) != solved.linear
    has_prior = wants_prior(*bases) and not has_slopes_by_cell
    asked = "any" if confounding is None else confounding
    assumed = read_confounding(asked, under_prior=has_prior)
    fit = under_prior(solved, bases, assumed) if has_prior else on_sieve(solved, bases)
    about = fit.description.checked(sample, fit.diagnostics)
    maps = _to_functions(fit)

    def function(name: str, label: str, shift: float = 0.0) -> FunctionResult:
        design, step = Design.of((fit.functions.axis(name),)), maps[name]
        covariance = step @ fit.covariance @ step.T
        coefficients = step @ fit.coefficients + shift * design.constant
        bootstrap = Multiplier.single(plan, design, covariance)
        return FunctionResult(
            nobs=sample.nobs,
            _about=replace(about, outcome=f"{label}({name})"),
            _domain=design_domain(sample, design),
            _expansion=Expansion(design, coefficients, covariance, bootstrap),
        )

    linear = fit.linear
    to_slopes = np.zeros((1 + linear.size, len(fit.covariance)))  # the first slope is fixed
    to_slopes[1:, fit.functions.size :] = -linear.in_units(np.eye(linear.size))
    slopes = np.append(1, to_slopes[1:] @ fit.coefficients)
    labels = (normalised, *linear.labels)
    phi = function(layout.outcome, "φ", sample.mean(normalised))
    table = coefficient_table(sample, labels, slopes, to_slopes @ fit.covariance @ to_slopes.T)
    to_all = np.vstack([maps[layout.outcome], to_slopes, *(maps[name] for name in curved)])
    joint = FittedCoefficients(
        to_all @ fit.coefficients, to_all @ fit.covariance @ to_all.T, table.kind
    )
    return TransformationResult(
        nobs=sample.nobs,
        basis=fit.bases.basis,
        instrument_basis=fit.bases.instrument_basis,
        _about=phi._about,
        _domain=phi._domain,
        _expansion=phi._expansion,
        _coefficients=table,
        _joint=joint,
        _controls=linear_terms(sample, (normalised,)) + linear,
        _components={name: function(name, "ψ") for name in curved},
        _layout=layout,
        _fit_statistics=fit.statistics,
    )


def _to_functions(fit: NormalisedFit) -> dict[str, Floats]:
    """Return, by variable, the matrix from the fit's coefficients to those of its φ or ψ.

    The fit is x₁ − its mean = φ̃(y) + Σ ψ̃(z) + linear terms. So ψ is ψ̃'s mean less ψ̃, and φ
    takes up those means and the linear terms' constants.
    """
    y_axis, *z_axes = fit.functions.axes
    rows, size, first = np.eye(len(fit.covariance)), fit.functions.size, y_axis.size
    level = fit.means[first:] @ rows[first:size] - fit.linear.offsets @ rows[size:]
    maps = {y_axis.name: rows[:first] + np.outer(y_axis.constant, level)}
    for axis in z_axes:
        own = slice(first, first + axis.size - 1)  # an additive term lacks its first function
        mean = np.outer(axis.constant, fit.means[own] @ rows[own])
        maps[axis.name] = mean - np.pad(rows[own], ((1, 0), (0, 0)))
        first = own.stop
    return maps


def _normalised(layout: Layout, curved: tuple[str, ...], asked: str | None) -> str:
    """Check the nonparametric regressors, and return the variable whose coefficient is 1."""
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
