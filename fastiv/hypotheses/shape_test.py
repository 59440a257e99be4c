"""Whether g is monotone, convex or concave."""

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from .._config import entry_point
from .._errors import FastIVError, IdentificationError
from .._matrices import block_diag
from .._types import Cluster, Data, Floats, PanelColumns, Seed
from ..bases.axis import Axis
from ..diagnostics.checks import Diagnostics, alphabetical_order
from ..diagnostics.first_stage import sieve_stage
from ..diagnostics.strength import start_strength
from ..formulas.reading import Model, read_sample, require_bracket
from ..inference.bootstrap.multiplier import Draws
from ..inference.moment_covariance import residual_moment_covariance, student_factor
from ..inference.series_posterior.identification import partial_out
from ..moments.controls import SMALLEST_CURVE
from ..moments.gram import accumulate
from ..moments.scores import covariance_label
from ..quasi_bayes.partialling import PartialledMoments
from ..results.hypothesis import TestResult
from ..results.reporting import check_and_report
from ..rows.blocks import Layout
from ..rows.sample import Sample
from ..solvers.pilot import pilot_estimate
from ..solvers.shape_restrictions import SHAPES, Shape, Shapes, describe_shapes, read_shape
from ..solvers.whitening import square_root, whiten
from ._cone_test import Cone, cone_test
from ._kinked_sieve import kinked_sieve

DEGREES = (1, 2, 4, 8)  # of the polynomials in each instrument, for the sets of moments
EXOGENOUS_DEGREE = 3  # of those in an exogenous regressor
UNITS_PER_MOMENT = 8  # rows or clusters, for any but the fewest moments
NOTE = "A rejection can also mean that the instruments are invalid."


@entry_point
def shape_test(
    model: Model,
    data: Data | None = None,
    *,
    shape: Shape,
    lags: int | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> TestResult:
    """Test that some g of a given shape has E[y − g(x) − c′γ | w] = 0.

    Such a g is a sum of steps or kinks with weights that are not negative, so the moments that it
    can give form a cone. The statistic is the squared distance to that cone from the data's
    moments with the first 1, 2, 4 or 8 polynomials of each instrument.

    Parameters
    ----------
    model, data, lags, weights, cluster, panel, draws, rng
        As for `sieve_iv`. With several regressors, the null is that g is a sum of terms that each
        have the shape.
    shape : "increasing", "decreasing", "convex" or "concave"
        The null's shape, or a tuple of a direction and a curvature. A constant has every shape. A
        dict gives each regressor its own.

    Returns
    -------
    TestResult

    References
    ----------
    Breunig and Chen (2024) give a published alternative.

    Examples
    --------
    >>> data = fi.simulate.benchmark(5_000, rng=0).data  # g(x) = sin 4x rises and then falls
    >>> fi.shape_test("y ~ [x ~ w]", data, shape="decreasing", rng=0).pvalue < 0.05
    True
    >>> fi.shape_test("y ~ [x ~ w]", data, shape="concave", rng=0).pvalue < 0.05
    False
    """
    plan = Draws.of(draws, rng)
    sample = read_sample(model, data, weights, cluster, panel, lags=lags, absorbs=True)
    require_bracket(sample)
    if not (shapes := read_shape(shape, sample.layout)):
        raise FastIVError(f"shape must name one of {', '.join(SHAPES)}.")
    # A free curve in one regressor could meet any few moments, and the test would have no power.
    if free := [name for name in sample.layout.regressors if name not in shapes]:
        raise FastIVError(
            f"The test needs a shape for every regressor, and {free[0]} has none. If it is "
            f"exogenous, make it a control instead, such as bs({free[0]}, df=6)."
        )

    moments = accumulate(sample, kinked_sieve(sample))
    design = moments.sieve.regressors
    partialled = partial_out(sample, moments)
    pieces = np.hstack([design.lift(a.name, _pieces(a, shapes[a.name])) for a in design.axes])
    _check_testable(sample, partialled, shapes)
    strength = start_strength(sample, sieve_stage(sample, moments), lags)

    partialled = _with_smooth_exogenous(sample, partialled)
    sizes = _sizes(sample, partialled)
    curve = _shaped(partialled, pieces, pilot_estimate(moments)[: design.size])
    if sample.layout.endogenous:
        curve = _with_liml_line(partialled, curve, sizes[-1])
        curve = curve if _is_curvature(shapes) else _shaped(partialled, pieces, curve)
    variance = partialled.residual_variance(curve)
    coefficients = partialled.coefficients(curve)
    covariance = residual_moment_covariance(sample, moments, coefficients, variance, lags)
    if not (sample.clusters or lags):  # heavy tails leave it resting on a few rows
        correction = covariance.correction * student_factor(covariance.effective_df)
        covariance = replace(covariance, correction=correction)
    cone = Cone(
        moments=partialled.target,
        rays=partialled.operator @ pieces,
        ray_slopes=pieces.T @ partialled.gram[:-1] @ np.append(-curve, 1) / variance,
        noise=partialled.target - partialled.operator @ curve,
        covariance=covariance.of(partialled.instruments),
    )
    verdict = cone_test(cone, sizes, plan)

    warnings = tuple(alphabetical_order(sample, name) for name in shapes)
    count = moments.sieve.controls.size + SMALLEST_CURVE
    about = check_and_report(
        "Test of shape",
        sample,
        Diagnostics(count, strength(), corrected=True, warnings=warnings),
        (
            "Cone",
            f"{pieces.shape[1]} pieces, judged on {verdict.size} function(s) of the instruments",
        ),
        ("Draws", f"{plan.count:,}"),
        notes=[NOTE] if verdict.pvalue < 0.05 and sample.layout.excluded else [],
        covariance=covariance_label(sample, lags),
    )
    null = _in_words(shapes, sample.layout)
    return TestResult.of(about, null, verdict.statistic, verdict.pvalue, nobs=sample.nobs)


def _pieces(axis: Axis, shapes: tuple[str, ...]) -> Floats:
    """Return the steps or kinks (in columns) that make up these shapes, as values at the knots."""
    signs = dict(SHAPES[name] for name in shapes)  # by the order of the derivative
    direction, curvature, knots = signs.get(1), signs.get(2), axis.line
    after = np.maximum(knots[:, None] - knots[:-1], 0)  # (x − knot)₊
    before = np.maximum(knots[1:] - knots[:, None], 0)  # (knot − x)₊
    if curvature is None:
        return signs[1] * np.sign(after)
    if direction is None:  # the two outermost kinks are the line, rising and falling
        return curvature * np.hstack([after, before[:, -1:]])
    return curvature * (after if direction == curvature else before)


def _with_smooth_exogenous(sample: Sample, partialled: PartialledMoments) -> PartialledMoments:
    """Keep only the first few polynomials of each exogenous regressor among the instruments.

    All of its functions would tell a true step from the ramp between two knots that stands for it.
    """
    layout, basis = sample.layout, partialled.products.instruments
    own = len(partialled.target) - partialled.excluded
    if not own or len(layout.regressors) == 1:
        return partialled
    axes = [basis.axis(n) for n in layout.regressors if n in layout.instruments]
    polynomials = [basis.lift(a.name, a.rank_polynomials(EXOGENOUS_DEGREE)[0]) for a in axes]
    products = partialled.products.instrument_gram[:, : basis.size] @ np.hstack(polynomials)
    kept = block_diag(
        orth(partialled.instruments[:, :own].T @ products, 1e-8), np.eye(partialled.excluded)
    )
    return replace(
        partialled,
        instruments=partialled.instruments @ kept,
        operator=kept.T @ partialled.operator,
        target=partialled.target @ kept,
    )


def _shaped(partialled: PartialledMoments, pieces: Floats, rough: Floats) -> Floats:
    """Return the nearest curve of the null's shape, whose residuals are about u under the null."""
    from scipy.optimize import nnls

    root = square_root(partialled.gram[:-1, :-1])
    lengths = np.maximum(np.linalg.norm(root @ pieces, axis=0), 1e-12)
    target = root @ rough / partialled.outcome_deviation
    weights, _ = nnls(root @ pieces / lengths, target, maxiter=100 * len(lengths))
    return pieces @ (weights / lengths) * partialled.outcome_deviation


def _with_liml_line(partialled: PartialledMoments, curve: Floats, size: int) -> Floats:
    """Return the curve plus the line that minimises ‖moments‖² / the residuals' variance.

    With weak or many instruments, two-stage least squares is biased toward the line with the
    smallest residuals, and the test would then reject too often.
    """
    design = partialled.products.regressors
    lines = np.hstack([design.lift(axis.name, axis.line[:, None]) for axis in design.axes])
    variables = np.column_stack([np.append(-curve, 1), np.pad(lines, ((0, 1), (0, 0)))])
    root = whiten(variables.T @ partialled.gram @ variables)
    moments = np.column_stack([partialled.operator, partialled.target])[:size] @ variables @ root
    combination = root @ np.linalg.svd(moments)[2][-1]
    return curve - lines @ combination[1:] / combination[0] if combination[0] else curve


def _is_curvature(shapes: Shapes) -> bool:
    """Return whether the shapes restrict only curvatures, so that any line can be added."""
    return all(SHAPES[name][0] == 2 for own in shapes.values() for name in own)


def _sizes(sample: Sample, partialled: PartialledMoments) -> list[int]:
    """Return the numbers of moments to test on.

    Each counts all the exogenous regressors' functions, unless a simple regression has no others.
    """
    layout, total = sample.layout, len(partialled.target)
    own = 0 if not layout.excluded and len(layout.regressors) == 1 else total - partialled.excluded
    counts = [own + degree * max(len(layout.excluded), 1) for degree in DEGREES]
    if any(name in layout.levels for name in layout.excluded):  # their dummies have no order
        counts = [total]
    most = max(*counts[:2], sample.sampling_units // UNITS_PER_MOMENT)
    return sorted({min(count, most, total) for count in counts})


def _check_testable(sample: Sample, partialled: PartialledMoments, shapes: Shapes) -> None:
    layout, axes = sample.layout, list(map(partialled.products.regressors.axis, shapes))
    described = describe_shapes(shapes, layout)
    if partialled.gram[-1, -1] <= 1e-13 * partialled.products.raw_gram[-1, -1]:
        raise FastIVError("The controls fit the outcome exactly; there is nothing to test.")
    is_curvature = _is_curvature(shapes)
    if is_curvature and all(axis.size < 3 for axis in axes):
        raise FastIVError(f"With two values of {axes[0].name}, every g is {described}.")
    if layout.endogenous and partialled.excluded < len(layout.endogenous) + is_curvature:
        raise IdentificationError(
            f"The instruments ({', '.join(layout.instruments)}) have too few values: some g "
            f"that is {described} always meets their moments."
        )


def _in_words(shapes: Shapes, layout: Layout) -> str:
    shape, regressors = describe_shapes(shapes, layout), layout.regressors
    if len(regressors) == 1:
        return f"g is {shape} in {regressors[0]}"
    is_common = len(set(shapes.values())) == 1
    where = f" in each of {', '.join(regressors)}" if is_common else ""
    return f"g is additive, and {shape}{where}"
