"""Split a formula into outcome, regressors, instruments and controls."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from typing import Any

from ..._errors import FastIVError
from ...sources.frames import check_names
from ..lint.operators import OperatorLint, lint_operators
from .absorbing import split_absorbed
from .expressions import QUOTED, Expression, compile_expression, lookup

EXAMPLE = "as in 'y ~ control + [x ~ w]'"
_HIDDEN = re.compile(r"\b_quoted_(\d+)_\b")


@dataclass(frozen=True)
class Parsed:
    """formulaic's terms, by role."""

    roles: tuple[tuple[Any, ...], ...]  # outcomes, regressors, instruments, controls
    intercept: bool
    lint: OperatorLint
    absorbed: tuple[tuple[str, ...], ...] = ()  # each factor's columns


@dataclass(frozen=True)
class Term:
    """A product of factors. Equality ignores the order of the factors."""

    key: frozenset[str]
    factors: tuple[Expression, ...] = field(compare=False)
    scale: float = 1.0

    @property
    def text(self) -> str:
        return ":".join(factor.text for factor in self.factors)


@dataclass(frozen=True)
class Roles:
    """A formula whose names have been looked up in some data."""

    outcome: Term
    regressors: tuple[Term, ...]
    instruments: tuple[Term, ...]
    controls: tuple[Term, ...]
    intercept: bool
    lint: OperatorLint
    absorbed: tuple[tuple[str, ...], ...]
    other_outcomes: tuple[Term, ...] = ()

    @property
    def outcomes(self) -> tuple[Term, ...]:
        return self.outcome, *self.other_outcomes

    def with_outcomes(self, places: Sequence[int]) -> "Roles":
        first, *others = (self.outcomes[place] for place in places)
        return replace(self, outcome=first, other_outcomes=tuple(others))

    @property
    def absorbed_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for columns in self.absorbed for name in columns))

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.outcomes, *self.regressors, *self.instruments, *self.controls)

    @property
    def endogenous(self) -> tuple[Term, ...]:
        return tuple(term for term in self.regressors if term not in self.instruments)

    @property
    def excluded(self) -> tuple[Term, ...]:
        return tuple(term for term in self.instruments if term not in self.regressors)

    @property
    def factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @property
    def columns(self) -> tuple[str, ...]:
        read = (name for factor in self.factors for name in factor.columns)
        return tuple(dict.fromkeys((*read, *self.absorbed_columns)))


@lru_cache(maxsize=256)
def read_roles(formula: str, known: tuple[Any, ...]) -> Roles:
    parsed, expressions = parse(formula), {}

    def expression(factor: Any) -> Expression:
        if factor.expr not in expressions:
            is_name = factor.eval_method.value == "lookup"
            found = lookup(factor.expr) if is_name else compile_expression(factor.expr, known)
            check_names(found.columns, list(known))
            expressions[factor.expr] = found
        return expressions[factor.expr]

    def term(given: Any) -> Term:
        literals = [f for f in given.factors if f.eval_method.value == "literal"]
        factors = tuple(expression(f) for f in given.factors if f not in literals)
        scale = math.prod(float(ast.literal_eval(literal.expr)) for literal in literals)
        return Term(frozenset(factor.text for factor in factors), factors, scale)

    outcomes, regressors, instruments, controls = (tuple(map(term, own)) for own in parsed.roles)
    roles = Roles(
        outcome=outcomes[0],
        regressors=regressors,
        instruments=instruments,
        controls=controls,
        intercept=parsed.intercept,
        lint=parsed.lint,
        absorbed=parsed.absorbed,
        other_outcomes=outcomes[1:],
    )
    check_names(roles.absorbed_columns, list(known))
    return roles


def _read(formula: str) -> tuple[Any, Any]:
    """Return formulaic's terms, and the tree of operators that they came from."""
    from formulaic import Formula

    parser = _parser()
    try:
        return Formula.from_spec(formula, parser=parser), parser.get_ast(formula)
    except Exception as error:  # formulaic lets Python's own errors through
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        message = f"Cannot read the formula {formula!r}: {reason.rstrip('.')}.{_advice(formula)}"
        raise FastIVError(message) from None


def _advice(formula: str) -> str:
    if ")." in formula:
        return " Put a chain of methods in I(...)."
    if re.search(r"=[^=()]*[)\]]|\([^()]*~", formula):
        return f" Instruments go in a bracket, {EXAMPLE}."
    if "#" in formula:
        return " Write a:b for an interaction, and a*b for that with its main effects."
    if re.search(r"\^\s*[^\W\d]", formula):
        return " Effects for the cells a^b go after a bar; among the controls, write C(a):C(b)."
    return ""


@cache
def _parser() -> Any:
    from formulaic.parser import DefaultFormulaParser

    class Parser(DefaultFormulaParser):
        """A parser that hides names in backticks from formulaic.

        formulaic would turn scale(`c`) into s`c`ale(`c`), and draws from NumPy's global generator
        when such a name occurs twice.
        """

        def get_tokens_from_formula(self, formula: str, *, context: Any) -> list[Any]:
            names = [match[2] for match in QUOTED.finditer(formula) if not match[1]]
            hidden = QUOTED.sub(lambda m: m[1] or f" _quoted_{names.index(m[2])}_ ", formula)
            tokens = list(super().get_tokens_from_formula(hidden, context=context))
            for token in tokens:
                quote = "`" if token.kind.value == "python" else ""
                shown = [quote + name + quote for name in names]
                token.token = _HIDDEN.sub(partial(_restored, shown), token.token)
            return tokens

    return Parser(feature_flags=DefaultFormulaParser.FeatureFlags.ALL)


def _restored(names: list[str], match: re.Match[str]) -> str:
    return names[int(match[1])] if int(match[1]) < len(names) else match[0]


@lru_cache(maxsize=256)
def parse(formula: str) -> Parsed:
    model, absorbed = split_absorbed(formula)
    parsed = _parse_terms(model)
    # The fixed effects span a constant, whatever the rest of the formula says.
    return replace(parsed, intercept=True, absorbed=absorbed) if absorbed else parsed


def _parse_terms(formula: str) -> Parsed:
    from formulaic import SimpleFormula

    parsed, tree = _read(formula)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, SimpleFormula) or not _are_outcomes(left):
        raise FastIVError(
            f"The formula needs one outcome before its '~', {EXAMPLE}. For arithmetic, use I(...)."
        )
    lint = lint_operators(tree)
    if isinstance(right, SimpleFormula):
        return Parsed((tuple(left), (), (), _variables(right)), any(t == "1" for t in right), lint)
    stages = getattr(right, "deps", ())
    sides = [getattr(stage, side, None) for stage in stages for side in ("lhs", "rhs")]
    if len(sides) != 2 or not all(isinstance(side, SimpleFormula) for side in sides):
        raise FastIVError(f"The formula takes one bracket, with no '|' inside it, {EXAMPLE}.")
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
    return Parsed((tuple(left), regressors, instruments, controls), intercept, lint)


def _are_outcomes(terms: Any) -> bool:
    """Return whether these are one term, or several that come from no product or ratio."""
    has_no_product = len(terms) == 1 or all(len(term.factors) == 1 for term in terms)
    return 0 < len(_variables(terms)) == len(terms) and has_no_product


def _variables(terms: Any) -> tuple[Any, ...]:
    return tuple(term for term in terms if term != "1")
