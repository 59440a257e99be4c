"""Restrictions on parameters that are written as text, and Wald's test of them."""

import ast
import operator
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._errors import FastIVError, unknown_name
from ..._types import Floats
from ..reference_laws import chi_square_tail

EXAMPLE = "as in 'a = 2 * b, c = 0'"
OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
NUDGE = 1e-100  # an imaginary step this small gives a derivative to full precision
# Of a combination's own variance. Below it, what the others leave of that combination is rounding.
LEAST_SHARE = 1e-10


class Restrictions(NamedTuple):
    """Functions of the parameters that are zero under the hypothesis."""

    labels: tuple[str, ...]
    values: Floats
    gradients: Floats  # restrictions × parameters


def read_restrictions(text: str, places: Mapping[str, int], estimates: Floats) -> Restrictions:
    """Read equations that are separated by commas. `places` has each name's parameter."""
    if not isinstance(text, str):
        raise FastIVError(f"The restrictions must be text, {EXAMPLE}.")
    code, spellings = _with_placeholders(text, places)
    labels, values, gradients = [], [], []
    for equation in re.split(r"[,;\n]", code.strip(" ,;\n")):
        sides = [side.strip() for side in re.split("==?", equation)]
        for left, right in pairwise(sides if len(sides) > 1 else [*sides, "0"]):
            subtracted = f"({right})" if re.search(r"[-+]", right) else right
            difference = left if right == "0" else f"{left} - {subtracted}"
            labels.append(re.sub(r"\b_(\d+)\b", lambda found: spellings[int(found[1])], difference))
            value, gradient = _differentiated(difference, labels[-1], places, estimates)
            values.append(value)
            gradients.append(gradient)
    return Restrictions(tuple(labels), np.array(values), np.array(gradients))


def _with_placeholders(text: str, places: Mapping[str, int]) -> tuple[str, dict[int, str]]:
    """Replace each name by _ and its place. A name that reads as a number needs backticks."""
    plain = [name for name in places if name and not re.fullmatch(r"[-+.\deE]*\d[.\deE]*", name)]
    longest_first = "|".join(map(re.escape, sorted(plain, key=len, reverse=True))) or "(?!)"
    spellings = {}

    def placeholder(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        if name not in places:
            raise unknown_name(name, places, "parameter")
        spellings[places[name]] = found[0]
        return f"_{places[name]}"

    bare_or_quoted = rf"(?<![\w.:])({longest_first})(?![\w.:\[(])|`([^`]*)`"
    code = re.sub(bare_or_quoted, placeholder, text)
    return code, spellings


def _differentiated(
    code: str, label: str, places: Mapping[str, int], estimates: Floats
) -> tuple[float, Floats]:
    """Return the value of some arithmetic in the parameters, and its complex-step gradient."""
    used = sorted({int(place) for place in re.findall(r"\b_(\d+)\b", code)})
    nudged = dict(zip(used, estimates[used, None] + 1j * NUDGE * np.eye(len(used)), strict=True))

    def evaluate(node: ast.AST) -> Floats:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.full(len(used), complex(number))
            case ast.Name(id=name) if re.fullmatch(r"_\d+", name):
                return nudged[int(name[1:])]
            case ast.Name(id=name):
                raise unknown_name(name, places, "parameter")
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return evaluate(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return OPERATORS[type(op)](evaluate(left), evaluate(right))
            case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if name in FUNCTIONS:
                return FUNCTIONS[name](evaluate(only))
        raise SyntaxError

    try:
        with np.errstate(all="ignore"):
            result = evaluate(ast.parse(code, mode="eval").body)
    except (SyntaxError, KeyError, IndexError):
        shown = ", ".join(map(repr, list(places)[:12]))
        raise FastIVError(
            f"Cannot read the restriction {label!r}. Write equations in numbers and parameters, "
            f"{EXAMPLE}, with ** for a power. The parameters are {shown}."
        ) from None
    if not used:
        raise FastIVError(
            f"{label!r} has no parameter. Put one that is named by a number in backticks."
        )
    if not np.isfinite(result).all() or (np.abs(result.imag) > NUDGE**0.3).any():
        raise FastIVError(f"{label!r} is not defined at the estimates.")
    gradient = np.zeros(len(estimates))
    gradient[used] = result.imag / NUDGE
    return float(result[0].real), gradient


class Wald(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def wald_test(values: Floats, covariance: Floats, rounding: Floats, df: int | None) -> Wald:
    """Test that some estimates have mean zero. Restrictions that follow from others count once.

    An estimate whose standard error is within `rounding` has none. With `df`, as for Student's t,
    the statistic is compared with an F distribution. It is NaN if the covariance is unknown, or is
    singular in a direction in which the estimates are not zero.
    """
    from scipy.special import fdtrc

    if not np.isfinite(covariance).all():
        return Wald(np.nan, len(values), np.nan)
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
    varies = errors > rounding
    if (np.abs(values) > rounding)[~varies].any():
        return Wald(np.inf, len(values), 0.0)
    if not varies.any():
        return Wald(0.0, 0, 1.0)
    errors = errors[varies]
    shares, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(errors, errors))
    kept = shares > LEAST_SHARE
    rotated = values[varies] / errors @ vectors
    statistic, rank = float(np.sum(rotated[kept] ** 2 / shares[kept])), int(kept.sum())
    if (np.abs(rotated[~kept]) > 1e-3).any():
        return Wald(np.nan, len(values), np.nan)
    pvalue = chi_square_tail(statistic, rank) if df is None else fdtrc(rank, df, statistic / rank)
    return Wald(statistic, rank, float(pvalue))
