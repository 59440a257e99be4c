"""Landweber's and Tikhonov's methods on the kernel system, with their tuning."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._checks import choice, integer, positive
from ..._errors import FastIVError
from ...rows.sample import Sample
from ...smoothing.kernel_functions import Kernel
from ...smoothing.reduced_operator import Smoothers
from ...solvers.whitening import whiten
from ._kernel_system import KernelFit, System
from ._partialling import Partialling
from ._regularisation import (
    MOST_ITERATIONS,
    Inverse,
    Path,
    alpha_grid,
    choose_alpha,
    choose_stop,
    fewest_iterations,
    landweber_inverse,
    plausible_alpha,
    tikhonov_inverse,
    undersmoothing_alpha,
)

UNDERSMOOTHING = 4  # γ gets this many times the iterations that were chosen for g


class Solution(NamedTuple):
    """A regularised fit, with the tuning that gave it."""

    fit: KernelFit
    iterations: int
    alpha: float | None  # None for Landweber
    path: Path | None  # how the tuning was chosen, unless it was given
    inverse: Inverse

    def with_gamma_of(self, undersmoothed: "Solution") -> "Solution":
        """Take γ from an undersmoothed solution.

        The tuning that suits g leaves a regularisation bias that is large relative to γ's standard
        error.
        """
        own = undersmoothed.fit
        fit = self.fit._replace(gamma=own.gamma, gamma_influence=own.gamma_influence)
        return self._replace(fit=fit)

    def describe(self) -> str:
        if self.alpha is None:
            parts = [f"Landweber, {self.iterations:,} iterations"]
        else:
            parts = [f"Tikhonov, alpha {self.alpha:.3g}, {self.iterations} iteration(s)"]
        if self.path:
            parts.append("chosen from the data")
        if self.inverse.unstable:
            parts.append(f"{self.inverse.unstable} unstable direction(s) left at the start")
        return ", ".join(parts)


@dataclass(frozen=True)
class Landweber:
    """Landweber's iteration g ← g + ½ T*(r − T g), started from the ordinary regression."""

    iterations: int | None

    def default_degree(self, kernel: Kernel) -> int:
        return 1 if kernel.order == 2 else 0

    def solve(
        self, sample: Sample, partialling: Partialling, smoothers: Smoothers, exact: bool
    ) -> Solution:
        system = System.on_range(sample, partialling, smoothers, exact=exact, from_regression=True)
        if self.iterations is not None:
            return self._at(system, self.iterations)
        fewest = fewest_iterations(system.strength, sample.nobs)
        path = choose_stop(
            *system.equations,
            system.regression,
            *system.smoothed,
            fewest=fewest,
            noise=system.moment_noise,
        )
        solution = self._at(system, int(path.chosen))._replace(path=path)
        if not system.has_controls:
            return solution
        return solution.with_gamma_of(self._at(system, UNDERSMOOTHING * solution.iterations))

    def _at(self, system: System, iterations: int) -> Solution:
        inverse = landweber_inverse(system.equations[0], iterations)
        fit = system.solve(inverse.matrix, from_regression=True)
        return Solution(fit, iterations, None, None, inverse)


@dataclass(frozen=True)
class Tikhonov:
    """Tikhonov's solution g = (α + T*T)⁻¹ T*r, where α may penalise a derivative."""

    alpha: float | None
    iterations: int
    order: int

    def default_degree(self, kernel: Kernel) -> int:
        return 0

    def solve(
        self, sample: Sample, partialling: Partialling, smoothers: Smoothers, exact: bool
    ) -> Solution:
        if self.order:
            system = System.on_splines(sample, partialling, smoothers, self.order)
        else:
            system = System.on_range(
                sample, partialling, smoothers, exact=exact, from_regression=False
            )
        if self.alpha is not None:
            return self._at(system, self.alpha)
        path = self._choose(system)
        solution = self._at(system, path.chosen)._replace(path=path)
        if not system.has_controls:
            return solution
        alpha = min(path.chosen, undersmoothing_alpha(sample.nobs, self.order))
        return solution.with_gamma_of(self._at(system, alpha))

    def _at(self, system: System, alpha: float) -> Solution:
        inverse = tikhonov_inverse(system.equations[0], system.penalty, alpha, self.iterations)
        fit = system.solve(inverse.matrix, from_regression=False)
        return Solution(fit, self.iterations, alpha, None, inverse)

    def _choose(self, system: System) -> Path:
        operator, target = system.equations
        root, nobs = system.reduced.on_x, system.sample.nobs
        if self.order:  # the equations are then moments, which take the dual norm
            root = whiten(root.T @ root + system.penalty).T
        path = choose_alpha(operator, system.penalty, target, root, alpha_grid(nobs, self.order))
        if self.order:
            return path
        alpha = plausible_alpha(path.chosen, system.strength, system.explained, nobs)
        return replace(path, chosen=alpha)


def read_method(
    method: str, *, alpha: float | None, iterations: int | None, penalty_order: int
) -> Landweber | Tikhonov:
    choice("method", method, "landweber", "tikhonov")
    integer("penalty_order", penalty_order, 0, 2)
    if iterations is not None:
        integer("iterations", iterations, 1, MOST_ITERATIONS if method == "landweber" else 100)
    if method == "tikhonov":
        given = None if alpha is None else positive("alpha", alpha)
        return Tikhonov(given, iterations or 1, penalty_order)
    if alpha is not None or penalty_order:
        raise FastIVError("alpha and penalty_order belong to method='tikhonov'.")
    return Landweber(iterations)
