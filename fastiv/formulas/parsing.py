"""Split a formula into outcome, regressors, instruments and controls."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from .._errors import FastIVError, warn

EXAMPLE = "as in 'y ~ control + [x ~ w]'"


@dataclass(frozen=True)
class Parsed:
    """formulaic's terms, by role."""

    roles: tuple[tuple[Any, ...], ...]  # outcome, regressors, instruments, controls
    intercept: bool


@lru_cache(maxsize=256)
def parse(formula: str) -> Parsed:
    from formulaic import Formula, SimpleFormula
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.ALL)
    try:
        parsed: Any = Formula(formula, _parser=parser)
    except Exception as error:  # formulaic lets Python's own errors through
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise FastIVError(f"Cannot read the formula {formula!r}: {reason}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, SimpleFormula) or len(left) != 1:
        raise FastIVError(f"The formula needs one outcome before its '~', {EXAMPLE}.")
    if isinstance(right, SimpleFormula):
        return Parsed((tuple(left), (), (), _variables(right)), any(t == "1" for t in right))
    stages = getattr(right, "deps", ())
    sides = [getattr(stage, side, None) for stage in stages for side in ("lhs", "rhs")]
    if len(sides) != 2 or not all(isinstance(side, SimpleFormula) for side in sides):
        raise FastIVError(f"The formula takes one bracket and no '|', {EXAMPLE}.")
    regressors, instruments = map(_variables, sides)
    controls = _variables(term for term in right.root if term.origin is None)  # type: ignore[union-attr]
    fitted = [term for term in right.root if term.origin is not None]  # type: ignore[union-attr]
    stand_ins = {f"{term}_hat" for term in regressors}
    if len(fitted) != len(regressors) or any(
        factor.expr in stand_ins for term in controls for factor in term.factors
    ):
        raise FastIVError(
            f"The bracket must be a term of its own, {EXAMPLE}, and no control may be named "
            "after a regressor with '_hat' added."
        )
    intercept = any(term == "1" for term in right.root)  # type: ignore[union-attr]
    return Parsed((tuple(left), regressors, instruments, controls), intercept)


def warn_of_lost_powers(formula: str, parsed: Parsed) -> None:
    kept = "".join(f.expr for role in parsed.roles for term in role for f in term.factors)
    for name, sign, power in re.findall(r"([^\W\d]\w*)\s*(\^|\*\*)\s*(\d+)", formula):
        if f"{name}{sign}{power}" not in kept.replace(" ", ""):
            warn(f"In a formula, {name}{sign}{power} is just {name}. Write I({name}**{power}).")


def _variables(terms: Any) -> tuple[Any, ...]:
    return tuple(term for term in terms if term != "1")


def plain_column(term: Any) -> tuple[str, bool] | None:
    """For a term `name` or `C(name)`: the name, and whether it is marked as categorical."""
    if len(term.factors) != 1:
        return None
    factor = term.factors[0]
    if factor.eval_method.value == "lookup":
        return factor.expr, False
    match = re.fullmatch(r"C\((?:([^\W\d]\w*)|`([^`]+)`)\)", factor.expr)
    return (match[1] or match[2], True) if match else None


def columns_used(terms: Any, known: list[Any]) -> list[str]:
    """The data's columns that these terms read, and any plain name that the data lack."""
    used = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            used.append(factor.expr)
        elif factor.eval_method.value == "python":
            # Quoted names, then bare ones that are no function, attribute or keyword.
            pattern = r"`([^`]+)`|Q\(['\"](.+?)['\"]\)|(?<![\w.'\"])([^\W\d]\w*)(?![\w(]|=[^=])"
            names = ("".join(groups) for groups in re.findall(pattern, factor.expr))
            used += [name for name in names if name in known]
    return list(dict.fromkeys(used))
