"""Bandwidths: as given, or by leave-one-out cross-validation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from .._checks import positive
from .._errors import FastIVError, unknown_name
from .._types import Floats
from ..rows.blocks import Block, scattered
from ..rows.sample import Sample
from .kernel_functions import Kernel
from .kernel_sums import sums_for
from .product_kernel import Product
from .smoother import Smoother

Bandwidth: TypeAlias = float | Mapping[str, float] | Literal["cv"] | None
CV_ROWS = 2500


def is_discrete(sample: Sample, name: str) -> bool:
    return sample.few_values(name) is not None


def wants_cv(bandwidth: Bandwidth) -> bool:
    return isinstance(bandwidth, str) and bandwidth == "cv"


def given_bandwidths(
    sample: Sample, bandwidth: Bandwidth, names: Sequence[str]
) -> dict[str, float]:
    """Return the bandwidths that the user fixed, by variable.

    A single number applies to every variable that is not discrete.
    """
    if bandwidth is None or wants_cv(bandwidth):
        return {}
    if not isinstance(bandwidth, Mapping):
        width = positive("bandwidth", bandwidth)
        return {name: width for name in names if not is_discrete(sample, name)}
    for name, width in bandwidth.items():
        if name not in names:
            raise unknown_name(name, names, "smoothed variable")
        positive(f"The bandwidth for {name!r}", width, or_zero=is_discrete(sample, name))
        if width and name in sample.layout.levels:
            raise FastIVError(f"{name!r} is categorical, so its bandwidth must be 0.")
    return {name: float(width) for name, width in bandwidth.items()}


def product_kernel(
    sample: Sample,
    kernel: Kernel,
    names: Sequence[str],
    given: dict[str, float],
    rule: Callable[[str, int], float],
) -> Product:
    """Build a product kernel from the `given` bandwidths, and from `rule` for the rest.

    `rule` takes a variable's name and the number of smoothed variables, and returns a bandwidth for
    the Gaussian kernel.
    """
    smooth = [name for name in names if given.get(name, not is_discrete(sample, name))]
    widths = {name: given.get(name, 0.0) for name in names}
    for name in smooth:
        if name not in given:
            widths[name] = kernel.equivalent * rule(name, len(smooth))
        if not 1e-12 < widths[name] / np.ptp(sample.range(name)) < 1e6:
            raise FastIVError(
                f"The bandwidth for {name!r} is out of all proportion to its range; check for "
                "outliers."
            )
    return Product(kernel, widths)


def cross_validated(
    product: Product, rows: Block, target: Floats, degree: int = 0, widest: float = np.inf
) -> Product:
    """Scale all bandwidths by the factor that minimises the leave-one-out error for `target`.

    The bandwidths given should suit the whole sample. A large sample is subsampled for the search,
    and the factor is carried over at the rate n^(−1/(4 + d)).
    """
    count = len(product.smooth)
    if not count:
        return product
    some = scattered(len(rows), CV_ROWS)
    subsample = rows.take(some)
    to_subsample = (len(rows) / len(subsample)) ** (1 / (4 + count))
    target = target[some].reshape(len(subsample), -1)
    target = target - np.average(target, axis=0, weights=subsample.weights)

    def scaled(multiple: float) -> Product:
        widths = {name: min(h * multiple, widest) for name, h in product.bandwidths.items()}
        return replace(product, bandwidths=widths)

    def loss(multiple: float) -> float:
        sums = sums_for(scaled(multiple * to_subsample), subsample.columns)
        smoother = Smoother.of(sums, subsample, degree, leave_out=True)
        return float(smoother.weights @ ((target - smoother(target)) ** 2).sum(axis=1))

    return scaled(min(2.0 ** np.arange(-1.5, 2.1, 0.5), key=loss))
