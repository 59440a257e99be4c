"""The three kernel tests' rows, densities and regressions (Horowitz 2011, §4.3 and A.2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._checks import choice, fits_in_memory
from .._errors import FastIVError
from .._types import Cluster, Data, Floats, PanelColumns
from ..bases.linear_terms import Linear
from ..bases.sieve import check_rows
from ..diagnostics.checks import Diagnostics
from ..formulas.reading import Model, read_sample, require_bracket
from ..moments.scores import covariance_label
from ..results.hypothesis import TestResult
from ..results.reporting import check_and_report
from ..rows.blocks import Block
from ..rows.clusterings import nested_dummies
from ..rows.levels import absorbed_dummies
from ..rows.profile import FEW
from ..rows.ranks import mid_ranks
from ..rows.sample import Sample
from ..smoothing.bandwidths import Bandwidth, cross_validated, given_bandwidths
from ..smoothing.kernel_functions import KERNELS
from ..smoothing.kernel_sums import check_exact, leave_out_sums, sums_for
from ..smoothing.product_kernel import Product
from ..smoothing.smoother import Smoother, unit_weights
from ._control_variables import Controls, checked_controls, control_variables, smoothed_controls
from ._null_law import NullFit, Verdict, integrated_test
from ._ranks import Scale, kernels_at_nodes, on_unit_scale
from ._series_fit import SeriesFit, without_effects

GAUSSIAN = KERNELS["gaussian"]
X_NODES, Z_NODES = 24, 4  # of the integral over x and z
Z_WIDTH = 0.25  # the standard deviation of ℓ, the Gaussian kernel in one z
# About this many of the null distribution's χ² weights matter, and each must be estimated.
LEADING_WEIGHTS = 10


@dataclass(frozen=True, eq=False)
class Setting:
    """A test's rows, with every variable but the outcome also mapped to [0, 1]."""

    sample: Sample
    controls: Linear
    rows: Block
    ranks: Block  # the variables on [0, 1], which are ranks unless the scale is another
    scale: Scale
    weights: Floats
    discrete: frozenset[str]
    given: dict[str, float]  # the user's bandwidths
    exact: bool
    lags: int | None
    control_variables: tuple[str, ...]
    smoothed: tuple[str, ...]  # those that enter nonparametrically: all of them, or none

    @classmethod
    def read(
        cls,
        name: str,
        model: Model,
        data: Data,
        *,
        weights: str | None,
        cluster: Cluster,
        panel: PanelColumns,
        lags: int | None,
        bandwidth: Bandwidth,
        exact: bool,
        controls: Controls,
        scale: Scale,
    ) -> "Setting":
        """Check the options of the test called `name`, and read its rows into memory."""
        choice("controls", controls, None, "linear", "nonparametric")
        choice("scale", scale, "ranks", "range", "normal")
        read = partial(
            read_sample,
            model,
            data,
            weights,
            cluster,
            panel,
            lags=lags,
            absorbs=True,
            in_memory=name,
        )
        sample = read()
        variables = control_variables(sample.layout, sample.layout.controls)
        if sources := tuple(own for own in variables if own not in sample.profile.extents):
            sample = read(extra=sources)
        require_bracket(sample)
        check_exact(sample.nobs, exact)
        check_rows(sample, 10)
        layout, rows = sample.layout, sample.rows(name)
        if not layout.endogenous or not layout.excluded:
            raise FastIVError(f"{name} needs an endogenous regressor and an instrument for it.")
        names = layout.with_multipliers(layout.regressors + layout.instruments + layout.controls)
        names += sources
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
                "A test's bandwidth is on the variables' scale from 0 to 1: use 0.0001 to 10."
            )
        rescaled = () if scale == "ranks" else set(names) - discrete
        columns = {name: on_unit_scale(rows[name], unit, scale) for name in rescaled}
        ranks = replace(rows, columns={name: columns.get(name, found[name][0]) for name in names})
        linear = checked_controls(sample)
        used = control_variables(layout, linear.used)
        cells: float = math.prod(found[name][1] for name in used if name in discrete)
        cells = math.inf if layout.absorbed else cells  # as for a category with many levels
        smoothed = smoothed_controls(used, cells, len(rows), controls, bandwidth)
        return cls(
            sample, linear, rows, ranks, scale, unit, discrete, given, exact, lags, used, smoothed
        )

    @property
    def exogenous(self) -> tuple[str, ...]:
        """Return the names of the exogenous variables that are smoothed over: the paper's z."""
        layout = self.sample.layout
        shared = tuple(name for name in layout.regressors if name in layout.instruments)
        return tuple(dict.fromkeys(layout.with_multipliers(shared) + self.smoothed))

    @property
    def has_linear_controls(self) -> bool:
        return bool(self.controls.size and not self.smoothed)

    def series(self, names: Sequence[str]) -> SeriesFit:
        """Return the series regression on these variables, the controls and any effects."""
        return SeriesFit.of(self.sample, self.rows, self.controls.design, names, self.discrete)

    def _residualised_ranks(self) -> Block:
        """Return the ranks, after partialling out any linear controls and fixed effects.

        Only the continuous regressors and instruments are residualised. Their density then shows
        how the two move together given the controls.
        """
        layout = self.sample.layout
        names = [name for name in layout.endogenous + layout.excluded if name not in self.discrete]
        if not (self.has_linear_controls or layout.absorbed) or not names:
            return self.ranks
        centred = np.column_stack([self.rows[name] - self.sample.mean(name) for name in names])
        pairs = zip(names, self.series(()).residualise(centred).T, strict=True)
        # Rounding would otherwise order the rows that tie in both a variable and the controls.
        rounded = {name: np.round(own / (np.ptp(own) or 1), 9) for name, own in pairs}
        return self.ranks.with_columns(
            {n: on_unit_scale(v, self.weights, self.scale) for n, v in rounded.items()}
        )

    def within(self, values: Floats) -> Floats:
        """Partial any fixed effects out of each column."""
        return without_effects(self.sample, self.rows, values)

    @cached_property
    def outcome(self) -> Floats:
        """The outcome, less its mean and any fixed effects."""
        name = self.sample.layout.outcome
        return self.within(self.rows[name][:, None] - self.sample.mean(name))[:, 0]

    def unshrunk(self, residuals: Floats, functions: int) -> Floats:
        """Scale residuals up for the degrees of freedom that a fit's `functions` and effects take.

        Dummies within clusters take none.
        """
        sample = self.sample
        spent = functions + absorbed_dummies(sample) - nested_dummies(sample, self.controls.owners)
        return residuals * np.sqrt(sample.nobs / (sample.nobs - max(spent, 0)))

    def _product(
        self, ranks: Block, names: Sequence[str], target: Floats, degree: int = 0
    ) -> Product:
        """Return a product kernel with the given bandwidths, or else cross-validated ones."""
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

    def test_against(self, fit: NullFit, functions: Floats) -> Verdict:
        return integrated_test(fit, functions, self.rows, self.weights, self.lags)

    def test(self, title: str, null: str, fit: NullFit, ranks: Block | None = None) -> TestResult:
        """Run the test. `ranks` replace the plain ranks in F."""
        sample = self.sample
        densities, widths = self.densities(ranks or self.ranks)
        if np.abs(fit.residuals).max() <= 1e-9 * np.abs(self.outcome).max():
            raise FastIVError("The null model fits the outcome exactly; there is nothing to test.")
        statistic, pvalue = self.test_against(fit, densities)
        kind = "nonparametric" if self.smoothed else "linear"
        listed = ", ".join(f"{name} {width:.3g}" for name, width in widths.items())
        about = check_and_report(
            title,
            sample,
            Diagnostics(LEADING_WEIGHTS, lags=self.lags, corrected=True),
            ("Controls", kind if self.controls.size else ""),
            ("Bandwidths", listed and f"{listed} ({self.scale})"),
            covariance=covariance_label(sample, self.lags),
        )
        return TestResult.of(about, null, statistic, pvalue, nobs=sample.nobs, bandwidth=widths)

    def test_regression(
        self, title: str, null: str, names: Sequence[str], boundary: bool
    ) -> TestResult:
        """Test the null that g is the regression on `names`, plus linear controls and effects.

        With P a series fit and S the kernel smoother, u = (I − S)(I − P) y, and F is corrected by
        the transpose of that. S alone is biased at the ends of the ranks, wherever a variable has
        tails.
        """
        outcome, series = self.outcome, self.series(names)
        check_rows(self.sample, series.rank)
        rest = series.residualise(outcome)
        errors = self.unshrunk(rest, series.rank - 1)
        if not names:
            fit = NullFit(rest, errors, series.residualise)
            return self.test(title, null, fit, self._residualised_ranks())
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
            title, null, NullFit(residuals, errors, correct), self._residualised_ranks()
        )
