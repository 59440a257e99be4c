"""Confidence bands and intervals that allow for a published estimator's regularisation bias.

The estimate is set beside the posterior of `smooth_iv`, as `inference.bias_allowance` describes.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._errors import FastIVError
from .._products import congruent, times
from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Design
from ..bases.evaluation import Columns, Features
from ..bases.linear_terms import Linear
from ..bases.placing import spline_on
from ..inference.bias_allowance import ComparedFeatures, WholeError
from ..inference.bootstrap.multiplier import Draws, Multiplier
from ..inference.effects.influence import Sensitivity
from ..inference.series_posterior.conditions import rich_conditions
from ..inference.series_posterior.fitting import PosteriorFit, measure
from ..quasi_bayes.overidentification import ChiSquare
from ..rows.sample import Sample
from ..solvers.whitening import square_root
from .curve import CurveResult
from .domain import Domain
from .expansion import Expansion
from .model import Linearisation
from .sample_averages import SampleAverages
from .sieve_fit import curve_coefficients, linearise, to_curve, to_reported

Curve = TypeVar("Curve", bound=CurveResult)
BIAS_INCLUDED = (
    "Bands and intervals for the curve include its bias, as its distance from smooth_iv's curve "
    "shows it. They rest on that method's assumptions, and smooth_iv's own are narrower."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class ComparedExpansion(Expansion):
    """An estimate whose covariance is the second moment of its whole error."""

    features: ComparedFeatures
    own: Expansion
    posterior: Expansion

    @classmethod
    def of(
        cls, own: Expansion, posterior: Expansion, draws: Draws, further: Floats | None = None
    ) -> "ComparedExpansion":
        """Set an estimate beside the posterior.

        `further` is a square root of the covariance of an independent error in the estimate's own
        coefficients.
        """
        assert isinstance(posterior.features, Design)
        size, extra = len(own.coefficients), (0, len(posterior.coefficients) + 1)
        centre = own.coefficients if own.unrestricted is None else own.unrestricted
        features = ComparedFeatures(
            own.features, centre, posterior.features, posterior.coefficients
        )
        root = np.pad(square_root(posterior.covariance), ((0, 0), (size, 0)))
        if further is not None:
            root = np.vstack([root, np.pad(further, ((0, 0), (0, root.shape[1] - size)))])
        error = WholeError(draws, features, root)
        return cls(
            features=features,
            coefficients=np.pad(own.coefficients, extra),
            covariance=error.second_moment,
            bootstrap=error,
            unrestricted=None if own.unrestricted is None else np.pad(own.unrestricted, extra),
            shapes=own.shapes,
            means=own.means,
            own=own,
            posterior=posterior,
        )

    @property
    def basis(self) -> Features:
        return self.own.features

    def draws(self) -> Floats:
        """Return draws of the curve. Under a shape they are the posterior's, projected on it."""
        if not self.shapes:
            return super().draws()
        shaped = replace(
            self.posterior, unrestricted=self.posterior.coefficients, shapes=self.shapes
        )
        return np.pad(shaped.draws(), ((0, 0), (len(self.own.coefficients), 1)))

    def mean_derivatives(self) -> Floats:
        return self.features.joined(self.own.mean_derivatives(), self.posterior.mean_derivatives())


@dataclass(frozen=True, eq=False)
class _ComparedAverages(SampleAverages):
    """The sample's averages of `ComparedFeatures`, from those of its two bases."""

    features: ComparedFeatures
    parts: tuple[tuple[SampleAverages, Features], ...]

    @classmethod
    def beside(
        cls, own: SampleAverages, sample: Sample, domain: Domain, features: ComparedFeatures
    ) -> "_ComparedAverages":
        other = SampleAverages.of(sample, domain, features.reference, tuple(own.groups))
        assert other is not None
        return cls(
            slopes={key: features.joined(own.slopes[key], other.slopes[key]) for key in own.slopes},
            group_slopes={
                key: features.joined(rows, other.group_slopes[key])
                for key, rows in own.group_slopes.items()
            },
            groups=own.groups,
            means=None,
            histogram=None,
            endogenous=own.endogenous,
            features=features,
            parts=(
                (own, domain.composed(features.own)),
                (other, domain.composed(features.reference)),
            ),
        )

    def rows(self, features: Features, columns: Columns, deriv: int, wrt: str) -> Floats:
        each = (averages.rows(basis, columns, deriv, wrt) for averages, basis in self.parts)
        return self.features.joined(*each)


@dataclass(frozen=True, eq=False)
class Allowance:
    """The posterior against which an estimate's bias is measured. `fit` is None if it failed."""

    sample: Sample
    fit: PosteriorFit | None = None
    warning: str | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        controls: Linear,
        *,
        regressors: tuple[str, ...] | None = None,
        combine: str | None = None,
        has_shape: bool = False,
        lags: int | None = None,
    ) -> "Allowance":
        """Fit the posterior, with the controls that the estimator has kept."""
        try:
            conditions = rich_conditions(
                sample,
                regressors=regressors,
                combine=combine,
                confounding="generic",
                in_pairs_only=has_shape,
                frees_slopes=True,
            )
            measured = measure(sample, conditions._replace(controls=controls), screened=False)
            return cls(sample, measured.fit(lags))
        except FastIVError as refusal:
            warning = (
                "The band leaves out the estimate's bias, and may miss g: smooth_iv's curve is "
                f"needed to measure that, and this model has none. {refusal}"
            )
            return cls(sample, warning=warning)

    @property
    def overidentification(self) -> ChiSquare | None:
        return self.fit.statistics.overidentification if self.fit else None

    def applied_to(self, result: Curve, draws: Draws, further: Floats | None = None) -> Curve:
        """Return the result with the allowance. Its linear terms keep their own covariance.

        `further` is as for `ComparedExpansion`.
        """
        if (fit := self.fit) is None:
            return result
        sample, domain = self.sample, result._domain
        posterior = _posterior_expansion(sample, fit, domain, draws)
        expansion = ComparedExpansion.of(result._expansion, posterior, draws, further)

        # The linear terms before the controls, if there are any, keep their covariance with ĝ.
        size, whole = len(result._expansion.coefficients), len(expansion.coefficients)
        step = _to_result(fit, result, size)
        cross = times(step[:whole], times(fit.covariance, step[whole:].T))
        others = slice(cross.shape[1] - fit.moments.sieve.controls.size)
        if result._cross is not None:
            cross[:size, others] = result._cross[:, others]

        averages = result._averages
        return replace(
            result,
            _expansion=expansion,
            _cross=cross,
            _averages=averages
            and _ComparedAverages.beside(averages, sample, domain, expansion.features),
            _linearisation=Linearisation(
                influence=linearise(sample, fit, fit.lags, step).influence,
                sensitivity=_padded(result._linearisation.sensitivity, size, whole),
                lags=fit.lags,
            ),
            _caveats=(),
        )


def _posterior_expansion(
    sample: Sample, fit: PosteriorFit, domain: Domain, draws: Draws
) -> Expansion:
    """Return the posterior's curve, with a value wherever the estimate has one."""
    sieve = fit.moments.sieve
    continuous = {variable.name for variable in domain.regressors if variable.values is None}

    def interpolated(axis: Axis) -> Axis:
        if axis.values is None or axis.name not in continuous:
            return axis
        return spline_on(sample, axis.name, 1, axis.values)

    terms = tuple(tuple(map(interpolated, term)) for term in sieve.regressors.terms)  # type: ignore[arg-type]
    design = replace(sieve.regressors, terms=terms)
    covariance = congruent(fit.covariance, to_curve(sieve).T)
    return Expansion(
        features=design,
        coefficients=curve_coefficients(sieve, fit.coefficients),
        covariance=covariance,
        bootstrap=Multiplier.single(draws, design, covariance),
        means=fit.moments.regressor_means,
    )


def _to_result(fit: PosteriorFit, result: CurveResult, own_size: int) -> Floats:
    """Return the matrix from the posterior's error to that of all the result's coefficients.

    The controls' errors are scaled to the standard errors that the result has for them.
    """
    sieve, variances = fit.moments.sieve, np.diag(result._coefficients.covariance)
    of_curve, of_controls = np.split(to_reported(sieve), [sieve.regressors.size])
    others = len(variances) - len(of_controls)
    posterior_variances = np.sum(times(of_controls, fit.covariance) * of_controls, axis=1)
    scales = np.sqrt(np.maximum(variances[others:], 0) / np.maximum(posterior_variances, 1e-300))
    padded = np.pad(of_curve, ((own_size, 1 + others), (0, 0)))
    return np.vstack([padded, scales[:, None] * of_controls])


def _padded(sensitivity: Sensitivity | None, size: int, whole: int) -> Sensitivity | None:
    """Return the estimate's own sensitivity, for a curve that now has `whole` coefficients."""
    if sensitivity is None:
        return None
    response = np.insert(sensitivity.response, [size] * (whole - size), 0, axis=0)
    return replace(sensitivity, response=response)
