"""Formulas that can be fitted, but probably do not say what was meant."""

from collections.abc import Iterator

from ..encoding.level_scan import LevelScan
from ..syntax.expressions import WINDOWS
from ..syntax.parsing import Roles, Term


def lint_terms(roles: Roles, level_scan: LevelScan) -> tuple[str, ...]:
    return (*_ratios(roles, level_scan), *_dates(level_scan), *lint_endogeneity(roles))


def lint_endogeneity(roles: Roles) -> tuple[str, ...]:
    return (*_hidden_endogeneity(roles), *_endogenous_instruments(roles))


def _ratios(roles: Roles, level_scan: LevelScan) -> Iterator[str]:
    for code, factors in roles.lint.ratios:
        kinds = [level_scan.kinds.get(text) for text in factors]
        if all(kind and not kind.is_categorical for kind in kinds):
            yield f"In a formula, a/b means a + a:b. For the ratio, write I({code})."


def _dates(level_scan: LevelScan) -> Iterator[str]:
    for text, kind in level_scan.kinds.items():
        if kind.sort == "dates" and kind.marking is None:
            yield (
                f"{text!r} holds dates, and each is taken as a category. Write C({text}) if that "
                "is meant; for a trend, store the dates as numbers."
            )


def _unlagged_columns(term: Term) -> frozenset[str]:
    return frozenset().union(*(factor.current_columns for factor in term.factors))


def _hidden_endogeneity(roles: Roles) -> Iterator[str]:
    """Yield a warning for each exogenous term built from an endogenous one or the outcome."""
    shared = [term for term in roles.regressors if term in roles.instruments]
    exogenous = frozenset().union(*map(_unlagged_columns, roles.excluded))
    for term in (*roles.controls, *shared):
        read = _unlagged_columns(term)
        if (outcome := _unlagged_columns(roles.outcome)) and outcome <= read:
            yield f"{term.text} is made from the outcome, so it cannot be exogenous."
        for source in roles.endogenous:
            if (inputs := _unlagged_columns(source) - exogenous) and inputs <= read:
                yield _show_bracket(term, source, roles.excluded)
                break


def _endogenous_instruments(roles: Roles) -> Iterator[str]:
    """Yield a warning for each instrument that is built from an endogenous term or the outcome.

    Group means of x are exempt, as instruments by design, and so is [log(x) ~ x], a regression.
    """
    everything = frozenset().union(*map(_unlagged_columns, roles.excluded))
    plain = {term.factors[0].column for term in roles.excluded if len(term.factors) == 1}
    for term in roles.excluded:
        if any(factor.words & WINDOWS for factor in term.factors):
            continue
        for source in (roles.outcome, *roles.endogenous):
            inputs = _unlagged_columns(source)
            is_meant = source != roles.outcome and (inputs == everything or inputs <= plain)
            if inputs and inputs <= _unlagged_columns(term) and not is_meant:
                yield f"The instrument {term.text} is made from {source.text}, which is endogenous."
                break


def _show_bracket(term: Term, source: Term, excluded: tuple[Term, ...]) -> str:
    instrument = excluded[0].text if excluded else "w"
    others = [f.text for f in term.factors if not f.current_columns & _unlagged_columns(source)]
    added = ":".join([instrument, *others]) if others else "another instrument"
    return (
        f"{term.text} is taken as exogenous, but it is made from the endogenous {source.text}. "
        f"Move it into the bracket, as in [{source.text} + {term.text} ~ {instrument} + {added}]."
    )
