"""The joint prior of g's bends θ and the confounding's bends h, when the confounding is generic.

In directions j = 1, 2, ... from smooth to rough, in which the regression has unit noise,

    z = θ + h + noise,        h = (a − 1) θ + η + φ f.

θ and η are independent normal processes, each with its own smoothness and amplitude. The regression
shows the share a of θ, which simultaneity or measurement error can make less than one. f is the
confounding that a latent-index first stage would give, and φ is standard normal.

A *shape* is a value of a, the two smoothnesses and the ratio of the amplitudes. The shapes are an
even sample from their prior. The regression says much about each shape's overall size, so a
*member* of the mixture is a shape with one size, which is drawn from the posterior given z.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastiv_ext import kernels

from .._types import Floats, Indices
from . import specification as spec

# Of all such steps, these give 64 and 128 points the least error in integrating smooth functions.
LATTICE_STEPS = (1, 11, 15, 27, 35)


class Slopes(NamedTuple):
    """The slopes of g's line and of h's, in standard deviations of y for each one of x."""

    estimates: Floats
    covariance: Floats
    explained: float  # the share of x's variance that the instruments explain


class Members(NamedTuple):
    """Normal priors, as member × direction, and their weights given the regression."""

    curve_variance: Floats  # θ's
    own_variance: Floats  # η's
    shown: Floats  # a
    log_weights: Floats  # the prior's times the evidence, with one for each member
    mean_squares: Floats  # of the amplitude of aθ + η, which is what the regression sees

    @classmethod
    def of(
        cls, count: int, z: Floats, deviations: Floats, selection: Floats, explained: Floats
    ) -> "Members":
        """Weigh `count` shapes by the regression, and give each its size.

        `deviations` are the standard deviations, in each direction, of a process of amplitude one
        and smoothness zero. `selection` is f. `explained` is the share of each direction's variance
        that the instruments explain. Since E[u | w] = 0, confounding can hide only the rest.
        """
        shapes, spectra = _shapes(count), _spectra(deviations)
        shown = 1 - np.outer(1 - shapes.shown, 1 - explained)
        curve = spectra[shapes.curve_smoothness] * shapes.curve_amplitude[:, None] ** 2
        own = spectra[shapes.own_smoothness] * shapes.own_amplitude[:, None] ** 2
        seen = shown**2 * curve + own

        exponents = np.arange(1.0 - spec.BEND_SIZE_COUNT, 1)
        sizes = spec.MOST_BEND_SIZE * spec.BEND_SIZE_STEP**exponents
        logs = _log_prior(np.outer(shapes.curve_amplitude, sizes))
        logs += kernels.log_densities(z, selection, seen, sizes**2)
        peaks = logs.max(axis=1)
        probabilities = np.exp(logs - peaks[:, None])
        totals = probabilities.sum(axis=1)
        probabilities /= totals[:, None]

        squares = _quantiles(sizes, probabilities, shapes.size_level)[:, None] ** 2
        mean_squares = seen.sum(axis=1) / np.sum(deviations**2) * (probabilities @ sizes**2)
        return cls(curve * squares, own * squares, shown, peaks + np.log(totals), mean_squares)

    def given(self, slopes: Slopes) -> "Members":
        """Reweigh the members by how far the regression's slope is attenuated.

        What attenuates the bends is likely to attenuate the line as much. So a member with a < 1
        often has little other confounding, and h's slope is then about

            (a − 1) × (1 − explained) × g's slope.
        """
        shown = _shapes(len(self.log_weights)).shown
        to_other = np.column_stack([(1 - shown) * (1 - slopes.explained), np.ones_like(shown)])
        other = to_other @ slopes.estimates
        noise = np.sum(to_other @ slopes.covariance * to_other, axis=1)

        def log_density(deviation: float) -> Floats:
            variance = noise + deviation**2
            return -(other**2 / variance + np.log(variance)) / 2

        usual, slight = log_density(spec.USUAL_CONFOUNDING), log_density(spec.SLIGHT_CONFOUNDING)
        chance = spec.SLIGHT_CONFOUNDING_PROBABILITY
        either = np.logaddexp(np.log(chance) + slight, np.log(1 - chance) + usual)
        logs = np.where(shown < 1, either, usual)
        return self._replace(log_weights=self.log_weights + logs - np.logaddexp.reduce(logs))

    def among(self, kept: np.ndarray) -> "Members":
        return Members(*(field[kept] for field in self))


class _Shapes(NamedTuple):
    shown: Floats
    curve_amplitude: Floats  # the larger of the two amplitudes is one
    own_amplitude: Floats
    curve_smoothness: Indices  # into the specification's values
    own_smoothness: Indices
    size_level: Floats  # the quantile of its size's posterior that the shape takes


def _shapes(count: int) -> _Shapes:
    of_shown = spec.FULLY_SHOWN_PROBABILITY, spec.SHOWN_POWER
    return _even_sample(count, *of_shown, spec.MOST_AMPLITUDE_RATIO, spec.SMOOTHNESS_WEIGHTS)


@lru_cache(maxsize=2)
def _even_sample(
    count: int, fully_shown: float, power: float, most_ratio: float, weights: tuple[float, ...]
) -> _Shapes:
    """Take the shapes' quantiles from a rank-one lattice, which fills the unit cube evenly."""
    lattice = (np.outer(LATTICE_STEPS, np.arange(count)) % count + 0.5) / count
    shown, ratio, curve, own, size = lattice
    ratios = most_ratio ** (2 * ratio - 1)  # of θ's amplitude to η's
    chances = np.cumsum(weights) / sum(weights)
    return _Shapes(
        shown=np.minimum(shown / (1 - fully_shown), 1) ** power,
        curve_amplitude=np.minimum(ratios, 1),
        own_amplitude=np.minimum(1 / ratios, 1),
        curve_smoothness=np.searchsorted(chances, curve),
        own_smoothness=np.searchsorted(chances, own),
        size_level=size,
    )


def _spectra(deviations: Floats) -> Floats:
    """Return the variances (smoothness × direction) of processes with the same total variance.

    Each is the given process' spectrum, divided by a power of the direction's frequency, which is
    its rank. Directions with equal deviations have no order, and share one.
    """
    frequencies = 2.0 + np.searchsorted(-deviations, -deviations)
    tilted = deviations**2 / frequencies ** np.array(spec.SMOOTHNESS)[:, None]
    return tilted * (np.sum(deviations**2) / tilted.sum(axis=1, keepdims=True))


def _log_prior(amplitudes: Floats) -> Floats:
    """Return the log weight of θ's amplitude. It rises to a peak, and then falls."""
    logs = np.log(amplitudes / spec.LIKELIEST_BEND_SIZE)
    return np.minimum(spec.BEND_SIZE_RISE * logs, -spec.BEND_SIZE_FALL * logs)


def _quantiles(sizes: Floats, probabilities: Floats, levels: Floats) -> Floats:
    """Return a quantile for each row of probabilities on the geometric grid `sizes`.

    Each probability is uniform over its cell of the grid, on the log scale.
    """
    below = np.cumsum(probabilities, axis=1) - probabilities
    passed = np.clip((levels[:, None] - below) / np.maximum(probabilities, 1e-300), 0, 1)
    return sizes[0] * spec.BEND_SIZE_STEP ** (passed.sum(axis=1) - 0.5)
