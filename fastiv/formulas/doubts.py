"""Formulas that can be fitted, but probably do not say what was meant."""

from collections.abc import Iterator

from .census import Census
from .parsing import Roles, Term


def doubts(roles: Roles, census: Census) -> tuple[str, ...]:
    return (*_ratios(roles, census), *_dates(census), *_hidden_endogeneity(roles))


def _ratios(roles: Roles, census: Census) -> Iterator[str]:
    for top, bottom in roles.slips.ratios:
        kinds = [census.kinds.get(text) for text in (top, bottom)]
        if all(kind and not kind.is_categorical for kind in kinds):
            yield (
                f"In a formula, {top}/{bottom} means {top} + {top}:{bottom}. For the ratio, write "
                f"I({top} / {bottom})."
            )


def _dates(census: Census) -> Iterator[str]:
    for text, kind in census.kinds.items():
        if kind.sort == "dates" and kind.marking is None:
            yield (
                f"{text!r} holds dates, and each is taken as a category. Write C({text}) if that "
                "is meant; for a trend, store the dates as numbers."
            )


def _read_now(term: Term) -> frozenset[str]:
    return frozenset().union(*(factor.current_columns for factor in term.factors))


def _hidden_endogeneity(roles: Roles) -> Iterator[str]:
    """A term that is taken as exogenous, though it is made from an endogenous one."""
    shared = [term for term in roles.regressors if term in roles.instruments]
    excluded = [term for term in roles.instruments if term not in shared]
    exogenous = frozenset().union(*map(_read_now, excluded))
    endogenous = [term for term in roles.regressors if term not in shared]
    for term in (*roles.controls, *shared):
        read = _read_now(term)
        if (outcome := _read_now(roles.outcome)) and outcome <= read:
            yield f"{term.text} is made from the outcome, so it cannot be exogenous."
        for source in endogenous:
            if (own := _read_now(source) - exogenous) and own <= read:
                yield _show_bracket(term, source, excluded)
                break


def _show_bracket(term: Term, source: Term, excluded: list[Term]) -> str:
    instrument = excluded[0].text if excluded else "w"
    others = [f.text for f in term.factors if not f.current_columns & _read_now(source)]
    added = ":".join([instrument, *others]) if others else "another instrument"
    return (
        f"{term.text} is taken as exogenous, but it is made from the endogenous {source.text}. "
        f"Move it into the bracket, as in [{source.text} + {term.text} ~ {instrument} + {added}]."
    )
