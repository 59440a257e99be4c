"""From a posterior of g to its result: shape restrictions, diagnostics and the summary's notes."""

from dataclasses import replace

from ..._calls import offers
from ..._types import Later
from ...bases.sieve import Sieve
from ...diagnostics.checks import Diagnostics
from ...diagnostics.curve_identification import controls_that_may_bend
from ...diagnostics.strength import Strength
from ...inference.bootstrap.multiplier import Draws, studentised
from ...inference.reference_laws import chi_square_tail
from ...inference.series_posterior.fitting import PosteriorFit
from ...moments.controls import SMALLEST_CURVE
from ...quasi_bayes.factors import has_no_shape
from ...results.report import Facts
from ...results.series_curves import PosteriorCurve
from ...results.sieve_fit import Description, SieveFit, linearise
from ...rows.sample import Sample
from ...solvers.shape_restrictions import Shapes, describe_shapes, nearest, shape_rows
from ._under_prior import assumption_notes, corrected_label, posterior_facts

LINE_RULED_OUT = 0.01  # the p-value below which the summary takes the curve's bends seriously


def posterior_curve(
    title: str,
    sample: Sample,
    fit: PosteriorFit,
    draws: Draws,
    *,
    strength: Later[Strength] | None = None,
    shapes: Shapes | None = None,
    facts: Facts = (),
    notes: tuple[str, ...] = (),
    warnings: tuple[str, ...] = (),
) -> PosteriorCurve:
    """Run the post-fit diagnostics, and return the result for a posterior of g itself.

    `strength` is the first stage's, if it was measured beside the fit. Under `shapes`, the curve is
    the nearest one that has them.
    """
    statistics, sieve = fit.statistics, fit.moments.sieve
    curve = SieveFit.with_multiplier(fit.moments, fit.coefficients, fit.covariance, draws, fit.lags)
    shape_pvalue = None
    if shapes:
        curve, shape_pvalue = _with_shapes(curve, shapes, fit)
    diagnostics = Diagnostics(
        coefficients=sieve.controls.size + SMALLEST_CURVE,
        first_stage=strength() if strength else None,
        overidentification=statistics.overidentification,
        shape_pvalue=shape_pvalue,
        lags=fit.lags,
        corrected=True,
        warnings=warnings,
    )
    description = Description(
        title=title,
        facts=(
            *posterior_facts(fit.terms, sieve, statistics),
            *facts,
            ("Shape", describe_shapes(shapes or {}, sample.layout)),
        ),
        covariance=corrected_label(sample, fit.lags),
        notes=(*_notes(sample, curve, fit), *notes),
    )
    return PosteriorCurve(
        **curve.fields(sample, description, diagnostics),
        _linearisation=linearise(sample, fit, fit.lags),
        _fit_statistics=statistics,
    )


def _with_shapes(curve: SieveFit, shapes: Shapes, fit: PosteriorFit) -> tuple[SieveFit, float]:
    """Return the nearest curve of these shapes in the posterior's metric, and their p-value."""
    inequalities = shape_rows(curve.moments.sieve.regressors, shapes)
    shaped, distance = nearest(
        curve.coefficients, curve.covariance, inequalities, fit.outcome_deviation
    )
    # Fewer directions than the effective parameters are constrained, so this is conservative.
    pvalue = chi_square_tail(distance**2, fit.statistics.effective_parameters)
    restricted = replace(curve, coefficients=shaped, unrestricted=curve.coefficients, shapes=shapes)
    return restricted, pvalue


def _notes(sample: Sample, curve: SieveFit, fit: PosteriorFit) -> tuple[str, ...]:
    """Return what the summary says of how to read a curve that can bend."""
    if not fit.statistics.smooth_variables:
        return ()
    notes, linearity = list(assumption_notes(fit.statistics)), fit.statistics.linearity
    sieve, order = curve.moments.sieve, max(len(term.axes) for term in fit.terms)
    if 1 < order < len(sieve.regressors.variables):
        groups = "pairs" if order == 2 else "pairs and threes"
        notes.append(f"The fit also assumes that the regressors interact only in {groups}.")
    if _has_binary_instrument(sieve):
        resting = "band rests" if fit.statistics.disagreement is None else "bends rest"
        notes.append(
            "A binary instrument gives one slope, and says nothing of the curve's shape. The "
            f"{resting} wholly on that assumption."
        )
    elif linearity is None or chi_square_tail(*linearity) > LINE_RULED_OUT:
        notes.append("A straight line is not ruled out, so read little into the curve's bends.")
    else:
        notes += [*controls_that_may_bend(sample, fit.moments), *_uncertain_turns(curve)]
    return tuple(notes)


def _uncertain_turns(curve: SieveFit) -> tuple[str, ...]:
    if not _has_uncertain_turns(curve):
        return ()
    return (
        "The estimate both rises and falls, but the evidence for that is slight, so read little "
        "into its turns."
        + (" If theory says which way g runs, give shape." if offers("shape") else ""),
    )


def _has_binary_instrument(sieve: Sieve) -> bool:
    """Return whether there is just one excluded instrument, and it has two values."""
    instruments, regressors = sieve.instruments, sieve.regressors.variables
    excluded = [name for name in instruments.variables if name not in regressors]
    axes = [axis for axis in instruments.axes if axis.name in excluded]
    endogenous = [name for name in regressors if name not in instruments.variables]
    can_bend = any(not has_no_shape(sieve.regressors.axis(name)) for name in endogenous)
    return can_bend and len(excluded) == 1 and all(axis.size == 2 for axis in axes)


def _has_uncertain_turns(curve: SieveFit) -> bool:
    """Return whether the curve both rises and falls, but not significantly in both directions.

    It looks at the slope in a single smooth regressor, at the inner knots. A slope is significant
    at three standard errors.
    """
    axis, *others = curve.moments.sieve.regressors.axes
    if others or axis.values is not None or axis.segments < 7:
        return False
    rows, place = axis.matrix(axis.edges[3:-3], 1), slice(axis.size)
    ratios = studentised(rows, curve.covariance[place, place]) @ curve.coefficients[place]
    return bool(0.01 < min(ratios.max(), -ratios.min()) < 3)
