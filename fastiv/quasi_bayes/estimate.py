"""The engine's output: the posterior mean, with a covariance that holds in repeated samples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Floats
from .linear_moments import LinearMoments
from .overidentification import ChiSquare, j_statistic
from .posterior import LinearModel, Posterior
from .prior import Prior
from .terms import Interaction, Smooth, Term, places_of


class FitStatistics(NamedTuple):
    """The diagnostics of an estimate, as plain numbers that a result can keep."""

    effective_parameters: float  # in all the terms, and the constant
    moment_count: int  # the instrument functions that the fit uses, and the constant
    overidentification: ChiSquare | None
    linearity: ChiSquare | None
    smooth_variables: tuple[str, ...]  # those in which `linearity` takes the function to be linear
    has_interactions: bool  # which `linearity` takes to be zero
    disagreement: float | None = None  # the distance between a `BorrowedEstimate`'s two means


def by_term(terms: tuple[Term, ...], shares: Floats) -> dict[str, float]:
    """Sum a number for each coefficient within each term, and name the sums."""
    places = zip(terms, places_of(terms), strict=True)
    return {term.name: float(shares[place].sum()) for term, place in places}


@dataclass(frozen=True, eq=False)
class Estimate:
    """The quasi-Bayes estimate from linear moments. Each quantity is computed when first asked for.

    With L the map from the whitened moments to the posterior mean, M their robust covariance and V
    the posterior covariance, which takes M to be the identity, the terms' coefficients have the
    covariance

        L M L′ + bias_multiplier × (V − L L′) + d d′.

    The three parts are the sampling error, the regularisation bias that the prior expects, and the
    square of the many-instrument bias d.
    """

    moments: LinearMoments
    terms: tuple[Term, ...]
    prior: Prior
    bias_multiplier: float = 1.0
    # Given the terms' coefficients: the expected gradient g of the log likelihood there. d = V g.
    many_instrument_gradient: Callable[[Floats], Floats] | None = None

    @cached_property
    def model(self) -> LinearModel:
        return LinearModel(self.moments.operator, self.moments.target, self.prior)

    @cached_property
    def posterior(self) -> Posterior:
        return self.model.posterior()

    @cached_property
    def coefficients(self) -> Floats:
        """The terms' coefficients, which hold the constant, and then the controls'."""
        nuisance = self.moments.nuisance
        return nuisance.completion @ self.posterior.mean + nuisance.offset

    @cached_property
    def influence(self) -> Floats:
        """The map from the original moments to the coefficients, at fixed mixture weights."""
        nuisance = self.moments.nuisance
        on_terms = self.posterior.influence @ self.moments.whitener
        return nuisance.completion @ on_terms + nuisance.influence

    @cached_property
    def sampling_covariance(self) -> Floats:
        return self.moments.covariance.of(self.influence.T).matrix

    @cached_property
    def bias_covariance(self) -> Floats:
        """The expected square of the regularisation bias and of the many-instrument bias."""
        covariance, influence = self.posterior.covariance, self.posterior.influence
        squared_bias = self.bias_multiplier * (covariance - influence @ influence.T)
        if self.many_instrument_gradient is not None:
            # Subtracting this bias would add more error than it removes, so it widens the band.
            bias = covariance @ self.many_instrument_gradient(self.posterior.mean)
            squared_bias += np.outer(bias, bias)
        completion = self.moments.nuisance.completion
        return completion @ squared_bias @ completion.T

    @property
    def covariance(self) -> Floats:
        return self.sampling_covariance + self.bias_covariance

    @cached_property
    def effective_parameters(self) -> dict[str, float]:
        """Each term's effective degrees of freedom, by name. They sum to the hat matrix's trace."""
        shares = np.sum(self.posterior.influence * self.moments.operator.T, axis=1)
        return by_term(self.terms, shares)

    def overidentification(self, *, conservative: bool = True) -> ChiSquare | None:
        """Test that some function under the prior meets all the moments. See `j_statistic`."""
        moments = self.moments
        hat = moments.operator @ self.posterior.influence
        return j_statistic(moments.target, hat, moments.noise_covariance, conservative=conservative)

    def linearity(self) -> ChiSquare | None:
        """Test that the terms' free lines and levels alone meet all the moments."""
        moments = self.moments
        lines = np.linalg.qr(moments.operator @ self.prior.lines())[0]
        return j_statistic(moments.target, lines @ lines.T, moments.noise_covariance)

    def statistics(self) -> FitStatistics:
        smooth_variables = tuple(term.name for term in self.terms if isinstance(term, Smooth))
        return FitStatistics(
            effective_parameters=1 + sum(self.effective_parameters.values()),
            moment_count=1 + len(self.moments.target),
            overidentification=self.overidentification(),
            linearity=self.linearity() if smooth_variables else None,
            smooth_variables=smooth_variables,
            has_interactions=any(isinstance(term, Interaction) for term in self.terms),
        )
