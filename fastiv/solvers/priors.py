"""Priors on the coefficients of a rich basis: a free line, plus a Gaussian process of unknown kind.

The choices here were settled by simulation, for coverage first and then for error. docs/smooth.md
says what else was tried.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._matrices import block_diag
from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Column, Design
from .whitening import any_roots

# τ, the root mean square of g around its line, in units of the outcome's spread. Its weights put a
# twentieth on "all but straight", and the rest evenly on the logarithm from about 0.4 up.
AMPLITUDES = 10 ** np.linspace(-3.5, 0.5, 33)
AMPLITUDE_WEIGHTS = 0.025 + AMPLITUDES**2 / (AMPLITUDES**2 + 0.4**2)
FAR = 4.0  # in standard deviations: beyond this a process grows only linearly


@dataclass(frozen=True, eq=False)
class Part:
    """The prior of one term. Under candidate k its coefficients are

        lines[k] @ β + τ × roots[k] @ z,

    with β free and z standard normal. The candidates are equally likely, and the first has
    its line in the regressor itself.
    """

    columns: slice  # among g's coefficients
    lines: Floats  # candidates × coefficients × (0 or 1)
    roots: Floats  # candidates × coefficients × any number

    def scaled(self, factor: float) -> "Part":
        return replace(self, roots=factor * self.roots)


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent parts, each with a candidate and an amplitude τ of its own."""

    free: Floats  # coefficients × directions that have no prior at all
    parts: tuple[Part, ...]
    amplitudes: Floats
    weights: Floats  # of the amplitudes, up to a constant

    def lines(self) -> Floats:
        """The free directions, with each regressor's line in the regressor itself."""
        return np.hstack([self.free, *(self.embedded(part, part.lines[0]) for part in self.parts)])

    def embedded(self, part: Part, directions: Floats) -> Floats:
        """A part's directions among all of g's coefficients."""
        whole = np.zeros((len(self.free), directions.shape[1]))
        whole[part.columns] = directions
        return whole

    def simplified(self) -> "Prior":
        """The first candidates, with one amplitude for all: enough for a fit's residuals."""
        if not self.parts:
            return self
        root = np.hstack([self.embedded(part, part.roots[0]) for part in self.parts])
        joint = Part(slice(None), np.empty((1, len(root), 0)), root[None])
        return replace(self, free=self.lines(), parts=(joint,))


def curve_prior(
    design: Design,
    means: Floats,
    sizes: Mapping[str, float],
    *,
    categorical: Collection[str] = (),
    own_lines: bool = False,
) -> Prior:
    """For g on `design` less its mean. `means` are those of the design's columns.

    `sizes` is the unit of τ for each regressor. With `own_lines` a free line is always one in the
    regressor itself, for instruments that could not tell it from one in its logarithm.
    """
    free, parts, first = [], [], 0
    for term in design.terms:
        assert not isinstance(term, Column)
        shape, size = [axis.size for axis in term], max(sizes[axis.name] for axis in term)
        columns = slice(first, first + int(np.prod(shape)))
        masses = np.maximum(means[columns], 0).reshape(shape)
        first = columns.stop
        unpenalised = np.empty((masses.size, 0))
        if len(term) == 2:
            margins = masses.sum(axis=1), masses.sum(axis=0)
            parts.append(_interaction(columns, term, margins, categorical).scaled(size))
        elif term[0].name in categorical or masses.size == 2:
            unpenalised = np.eye(masses.size)[:, 1:] - masses[1:]
        else:
            parts.append(_main_effect(columns, term[0], masses, own_lines).scaled(size))
        free.append(unpenalised)
    return Prior(block_diag(*free), tuple(parts), AMPLITUDES, AMPLITUDE_WEIGHTS)


def _main_effect(columns: slice, axis: Axis, mass: Floats, own_lines: bool) -> Part:
    """Five processes on each of three scales: x itself, x made symmetric, and that with its
    tails drawn in, on which g bends mostly where the data are dense. The last one's line levels
    off far out, so that a few extreme rows do not settle its slope."""
    own = _standardised(axis.nodes, mass)
    symmetric = _symmetrised(own, mass)
    scales = np.array([own, symmetric, _standardised(np.arcsinh(symmetric), mass)])
    levelled = _standardised(symmetric / _tamed(symmetric, mass)[0], mass)
    lines = np.array([own, own, own] if own_lines else [own, symmetric, levelled])
    roots = _processes(scales, mass)
    to_coefficients = axis.represent(np.eye(axis.size))
    lines = np.repeat(lines, len(roots) // len(scales), axis=0)[:, :, None]
    return Part(columns, to_coefficients @ lines, to_coefficients @ roots)


def _interaction(
    columns: slice, axes: tuple[Axis, ...], masses: tuple[Floats, ...], categorical: Collection[str]
) -> Part:
    """The product of two processes with mean zero. Each is a line, bent or not."""
    factors = []
    for axis, mass in zip(axes, masses, strict=True):
        if axis.name in categorical or axis.size == 2:
            effects = np.eye(axis.size) - mass
            factors.append([effects / np.sqrt(mass @ np.sum(effects**2, axis=1))])
            continue
        scale = _symmetrised(_standardised(axis.nodes, mass), mass)
        line = scale[:, None]
        bent = np.hstack([line, _processes(scale[None], mass)[0]]) / np.sqrt(2)
        factors.append([axis.represent(bent), axis.represent(line)])
    roots = [np.kron(*pair) for pair in product(*factors)]
    padded = [np.pad(root, ((0, 0), (0, roots[0].shape[1] - root.shape[1]))) for root in roots]
    return Part(columns, np.empty((len(roots), len(roots[0]), 0)), np.array(padded))


def _outer_quantiles(points: Floats, mass: Floats) -> Floats:
    return np.interp([0.025, 0.5, 0.975], np.cumsum(mass) - mass / 2, points)


def _tamed(scale: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """How much each point must shrink to grow only logarithmically beyond FAR, and the masses with
    the far points played down, so that an outlier sets no scale."""
    excess = np.maximum(np.abs(scale) / FAR, 1)
    stretch = excess / (1 + np.log(excess))
    weights = mass / excess**4
    return stretch, weights / weights.sum(axis=-1, keepdims=True)


def _standardised(points: Floats, mass: Floats) -> Floats:
    """With mean zero and variance one, both robust to outliers."""
    low, middle, high = _outer_quantiles(points, mass)
    rough = (points - middle) / (high - low) * 4
    weights = _tamed(rough, mass)[1]
    centred = rough - weights @ rough
    return centred / np.sqrt(weights @ centred**2)


def _symmetrised(points: Floats, mass: Floats) -> Floats:
    """log(1 + rate × (x − median)) / rate, with the rate that makes the outer quantiles symmetric.

    It is continued linearly before it reaches its pole.
    """
    low, middle, high = _outer_quantiles(points, mass)
    ratio = np.clip((high - middle) / max(middle - low, 1e-300), 1e-3, 1e3)
    rate = (ratio - 1) / (high - middle) if ratio > 1 else (1 - 1 / ratio) / (middle - low)
    if abs(rate) < 1e-12:
        return points
    floor = min(ratio, 1 / ratio) / 2
    shifted = rate * (points - middle)
    inside = np.maximum(shifted, floor - 1)
    return _standardised((np.log1p(inside) + (shifted - inside) / floor) / rate, mass)


def _processes(scales: Floats, mass: Floats) -> Floats:
    """Roots (process × point × any) of five covariances on each scale in turn, each net of a line
    and with a unit mean square. The first three are splines' priors, which have no length of their
    own. The arrays' first axis is the scale."""
    stretch, weights = _tamed(scales, mass)
    t = scales / stretch
    distance = np.abs(t[:, :, None] - t[:, None])
    square = distance * distance
    kernels = [
        square * distance,  # a cubic spline's: g″ is white noise
        square * np.log(distance + 1e-300),  # rougher: kinks are plausible
        (t * t)[:, :, None] * (t * t)[:, None],  # a parabola
        np.expm1(square / (-2 * 1.5**2)),  # analytic, with a few turns
        np.expm1(square / (-2 * 6**2)),  # analytic, and nearly a parabola
    ]
    beside_line, beside_parabola = _nettings(t, weights)

    def net(kernel: Floats, netting: Floats) -> Floats:
        covariance = netting @ kernel @ netting.swapaxes(1, 2)
        mean_square = np.einsum("...sii,si->...s", covariance, weights)
        return covariance / np.maximum(mean_square, 1e-12)[..., None, None]

    covariances = net(np.array(kernels), beside_line)
    quintic = net(-square * kernels[0], beside_parabola)
    covariances[2] = 0.7 * covariances[2] + 0.3 * quintic  # a quintic spline's
    roots = any_roots(covariances.swapaxes(0, 1).reshape(-1, *distance.shape[1:]))
    return np.repeat(stretch, len(kernels), axis=0)[:, :, None] * roots


def _nettings(t: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The matrices that take from any values their weighted regression on a line in t, and on a
    parabola. With √weights × [1, t, t²] = Q R, the regression is [1, t, t²] R⁻¹ Q′ √weights."""
    powers, root = t[:, :, None] ** np.arange(3), np.sqrt(weights)[:, :, None]
    q, r = np.linalg.qr(powers * root)
    polynomials, products = powers @ np.linalg.inv(r), (q * root).swapaxes(1, 2)
    unit = np.eye(t.shape[1])
    return unit - polynomials[:, :, :2] @ products[:, :2], unit - polynomials @ products
