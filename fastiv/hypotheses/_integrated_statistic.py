"""The three kernel tests' statistic and null distribution (Horowitz 2011, §4.3 and A.2)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .._checks import choice, fits_in_memory
from .._errors import FastIVError
from .._types import Cluster, Data, Floats
from ..bases.linear_terms import Linear
from ..bases.sieve import check_rows
from ..diagnostics.checks import Diagnostics
from ..formulas.reading import Model, read_sample, require_bracket
from ..inference.reference_laws import weighted_chi_square_tail
from ..moments.controls import screened_controls
from ..moments.score_covariance import ScoreCovariance
from ..moments.scores import covariance_label
from ..results.hypothesis import TestResult
from ..results.reporting import check_and_report
from ..rows.blocks import Block
from ..rows.clusterings import signed_clusterings
from ..rows.profile import FEW
from ..rows.sample import Sample
from ..smoothing.bandwidths import Bandwidth, cross_validated, given_bandwidths
from ..smoothing.kernel_functions import KERNELS
from ..smoothing.kernel_sums import check_exact, leave_out_sums, sums_for
from ..smoothing.product_kernel import Product
from ..smoothing.smoother import Smoother, unit_weights
from ._ranks import kernels_at_nodes, mid_ranks
from ._series_fit import SeriesFit

GAUSSIAN = KERNELS["gaussian"]
X_NODES, Z_NODES, Z_WIDTH = 24, 4, 0.25
# By default the controls are nonparametric if they are no more than this, and leave this many rows
# to each cell of the discrete ones.
MOST_SMOOTHED, ROWS_PER_CELL = 2, 50
Controls = Literal["linear", "nonparametric"] | None
# About this many of the null distribution's χ² weights matter, and each must be estimated.
LEADING_WEIGHTS = 10


def _smoothed_controls(
    names: tuple[str, ...], cells: float, rows: int, controls: Controls, bandwidth: Bandwidth
) -> tuple[str, ...]:
    """Return the controls that enter nonparametrically, which is all of them or none.

    `cells` is the number of cells that the discrete controls form.
    """
    has_bandwidth = isinstance(bandwidth, Mapping) and not set(names).isdisjoint(bandwidth)
    if controls == "linear":
        if has_bandwidth:
            raise FastIVError("Linear controls are not smoothed, so they take no bandwidth.")
        return ()
    are_few = len(names) <= MOST_SMOOTHED and cells <= max(rows / ROWS_PER_CELL, 1)
    return names if controls or has_bandwidth or are_few else ()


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
    smoothed: tuple[str, ...]  # the controls that enter nonparametrically: all of them, or none

    @classmethod
    def read(
        cls,
        name: str,
        model: Model,
        data: Data,
        *,
        weights: str | None,
        cluster: Cluster,
        bandwidth: Bandwidth,
        exact: bool,
        controls: Controls,
    ) -> "Setting":
        choice("controls", controls, None, "linear", "nonparametric")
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
        linear = screened_controls(sample)
        used = layout.with_multipliers(linear.used)
        cells = math.prod(found[name][1] for name in used if name in discrete)
        smoothed = _smoothed_controls(used, cells, len(rows), controls, bandwidth)
        return cls(sample, linear, rows, ranks, unit, discrete, given, exact, smoothed)

    @property
    def exogenous(self) -> tuple[str, ...]:
        """Return the names of the exogenous variables that are smoothed over: the paper's z."""
        layout = self.sample.layout
        shared = tuple(name for name in layout.regressors if name in layout.instruments)
        return layout.with_multipliers(shared) + self.smoothed

    @property
    def has_linear_controls(self) -> bool:
        return bool(self.controls.size and not self.smoothed)

    def series(self, names: Sequence[str]) -> SeriesFit:
        return SeriesFit.of(self.sample, self.rows, self.controls.design, names, self.discrete)

    def _residualised_ranks(self) -> Block:
        """Return the ranks, after partialling out any linear controls.

        Only the continuous regressors and instruments are residualised. Their density then shows
        how the two move together given the controls.
        """
        layout = self.sample.layout
        names = [name for name in layout.endogenous + layout.excluded if name not in self.discrete]
        if not self.has_linear_controls or not names:
            return self.ranks
        centred = np.column_stack([self.rows[name] - self.sample.mean(name) for name in names])
        pairs = zip(names, self.series(()).residualise(centred).T, strict=True)
        # Rounding would otherwise order the rows that tie in both a variable and the controls.
        rounded = {name: np.round(own / (np.ptp(own) or 1), 9) for name, own in pairs}
        return self.ranks.with_columns(
            {n: mid_ranks(v, self.weights)[0] for n, v in rounded.items()}
        )

    @property
    def outcome(self) -> Floats:
        name = self.sample.layout.outcome
        return self.rows[name] - self.sample.mean(name)

    def _product(
        self, ranks: Block, names: Sequence[str], target: Floats, degree: int = 0
    ) -> Product:
        smooth = [name for name in names if name not in self.discrete]
        rule = 0.3 * len(self.rows) ** (-1 / (4 + len(smooth)))
        product = Product(GAUSSIAN, {name: rule * (name in smooth) for name in names})
        if not set(smooth) <= set(self.given):
            product = cross_validated(product, ranks, target, degree, widest=0.5)
        return replace(
            product, bandwidths={n: self.given.get(n, h) for n, h in product.bandwidths.items()}
        )

    def densities(self, ranks: Block) -> tuple[Floats, dict[str, float]]:
        """Return the matrix F, with shape (row, node), and the bandwidths used.

        F at row i and node (x, z) is the leave-one-out density at (x, wᵢ, zᵢ), times ℓ(zᵢ, z).
        """
        layout = self.sample.layout
        z_count = Z_NODES * min(len(self.exogenous), 2) or 1
        fits_in_memory(
            len(ranks) * X_NODES * z_count,
            "The test's densities",
            "Use a subsample, or validity_test.",
            1 << 27,
        )
        x = np.column_stack([ranks[name] for name in layout.endogenous])
        product = self._product(ranks, layout.excluded + self.exogenous, x)
        common = max([*product.bandwidths.values(), 0.5 / X_NODES ** (1 / x.shape[1])])
        widths = {name: self.given.get(name, common) for name in layout.endogenous}
        volume = np.prod([*widths.values(), *(product.bandwidths[name] for name in product.smooth)])
        x_kernels = kernels_at_nodes(ranks, widths, X_NODES)
        scale = self.weights / volume / len(ranks) / (2 * np.pi) ** (len(widths) / 2)
        x_kernels *= scale[:, None]
        sums = sums_for(product, ranks.columns, self.exact)
        densities = leave_out_sums(sums, x_kernels, [product.power()], ranks.clusters)[0]
        if self.exogenous:
            z_kernels = kernels_at_nodes(
                ranks, dict.fromkeys(self.exogenous, Z_WIDTH * len(self.exogenous) ** 0.5), z_count
            )
            densities = (densities[:, :, None] * z_kernels[:, None]).reshape(len(ranks), -1)
        smooth = {**widths, **product.bandwidths}
        return densities, {
            name: float(h) for name, h in smooth.items() if name not in self.discrete
        }

    def regression(self, names: Sequence[str], boundary: bool) -> Smoother:
        """Return the leave-one-out smoother on these variables.

        It is undersmoothed by n^(−7/40), so that its bias does not reach the statistic.
        """
        product = self._product(self.ranks, names, self.outcome, 1)
        factor = len(self.rows) ** (-7 / 40 / max(len(product.smooth), 1) ** 2)
        narrow = replace(product, bandwidths={n: h * factor for n, h in product.bandwidths.items()})
        sums = sums_for(narrow, self.ranks.columns, self.exact)
        return Smoother.of(sums, self.ranks, 1, leave_out=True, boundary=boundary)

    def test(
        self,
        title: str,
        null: str,
        residuals: Floats,
        correct: Callable[[Floats], Floats],
        *,
        errors: Floats | None = None,
        ranks: Block | None = None,
    ) -> TestResult:
        """Run the test whose statistic is the mean over nodes of (n^(−1/2) Σ uᵢFᵢ)².

        `correct` adjusts F for the estimation of the null model. `errors` replace the residuals in
        the null distribution, if the residuals are noisier than u is. `ranks` replace the plain
        ranks in F.
        """
        sample = self.sample
        densities, widths = self.densities(ranks or self.ranks)
        if np.abs(residuals).max() <= 1e-9 * np.abs(self.outcome).max():
            raise FastIVError("The null model fits the outcome exactly; there is nothing to test.")
        scale = self.weights / np.sqrt(densities.size)
        statistic = float(np.sum((residuals * scale @ densities) ** 2))
        scores = correct(densities)
        scores *= ((residuals if errors is None else errors) * scale)[:, None]
        sums = [
            np.column_stack([np.bincount(codes, column) for column in scores.T])
            for codes, _ in signed_clusterings(self.rows.clusters)
        ]
        # Two ways of clustering can give negative eigenvalues, which the null distribution omits.
        covariance = ScoreCovariance(tuple(own.T @ own for own in sums or [scores])).signed()
        pvalue = weighted_chi_square_tail(statistic, np.linalg.eigvalsh(covariance))
        kind = "nonparametric" if self.smoothed else "linear"
        listed = ", ".join(f"{name} {width:.3g}" for name, width in widths.items())
        about = check_and_report(
            title,
            sample,
            Diagnostics(LEADING_WEIGHTS),
            ("Controls", kind if self.controls.size else ""),
            ("Bandwidths", listed and f"{listed} (ranks)"),
            covariance=covariance_label(sample),
        )
        return TestResult.of(about, null, statistic, pvalue, nobs=sample.nobs, bandwidth=widths)

    def test_regression(
        self, title: str, null: str, names: Sequence[str], boundary: bool
    ) -> TestResult:
        """Test the null that g is the regression on `names`, plus any linear controls.

        With P a series fit and S the kernel smoother, u = (I − S)(I − P) y, and F is corrected by
        the transpose of that. S alone is biased at the ends of the ranks, wherever a variable has
        tails.
        """
        outcome, series = self.outcome, self.series(names)
        check_rows(self.sample, series.rank)
        rest = series.residualise(outcome)
        errors = rest * np.sqrt(len(rest) / (len(rest) - series.rank + 1))
        if not names:
            ranks = self._residualised_ranks()
            return self.test(title, null, rest, series.residualise, errors=errors, ranks=ranks)
        smoother = self.regression(names, boundary)
        used = smoother.fit.supported(smoother.mass)  # a row with no neighbour has no residual

        def correct(densities: Floats) -> Floats:
            densities *= used[:, None]
            densities -= smoother.adjoint(densities)
            return series.residualise(densities)

        if used.mean() < 0.5:
            raise FastIVError(
                f"Most rows have no neighbour in {', '.join(names)}. Use fewer of these, or a "
                "wider bandwidth."
            )
        residuals = (rest - smoother(rest)) * used
        return self.test(
            title, null, residuals, correct, errors=errors, ranks=self._residualised_ranks()
        )
