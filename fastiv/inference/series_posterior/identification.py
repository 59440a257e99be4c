"""From a sieve's moments to the engine's problem, which the instruments must identify."""

from collections.abc import Mapping

import numpy as np

from ..._errors import IdentificationError
from ..._types import Floats
from ...moments.collinearity import independent_columns
from ...moments.gram import Moments
from ...quasi_bayes import specification as spec
from ...quasi_bayes.cross_products import CrossProducts
from ...quasi_bayes.partialling import PartialledMoments
from ...quasi_bayes.problem import Problem
from ...quasi_bayes.terms import Absorbed, FreeCells, GroupCurves, Interaction, Term
from ...rows.levels import within_df
from ...rows.sample import Sample
from ...solvers.traits import pinned
from ...solvers.two_stage import SINGULAR, check_controls_apart
from ...solvers.whitening import whiten


def cross_products(sample: Sample, moments: Moments) -> CrossProducts:
    return CrossProducts(
        instruments=moments.sieve.instruments,
        regressors=moments.sieve.regressors,
        gram=moments.gram,
        raw_gram=moments.raw_metric,
        nobs=sample.nobs,
        within_df=within_df(sample),
        sampling_units=sample.sampling_units,
        traits=tuple(moments.traits),
    )


def partial_out(sample: Sample, moments: Moments) -> PartialledMoments:
    """Partial the constant and the controls out of a sieve's moments, and keep every instrument."""
    check_controls_apart(moments)
    return PartialledMoments.of(cross_products(sample, moments), all_instruments=True)


def identified_problem(
    sample: Sample, terms: tuple[Term, ...], moments: Moments, **choice: bool
) -> Problem:
    """Return the engine's problem, or refuse one whose flat directions are not all identified.

    Free cells that the data do not determine, as when one is empty, get an interaction's prior.
    So do groups' slopes that the formula did not ask for, if any slope is poorly identified.
    `choice` holds the options of `choose_instruments`.
    """
    check_controls_apart(pinned(sample, moments))
    terms = tuple(_without_absorbed(term, moments.traits) for term in terms)
    cells = [term for term in terms if isinstance(term, FreeCells)]
    products = cross_products(sample, moments)
    partialled = PartialledMoments.of(products, terms=terms, **choice)
    problem = Problem.of(terms, partialled)
    fault = _fault(problem)
    has_group_curves = any(isinstance(term, GroupCurves) for term in terms)
    if has_group_curves and (fault or _concentration(problem) < spec.LEAST_SLOPE_CONCENTRATION):
        pooled = (Interaction(t.axes) if isinstance(t, GroupCurves) else t for t in terms)
        return identified_problem(sample, tuple(pooled), moments, **choice)
    if fault is None:
        return problem
    if not cells:
        raise IdentificationError(fault)
    order = max(len(term.axes) for term in cells)
    shrunk = (Interaction(t.axes) if t in cells and len(t.axes) == order else t for t in terms)
    return identified_problem(sample, tuple(shrunk), moments, **choice)


def _without_absorbed(term: Term, traits: Mapping[str, Floats]) -> Term:
    """Reduce an absorbed regressor's main effect to the directions that remain of it."""
    axis, *others = term.axes
    return term if others or axis.name not in traits else Absorbed(axis, traits[axis.name])


def _correlations(problem: Problem) -> Floats:
    """Return the canonical correlations of the flat directions with the instruments."""
    partialled, lines = problem.moments, problem.prior.lines()
    gram = lines.T @ partialled.gram[:-1, :-1] @ lines
    return np.linalg.svd(partialled.operator @ lines @ whiten(gram), compute_uv=False)


def _concentration(problem: Problem) -> float:
    """Return Cragg and Donald's statistic n ρ² / (1 − ρ²), less its mean under no relevance."""
    partialled, correlations = problem.moments, _correlations(problem)
    square = correlations.min() ** 2
    spare_instruments = len(partialled.target) - len(correlations)
    return partialled.products.within_df * square / max(1 - square, 1e-12) - spare_instruments - 1


def _fault(problem: Problem) -> str | None:
    """Say why some direction with a flat prior is not identified, if one is not."""
    partialled, lines = problem.moments, problem.prior.lines()
    products = partialled.products
    lengths = np.sum(lines * (products.raw_term_gram @ lines), axis=0)
    gram = lines.T @ partialled.gram[:-1, :-1] @ lines
    if len(independent_columns(gram, lengths)) < len(gram):
        return "The regressors are collinear. Remove the redundant one."
    if (found := np.count_nonzero(_correlations(problem) > SINGULAR)) == len(gram):
        return None
    return (
        f"Given any controls, the instruments ({', '.join(products.instruments.variables)}) "
        f"determine only {found} of the {len(gram)} slopes or levels of "
        f"{', '.join(products.regressors.variables)}. Use more instruments, or see "
        "chesher_bounds and misspecification_bounds."
    )
