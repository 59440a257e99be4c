"""The statistic and the null law that the three kernel tests share (Horowitz 2011, §4.3, A.2)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._checks import fits_in_memory
from .._errors import FastIVError
from .._types import Cluster, Data, Floats
from ..bases.linear_terms import Linear
from ..bases.sieve import check_rows
from ..formulas.reading import Model, read_sample, require_bracket
from ..inference.checks import Diagnostics
from ..inference.reference_laws import weighted_chi_square_tail
from ..moments.controls import screened_controls
from ..moments.scores import covariance_label
from ..moments.spread import Spread
from ..results.door import check_and_report
from ..results.scalars import TestResult
from ..rows.blocks import Block
from ..rows.clusterings import signed_clusterings
from ..rows.profile import FEW
from ..rows.sample import Sample
from ..smoothing.bandwidths import Bandwidth, cross_validated, given_bandwidths
from ..smoothing.kernel_functions import KERNELS
from ..smoothing.product_kernel import Product
from ..smoothing.smoother import Smoother, check_exact, over_others, sums_for, unit_weights

GAUSSIAN = KERNELS["gaussian"]
X_NODES, Z_NODES, Z_WIDTH = 24, 4, 0.25
LEADING_WEIGHTS = 10  # of the null law: about this many matter, and each must be estimated


def mid_ranks(values: Floats, weights: Floats) -> tuple[Floats, int]:
    """The share of the weight below each value plus half of that at it; and how many there are."""
    tie = np.unique(values, return_inverse=True)[1]
    totals = np.bincount(tie, weights)
    return ((np.cumsum(totals) - totals / 2) / totals.sum())[tie], len(totals)


def nodes(count: int, dimensions: int) -> Floats:
    """(variable, node): midpoints of [0, 1] for the first, and irrational steps for the rest."""
    steps = np.append(1 / count, 2.0 ** (np.arange(1, dimensions) / dimensions))
    return np.outer(steps, np.arange(count) + 0.5) % 1


@dataclass(frozen=True, eq=False)
class Setting:
    """A test's rows, with every variable but the outcome also mapped to [0, 1]."""

    sample: Sample
    controls: Linear
    rows: Block
    ranks: Block
    weights: Floats
    discrete: frozenset[str]
    given: dict[str, float]
    exact: bool

    @classmethod
    def read(
        cls,
        name: str,
        model: Model,
        data: Data,
        weights: str | None,
        cluster: Cluster,
        bandwidth: Bandwidth,
        exact: bool,
    ) -> "Setting":
        sample = read_sample(model, data, weights, cluster, in_memory=name)
        require_bracket(sample)
        check_exact(sample.nobs, exact)
        check_rows(sample, 10)
        layout, rows = sample.layout, sample.rows(name)
        if not layout.endogenous or not layout.excluded:
            raise FastIVError(f"{name} needs an endogenous regressor and an instrument for it.")
        names = layout.with_multipliers(layout.regressors + layout.instruments + layout.controls)
        unit = unit_weights(rows)
        found = {name: mid_ranks(rows[name], unit) for name in names}
        discrete = frozenset(
            name for name in names if found[name][1] <= FEW or name in layout.levels
        )
        given = given_bandwidths(
            sample, bandwidth, [name for name in names if name not in discrete]
        )
        if any(not 1e-4 <= width <= 10 for width in given.values()):
            raise FastIVError(
                "A test's bandwidth is on the scale of ranks, 0 to 1: use 0.0001 to 10."
            )
        ranks = replace(rows, columns={name: found[name][0] for name in names})
        return cls(sample, screened_controls(sample), rows, ranks, unit, discrete, given, exact)

    @property
    def exogenous(self) -> tuple[str, ...]:
        layout = self.sample.layout
        shared = tuple(name for name in layout.regressors if name in layout.instruments)
        return layout.with_multipliers(shared + self.controls.used)

    @property
    def outcome(self) -> Floats:
        name = self.sample.layout.outcome
        return self.rows[name] - self.sample.mean(name)

    def _product(self, names: Sequence[str], target: Floats, degree: int = 0) -> Product:
        smooth = [name for name in names if name not in self.discrete]
        rule = 0.3 * len(self.rows) ** (-1 / (4 + len(smooth)))
        product = Product(GAUSSIAN, {name: rule * (name in smooth) for name in names})
        if not set(smooth) <= set(self.given):
            product = cross_validated(product, self.ranks, target, degree, widest=0.5)
        return replace(
            product, bandwidths={n: self.given.get(n, h) for n, h in product.bandwidths.items()}
        )

    def densities(self) -> tuple[Floats, dict[str, float]]:
        """F: for each row and node (x, z), the others' density at (x, wᵢ, zᵢ), times ℓ(zᵢ, z)."""
        layout, ranks = self.sample.layout, self.ranks
        z_count = Z_NODES * min(len(self.exogenous), 2) or 1
        fits_in_memory(
            len(ranks) * X_NODES * z_count,
            "The test's densities",
            "Use a subsample, or validity_test.",
            1 << 27,
        )
        x = np.column_stack([ranks[name] for name in layout.endogenous])
        product = self._product(layout.excluded + self.exogenous, x)
        common = max([*product.bandwidths.values(), 0.5 / X_NODES ** (1 / x.shape[1])])
        widths = {name: self.given.get(name, common) for name in layout.endogenous}
        volume = np.prod([*widths.values(), *(product.bandwidths[name] for name in product.smooth)])
        bumps = self._bumps(widths, X_NODES)
        bumps *= (self.weights / volume / len(ranks) / (2 * np.pi) ** (len(widths) / 2))[:, None]
        sums = sums_for(product, ranks.columns, self.exact)
        densities = over_others(sums, bumps, [product.power()], ranks.clusters)[0]
        if self.exogenous:
            spread = self._bumps(
                dict.fromkeys(self.exogenous, Z_WIDTH * len(self.exogenous) ** 0.5), z_count
            )
            densities = (densities[:, :, None] * spread[:, None]).reshape(len(ranks), -1)
        smooth = {**widths, **product.bandwidths}
        return densities, {
            name: float(h) for name, h in smooth.items() if name not in self.discrete
        }

    def _bumps(self, widths: dict[str, float], count: int) -> Floats:
        squares = np.zeros((len(self.ranks), count))
        for (name, width), spots in zip(widths.items(), nodes(count, len(widths)), strict=True):
            gaps = np.subtract.outer(self.ranks[name] / width, spots / width)
            squares -= np.square(gaps, out=gaps)
        return np.exp(np.maximum(squares, -80, out=squares) / 2, out=squares)

    def regression(self, names: Sequence[str], boundary: bool) -> Smoother:
        """The leave-one-out regression on these variables, undersmoothed by n^(−7/40) so that its
        bias does not reach the statistic."""
        product = self._product(names, self.outcome, 1)
        factor = len(self.rows) ** (-7 / 40 / max(len(product.smooth), 1) ** 2)
        narrow = replace(product, bandwidths={n: h * factor for n, h in product.bandwidths.items()})
        sums = sums_for(narrow, self.ranks.columns, self.exact)
        return Smoother.of(sums, self.ranks, 1, leave_out=True, boundary=boundary)

    def test(
        self, title: str, null: str, residuals: Floats, correct: Callable[[Floats], Floats]
    ) -> TestResult:
        """The mean over nodes of (n^(−1/2) Σ uᵢFᵢ)². `correct` takes from F what estimating the
        null model takes from the sum."""
        sample, (densities, widths) = self.sample, self.densities()
        if np.abs(residuals).max() <= 1e-9 * np.abs(self.outcome).max():
            raise FastIVError("The null model fits the outcome exactly; there is nothing to test.")
        weighted = residuals * self.weights / np.sqrt(densities.size)
        statistic = float(np.sum((weighted @ densities) ** 2))
        scores = correct(densities)
        scores *= weighted[:, None]
        sums = [
            np.column_stack([np.bincount(codes, column) for column in scores.T])
            for codes, _ in signed_clusterings(self.rows.clusters)
        ]
        # Two ways of clustering can give negative eigenvalues, which the law leaves out.
        covariance = Spread(tuple(own.T @ own for own in sums or [scores])).signed()
        pvalue = weighted_chi_square_tail(statistic, np.linalg.eigvalsh(covariance))
        listed = ", ".join(f"{name} {width:.3g}" for name, width in widths.items())
        about = check_and_report(
            title,
            sample,
            Diagnostics(LEADING_WEIGHTS),
            ("Bandwidths", listed and f"{listed} (ranks)"),
            ("Covariance", covariance_label(sample)),
        )
        return TestResult.of(about, null, statistic, pvalue, nobs=sample.nobs, bandwidth=widths)

    def test_regression(
        self, title: str, null: str, names: Sequence[str], boundary: bool
    ) -> TestResult:
        """Of the null that g is the regression on `names`. The correction is E[F | names]."""
        outcome = self.outcome
        if not names:
            return self.test(title, null, outcome, lambda f: f - self.weights @ f / len(f))
        smoother = self.regression(names, boundary)
        used = smoother.fit.supported(smoother.mass)  # a row with no neighbour has no residual

        def correct(densities: Floats) -> Floats:
            densities *= used[:, None]
            densities -= smoother.adjoint(densities)
            return densities

        if used.mean() < 0.5:
            raise FastIVError(
                f"Most rows have no neighbour in {', '.join(names)}. Use fewer of these, or a "
                "wider bandwidth."
            )
        return self.test(title, null, (outcome - smoother(outcome)) * used, correct)
