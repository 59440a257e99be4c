"""From a linear fit to its result: the table of coefficients, the diagnostics and the notes."""

from dataclasses import replace

import numpy as np

from ..._types import Floats, Later
from ...diagnostics.checks import Diagnostics, is_weak
from ...diagnostics.strength import Strength
from ...moments.score_covariance import ScoreCovariance
from ...results.fixed_effects import FixedEffects
from ...results.reporting import check_and_report
from ...results.sieve_fit import coefficient_table, linearise
from ...rows.column_statistics import binary_values
from ...rows.sample import Sample
from ._covariance_notes import describe_covariance, few_clusters, unreliable_errors
from ._instruments import Equation, Instruments, residual_of
from ._linear_result import LinearResult
from ._options import TITLES
from ._reduced_form import InstrumentDiagnostics
from ._solving import Fit
from ._wild import WildBootstrap

KAPPAS = {"liml": "LIML", "fuller": "Fuller"}
LARGE_BIAS = 0.5  # in standard errors, which takes a 95% interval's coverage to 0.92
MANY_RESTRICTIONS = 4  # overidentifying ones, from which many-instrument bias is checked for
LESS_BIASED = "With so many instruments, method='ujive' and method='fuller' have far less bias."
WITH_CLUSTERS = "With so many instruments and with clusters, only method='ujive' has little bias."
WILD_CAVEAT = "This is not from the wild bootstrap: it has cluster-robust errors and Student's t."


def linear_result(
    instruments: Instruments, equation: Equation, fit: Fit, pending: Later[InstrumentDiagnostics]
) -> LinearResult:
    options, diagnostics, solution = instruments.options, pending(), fit.estimate.solution
    sample, span, sieve = equation.sample, equation.span, solution.moments.sieve
    layout, linear = sample.layout, span.linear
    shown = slice(1 if layout.absorbed else 0, None)  # the effects hold the constant
    units = linear.to_units()
    estimates = units @ solution.coefficients
    estimates[0] += sieve.outcome.shift
    covariance = _covariance(instruments, equation, fit, units[shown])
    matrix = covariance.matrix()
    table = coefficient_table(sample, linear.labels[shown], estimates[shown], matrix, options.lags)
    suits_few_clusters = options.cov in ("jackknife", "wild")
    if options.cov != "robust":
        df = sample.sampling_units - 1 if suits_few_clusters else None
        table = replace(table, kind=options.cov, df=df)
    wild = None
    if options.draws:
        wild = WildBootstrap.of(sample, span, solution.coefficients, table, options.draws)

    notes = [
        *fit.estimate.notes,
        *unreliable_errors(sample, linear, shown, covariance),
        *([] if suits_few_clusters else few_clusters(sample)),
    ]
    strength, test = diagnostics.strength, fit.overidentification or diagnostics.overidentification
    are_many = strength.functions - len(strength.effective) >= MANY_RESTRICTIONS
    has_many = are_many and options.method in ("2sls", "gmm") and not options.ridge
    if are_many and options.method in KAPPAS and sample.clusters:
        notes.append(WITH_CLUSTERS)
    about = check_and_report(
        TITLES[options.method] if layout.regressors else "Least squares",
        sample,
        Diagnostics(
            linear.size,
            strength,
            corrected=bool(equation.jackknife),
            sandwiched_controls=not equation.jackknife,
            warnings=(_many_instrument_bias(equation, fit, strength) if has_many else None,),
            weak_advice=_less_biased(sample) if has_many else "",
        ),
        ("Instruments", instruments.describe()),
        ("Ridge", f"{options.ridge:g}" if options.ridge else ""),
        (f"{KAPPAS.get(options.method)}'s kappa", f"{fit.estimate.kappa:.6g}" * options.is_k_class),
        ("Overidentification", f"{test.statistic:.3f} (p = {test.pvalue:.3f})" if test else ""),
        ("Wild bootstrap", wild.describe() if wild else ""),
        notes=notes,
        covariance=describe_covariance(sample, options),
    )
    terms = slice(int(layout.intercept), None)
    return LinearResult(
        nobs=sample.nobs,
        overidentification=test,
        _about=about,
        _coefficients=table,
        _reduced_form=diagnostics.reduced_form,
        _wild=wild,
        _caveats=(WILD_CAVEAT,) if wild else (),
        _layout=layout,
        _reader=sample.reader,
        _controls=linear.subset(range(terms.start, linear.size)),
        _effects=FixedEffects.of(sample, sieve, solution.coefficients) if layout.absorbed else None,
        _linearisation=linearise(sample, solution, options.lags, units[terms]),
        _mean_outcome=sieve.outcome.shift + float(linear.means @ solution.coefficients),
        _binary=binary_values(sample, layout.regressors),
    )


def _covariance(
    instruments: Instruments, equation: Equation, fit: Fit, combinations: Floats
) -> ScoreCovariance:
    if equation.jackknife is None:
        return fit.covariance.of(combinations)
    residual = residual_of(equation.span, fit.estimate.solution.coefficients)
    shift = instruments.fuller_shift(equation) if instruments.options.is_k_class else None
    return ScoreCovariance((equation.jackknife.coefficients(residual, combinations, shift),))


def _less_biased(sample: Sample) -> str:
    return WITH_CLUSTERS if sample.clusters else LESS_BIASED


def _many_instrument_bias(equation: Equation, fit: Fit, strength: Strength) -> str | None:
    """Warn of a large bias, unless the instruments are weak and have their own warning.

    For K instruments and p regressors it is (K − p − 1) (X′PX)⁻¹ cov(X, u) (Nagar 1959). Dependent
    rows make it larger by the ratio of the classical F to the effective one.
    """
    span, first = equation.span, equation.first
    is_exact = first.moments.mean_square(first.coefficients) <= 1e-13 * span.gram[-1, -1]
    if is_weak(strength) or is_exact:
        return None
    with_residual = span.products(span.regressors, residual_of(span, first.coefficients))
    count = strength.functions - span.endogenous.sum() - 1
    bias = count / equation.sample.effective_rows * first.root @ (first.root.T @ with_residual)
    units = span.linear.to_units()[span.endogenous]
    std_errors = np.sqrt(np.maximum(fit.covariance.of(units).matrix().diagonal(), 1e-300))
    labels = [span.linear.labels[j] for j in np.flatnonzero(span.endogenous)]
    ratios = np.abs(units @ bias) / std_errors
    if equation.sample.clusters and len(labels) == 1:
        ratios *= max(strength.classical[labels[0]] / strength.effective[labels[0]], 1)
    if ratios.max() < LARGE_BIAS:
        return None
    return (
        f"The {strength.functions:,} instruments bias the coefficient of {labels[ratios.argmax()]} "
        f"toward least squares by about {ratios.max():.1f} standard errors. "
        f"{_less_biased(equation.sample)}"
    )
