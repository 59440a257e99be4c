"""When an estimator uses `smooth_iv`'s prior, and how such a fit is reported."""

from collections.abc import Mapping, Sequence

from ..._checks import choice
from ..._errors import FastIVError
from ...bases.families import Basis, BSpline, Family, Indicator, SmoothingSpline
from ...bases.sieve import Sieve
from ...moments.scores import covariance_label
from ...quasi_bayes.estimate import FitStatistics
from ...quasi_bayes.terms import Term
from ...results.report import Facts
from ...results.sieve_fit import ReportedBases
from ...rows.sample import Sample

BIAS_NOTE = (
    "The confidence band includes regularisation bias. It assumes that g's fine detail, which the "
    "instruments cannot resolve, is no larger than its broad shape suggests."
)
GENERIC_NOTE = (
    "The confidence band includes regularisation bias. It assumes that the confounding does not "
    "happen to cancel g's bends, so that the ordinary regression shows about how large they are."
)
DISAGREEMENT_NOTE = (
    "The regression shows bends that the instruments alone do not. They may be g's or the "
    "confounding's, so the curve lies between the two, and its band is wider there. Compare "
    "confounding='any'."
)
# That note is given once the fits with and without the regression lie this far apart, in standard
# errors of the one without it.
LARGE_DISAGREEMENT = 2.0
MOST_LISTED = 8  # terms in a summary


def wants_prior(*bases: Basis | None) -> bool:
    """Return whether these bases are all the default, or come from a fit under the prior."""
    given = [basis for basis in bases if basis is not None]
    families = [f for b in given for f in (b.values() if isinstance(b, Mapping) else (b,))]
    smooth = [family for family in families if not isinstance(family, Indicator)]
    return not given or (bool(smooth) and all(isinstance(f, SmoothingSpline) for f in smooth))


def read_confounding(confounding: str | None, *, under_prior: bool) -> str:
    """Return the assumption on the confounding. Without the prior there is none to make."""
    if choice("confounding", confounding, None, "generic", "any") == "generic" and not under_prior:
        raise FastIVError(
            "confounding='generic' needs the default prior, which these options replace. Leave out "
            "either it or them."
        )
    return confounding or "generic"


def smoothing_bases(sieve: Sieve) -> ReportedBases:
    """Return a sieve's bases, with each spline as one that has the prior on its coefficients."""

    def with_prior(family: Family) -> Family:
        if not isinstance(family, BSpline):
            return family
        return SmoothingSpline(family.degree, knots=family.knots)

    def side(basis: Basis) -> Basis:
        if isinstance(basis, Mapping):
            return {name: with_prior(family) for name, family in basis.items()}
        return with_prior(basis)

    return ReportedBases(*map(side, ReportedBases.of(sieve)))


def describe_terms(terms: Sequence[Term]) -> str:
    return _listed([term.name for term in terms])


def posterior_facts(terms: Sequence[Term], sieve: Sieve, statistics: FitStatistics) -> Facts:
    instruments = f"{_listed(sieve.instruments.term_names)}; {statistics.moment_count} functions"
    return ("Curve", describe_terms(terms)), ("Instruments", instruments)


def assumption_notes(statistics: FitStatistics) -> tuple[str, ...]:
    """Return what the summary says of the band's assumption, and of the data's bearing on it."""
    if statistics.disagreement is None:
        return (BIAS_NOTE,)
    if statistics.disagreement < LARGE_DISAGREEMENT:
        return (GENERIC_NOTE,)
    return GENERIC_NOTE, DISAGREEMENT_NOTE


def corrected_label(sample: Sample, lags: int | None = None) -> str:
    return f"{covariance_label(sample, lags)}, with small-sample and bias terms"


def _listed(names: Sequence[str]) -> str:
    if len(names) <= MOST_LISTED:
        return ", ".join(names)
    shown = MOST_LISTED - 2
    return f"{', '.join(names[:shown])} and {len(names) - shown} more"
