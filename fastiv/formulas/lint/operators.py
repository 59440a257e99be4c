"""A formula's operators act on terms. Catch those that were written to do arithmetic."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..._errors import FastIVError


class Ratio(NamedTuple):
    """A use of a / b, which was probably meant as division if all its factors are numeric."""

    code: str
    factors: tuple[str, ...]


@dataclass(frozen=True)
class OperatorLint:
    """Suspicious uses of operators that may still be intended. Clear mistakes are errors."""

    lost_powers: tuple[str, ...]  # warnings about powers that have no effect
    ratios: tuple[Ratio, ...]


def lint_operators(tree: Any) -> OperatorLint:
    """Check the operators in formulaic's syntax tree, whose leaves are tokens."""
    powers, ratios = [], []
    outcome = set(map(id, _nodes(tree.args[0])))
    for node in _nodes(tree):
        if len(node.args) != 2:
            continue
        symbol = node.operator.symbol
        left, right = node.args
        if symbol in ("^", "**") and _code(right) != "1" and _is_one_term(left):
            powers.append(_lost_power(symbol, left, right))
        elif symbol == "-":
            _check_removal(left, right, in_outcome=id(node) in outcome)
        elif symbol in ("*", ":") and _is_token(left) and _code(left) == _code(right):
            square = f"{_code(left)}{symbol}{_code(right)}"
            raise FastIVError(
                f"In a formula, {square} is just {_code(left)}. Write I({_code(left)}**2)."
            )
        elif symbol in ("*", ":") and _is_token(right) and _code(right) in _multiplied(left):
            name = _code(right)
            powers.append(f"In a formula, a term has {name} only once. Write I({name}**2).")
        elif symbol == "/":
            ratios.append(_ratio(left, right))
    return OperatorLint(tuple(powers), tuple(ratios))


def _multiplied(node: Any) -> list[str]:
    if _is_token(node):
        return [_code(node)]
    is_product = node.operator.symbol in ("*", ":")
    return [code for part in node.args for code in _multiplied(part)] if is_product else []


def _ratio(top: Any, bottom: Any) -> Ratio:
    code = " / ".join(
        _code(side) if _is_token(side) else f"({_code(side)})" for side in (top, bottom)
    )
    if _is_token(top) and top.kind.value == "value":
        raise FastIVError(f"In a formula, '/' nests terms and does not divide. Write I({code}).")
    return Ratio(code, tuple(token.token for side in (top, bottom) for token in _tokens(side)))


def _lost_power(symbol: str, base: Any, power: Any) -> str:
    code = _code(base) if _is_token(base) else f"({_code(base)})"
    advice = f"Write I({code.replace(':', '*')}**{_code(power)})."
    message = f"In a formula, {code}{symbol}{_code(power)} is just {code}. {advice}"
    if not code.isidentifier():
        raise FastIVError(message)
    return message


def _check_removal(left: Any, right: Any, *, in_outcome: bool) -> None:
    removed = {token.token for token in _tokens(right)}
    if not in_outcome:
        removed -= {"0", "1"}
    if absent := removed - {token.token for token in _tokens(left)}:
        last = _tokens(left)[-1]
        meant = f"{'' if last.token == '1' else _code(last) + ' '}- {_code(right)}"
        raise FastIVError(
            f"In a formula, '-' removes a term, and there is no {min(absent)} to remove. To "
            f"subtract, write I({meant})."
        )


def _is_token(node: Any) -> bool:
    return not hasattr(node, "args")


def _nodes(node: Any) -> Iterator[Any]:
    """Yield the operator nodes, without recursion, since a sum of many terms is a deep tree."""
    waiting = [node]
    while waiting:
        if not _is_token(node := waiting.pop()):
            yield node
            waiting += node.args


def _tokens(node: Any) -> list[Any]:
    found = [part for inner in _nodes(node) for part in inner.args if _is_token(part)]
    return sorted(found, key=lambda token: token.source_start or 0) or [node]


def _is_one_term(node: Any) -> bool:
    names = {token.token for token in _tokens(node) if token.kind.value != "value"}
    return len(names) < 2 or all(inner.operator.symbol == ":" for inner in _nodes(node))


def _code(node: Any) -> str:
    if not _is_token(node):
        return f" {node.operator.symbol} ".join(map(_code, node.args))
    is_quoted = node.kind.value == "name" and not node.token.isidentifier()
    return f"`{node.token}`" if is_quoted else str(node.token)
