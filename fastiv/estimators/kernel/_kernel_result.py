"""The kernel estimators' result, and the words of its summary."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..._errors import FastIVError
from ..._types import Floats
from ...diagnostics.checks import rejected_restrictions
from ...inference.bootstrap.multiplier import Draws, Multiplier
from ...results import plots
from ...results.bias_allowance import BIAS_INCLUDED, Allowance
from ...results.curve import CurveResult
from ...results.domain import Domain
from ...results.expansion import Expansion
from ...rows.sample import Sample
from ...smoothing.kernel_functions import Kernel
from ...smoothing.product_kernel import Product
from ._regularisation import Path

BIAS_NOTE = (
    "Bands and intervals for the curve leave out the bias from smoothing and regularisation."
)


class Estimate(NamedTuple):
    values: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KernelResult(CurveResult):
    """A curve from a kernel method, which can also show how its tuning was chosen.

    Attributes
    ----------
    bandwidth : dict or None
        Each variable's bandwidth, in a form that can be passed back. Zero means exact matching.
        It is None for `functional_iv`.
    alpha : float or None
        The Tikhonov regularisation parameter, or None for another method.
    iterations : int or None
        The number of iterations, or None for a method that has none.
    """

    bandwidth: Any = None
    alpha: float | None = None
    iterations: int | None = None
    _path: Path | None = None
    _caveats: tuple[str, ...] = (BIAS_NOTE,)

    def plot_selection(self, ax: Any = None) -> Any:
        """Draw the criterion that chose α or the number of iterations, with the choice marked.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib axes

        Raises
        ------
        FastIVError
            If the tuning was given, and not chosen from the data.
        """
        if self._path is None:
            raise FastIVError("The tuning was given, so there is no selection path.")
        (ax,) = plots.panels(ax)
        ax.loglog(self._path.candidates, self._path.criterion, label="criterion")
        ax.axvline(self._path.chosen, color="0.4", linestyle="--", label="chosen")
        ax.set(xlabel=self._path.name, ylabel="criterion")
        ax.legend(frameon=False)
        return ax


def bias_notes(allowance: Allowance) -> list[str]:
    """Say what the band allows for, and whether the posterior behind it fails its own test."""
    if allowance.fit is None:
        return [BIAS_NOTE]
    rejection = rejected_restrictions(allowance.sample, allowance.overidentification)
    return [BIAS_INCLUDED, rejection] if rejection else [BIAS_INCLUDED]


def kernel_expansion(features: Any, curve: Estimate, plan: Draws) -> Expansion:
    bootstrap = Multiplier.single(plan, features, curve.covariance, common_units=True)
    return Expansion(features, curve.values, curve.covariance, bootstrap)


def kernel_domain(sample: Sample, product: Product) -> Domain:
    return Domain.of(
        sample, {n: None if h else sample.few_values(n) for n, h in product.bandwidths.items()}
    )


def describe_bandwidths(kernel: Kernel, widths: dict[str, float]) -> tuple[str, str]:
    listed = ", ".join(
        f"{name} {width:.3g}" if width else f"{name} discrete" for name, width in widths.items()
    )
    return "Bandwidths", f"{listed} ({kernel.name} kernel)"
