"""What the estimators with `smooth_iv`'s bases and prior share: when to, and their words."""

from collections.abc import Mapping
from dataclasses import dataclass

from ...bases.design import Column, Design
from ...bases.families import Basis, BSpline, Family, Indicator
from ...bases.sieve import Sieve, reported
from ...inference.posterior_fit import Misfit, PosteriorFit
from ...inference.reference_laws import describe_pvalue
from ...moments.scores import covariance_label
from ...results.report import Facts
from ...rows.sample import Sample

UNSEEN_NOTE = (
    "The band includes what the instruments cannot see. It assumes that g's unseen detail is no "
    "larger than its seen detail suggests."
)


@dataclass(frozen=True)
class RichSpline(BSpline):
    """A default fit's spline. Passed back, it asks for the default again, as it is too rich to fit
    without the prior."""


def wants_prior(*bases: Basis | None) -> bool:
    """Whether the user has left all these open."""
    given = [basis for basis in bases if basis is not None]
    families = [f for b in given for f in (b.values() if isinstance(b, Mapping) else (b,))]
    is_rich = any(isinstance(family, RichSpline) for family in families)
    return not given or (is_rich and all(isinstance(f, RichSpline | Indicator) for f in families))


def _marked(family: Family) -> Family:
    return RichSpline(family.degree, knots=family.knots) if isinstance(family, BSpline) else family


def rich_tuning(sieve: Sieve) -> dict[str, Basis]:
    """A result's fields for the bases."""
    sides = {"basis": reported(sieve.regressors), "instrument_basis": reported(sieve.instruments)}
    return {
        field: {name: _marked(family) for name, family in basis.items()}
        if isinstance(basis, Mapping)
        else _marked(basis)
        for field, basis in sides.items()
    }


def posterior_facts(found: PosteriorFit, curve: Design | None = None) -> Facts:
    """`curve` is the part of the regressors to show, if not all."""
    sieve = found.moments.sieve
    terms = describe_terms(curve or sieve.regressors)
    return (
        ("Curve", f"{terms}; {found.parameters:.1f} effective parameters"),
        ("Instruments", f"{describe_terms(sieve.instruments)}; {found.functions} functions"),
        ("Moments", describe_misfit(found.misfit)),
    )


def corrected_label(sample: Sample, lags: int | None = None) -> str:
    return f"{covariance_label(sample, lags)}, with small-sample and bias terms"


def describe_terms(design: Design) -> str:
    names = [
        str(term.name) if isinstance(term, Column) else " × ".join(axis.name for axis in term)
        for term in design.terms
    ]
    if len(names) <= 8:
        return ", ".join(names)
    return f"{', '.join(names[:6])} and {len(names) - 6} more"


def describe_misfit(misfit: Misfit | None) -> str:
    if misfit is None:
        return "met exactly, so they check nothing"
    return (
        f"misfit {misfit.statistic:.1f} on {misfit.freedom:.1f} degrees of freedom "
        f"({describe_pvalue(misfit.pvalue)})"
    )
