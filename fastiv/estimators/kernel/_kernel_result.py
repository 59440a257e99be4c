"""What the kernel estimators share: rows, controls, bandwidths and the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._errors import FastIVError
from ..._types import Floats
from ...bases.design import Design
from ...bases.linear_terms import Linear, linear_terms
from ...bases.sieve import Sieve, centred_outcome, check_rows
from ...moments.gram import accumulate
from ...moments.scores import ONE, score_covariance
from ...results import plots
from ...results.curve import CurveResult
from ...results.domain import Domain
from ...rows.blocks import Block, Memory
from ...rows.sample import Sample
from ...smoothing.bandwidths import is_discrete
from ...smoothing.kernel_functions import Kernel
from ...smoothing.product_kernel import Product
from ...solvers.regularisation import Path

BIAS_NOTE = "The bands leave out the bias from smoothing and regularisation."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KernelResult(CurveResult):
    """A curve from a kernel method, which can also show how its tuning was chosen."""

    _path: Path | None = None

    def plot_selection(self, ax: Any = None) -> Any:
        """Draw the criterion that chose α or the number of iterations, with the choice marked."""
        if self._path is None:
            raise FastIVError("The tuning was given, so there is no selection path.")
        (ax,) = plots.panels(ax)
        ax.loglog(self._path.candidates, self._path.criterion, label="criterion")
        ax.axvline(self._path.chosen, color="0.4", linestyle="--", label="chosen")
        ax.set(xlabel=self._path.name, ylabel="criterion")
        ax.legend(frameon=False)
        return ax


def screened_controls(sample: Sample) -> tuple[Linear, Floats]:
    """The controls that are not redundant, and the Gram matrix of [1, controls, outcome]."""
    controls = linear_terms(sample, sample.layout.controls, controls=True)
    check_rows(sample, controls.size + 4)
    moments = accumulate(sample, Sieve(ONE, ONE, controls, centred_outcome(sample)))
    return moments.sieve.controls, moments.gram[1:, 1:]


def product_kernel(
    sample: Sample,
    kernel: Kernel,
    names: Sequence[str],
    given: dict[str, float],
    rule: Callable[[str, int], float],
) -> Product:
    """`rule` gives a Gaussian bandwidth from a variable's name and the number of smooth ones."""
    smooth = [name for name in names if given.get(name, not is_discrete(sample, name))]
    widths = {
        name: given[name]
        if name in given
        else kernel.equivalent * rule(name, len(smooth))
        if name in smooth
        else 0.0
        for name in names
    }
    for name in smooth:
        if not 1e-12 < widths[name] / np.ptp(sample.range(name)) < 1e6:
            raise FastIVError(
                f"The bandwidth for {name!r} is out of all proportion to its range; check for "
                "outliers."
            )
    return Product(kernel, widths)


def kernel_domain(sample: Sample, product: Product) -> Domain:
    return Domain.of(
        sample, {n: None if h else sample.few_values(n) for n, h in product.bandwidths.items()}
    )


def describe_bandwidths(kernel: Kernel, widths: dict[str, float]) -> tuple[str, str]:
    listed = ", ".join(
        f"{name} {width:.3g}" if width else f"{name} discrete" for name, width in widths.items()
    )
    return "Bandwidths", f"{listed} ({kernel.name} kernel)"


def residual_covariance(sample: Sample, rows: Block, *parts: tuple[Design, Floats]) -> Floats:
    """Of the means of design × residual, side by side. `rows` are the sample's complete ones."""
    errors = {f" error {j}": residuals for j, (_, residuals) in enumerate(parts)}
    extended = replace(sample, source=Memory(rows.with_columns(errors)), steps=())
    designs = [design for design, _ in parts]
    return score_covariance(
        extended, designs, lambda block: (block, [block[name] for name in errors])
    )
