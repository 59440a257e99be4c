"""Fit the stateful transforms (center, scale, standardize, poly, splines) on the complete rows."""

import ast
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._checks import integer
from ..._errors import FastIVError
from ..._types import Floats
from ...rows.blocks import check_finite
from ...rows.sample import no_rows_left
from ..syntax.expressions import SPLINES, Expression, called, columns_in, functions, written
from .evaluator import Evaluator, transform_input
from .running import cannot_evaluate
from .scanning import Needs, Scan, store_instead
from .values import check_width

Total = Callable[[Callable[[Floats], Any]], Any]  # sums a function of the argument's values


def learn_transforms(scan: Scan) -> None:
    """Fit each stateful transform in the formula, and store its state in the scan."""
    calls = {written(call): call for factor in scan.needs.factors for call in factor.stateful_calls}
    if calls and scan.whole is not None:
        scan.whole.training_rows = scan.needs.training_rows(scan.whole)
    for code, call in calls.items():
        if call.args:
            scan.state[code] = _learn(scan, call)


def _learn(scan: Scan, call: ast.Call) -> dict[str, Any]:
    name = str(called(call))
    from_data = any(map(columns_in, [*call.args[1:], *call.keywords]))
    if scan.whole is None and (name in SPLINES or from_data):
        raise store_instead(written(call))
    options, by_name = (scan.whole or Evaluator({}, {})).options(call)
    values = None if scan.whole is None else _training_values(scan.needs, call, scan.whole)

    def total(summand: Callable[[Floats], Any]) -> Any:
        if values is None:
            found = scan.reduce(partial(_summed, scan.needs, call, summand))
        else:
            found = summand(values) if len(values) else None
        if found is None:
            raise no_rows_left()
        return found

    try:
        if name == "poly":
            return _polynomial_state(total, written(call), *options, **by_name)
        if name in SPLINES:
            return _spline_state(total(lambda x: x), call, options, by_name)
        given = inspect.signature(functions()[name]).bind(None, *options, **by_name)
    except FastIVError:
        raise
    except Exception as error:  # the options can be anything
        raise cannot_evaluate(call, error) from None
    given.apply_defaults()
    settings = given.arguments
    scale = settings.get("scale", settings.get("rescale", False))
    return _scaling_state(total, settings.get("center", True), scale, settings.get("ddof", 1))


def _training_values(needs: Needs, call: ast.Call, rows: Evaluator) -> Floats:
    value = rows.factor(Expression(written(call.args[0]), call.args[0]))
    training_rows = needs.training_rows(rows) if rows.training_rows is None else rows.training_rows
    chosen = training_rows & ~value.missing()
    numbers = transform_input(call, value if chosen.all() else value.take(chosen))
    check_finite(written(call.args[0]), numbers)
    return numbers


def _summed(needs: Needs, call: ast.Call, summand: Any, rows: Evaluator) -> Any:
    values = _training_values(needs, call, rows)
    return summand(values) if len(values) else None


def _scaling_state(total: Total, center: Any, scale: Any, ddof: float) -> dict[str, Any]:
    """Return the state of center, scale or standardize.

    `center` and `scale` are numbers, or booleans that say whether to estimate them.
    """
    count, sums = total(lambda x: (len(x), x.sum(axis=0)))
    if isinstance(center, bool):
        center = sums / count if center else None
    if scale is True:
        origin = 0.0 if center is None else center
        squares = total(lambda x: ((x - origin) ** 2).sum(axis=0))
        with np.errstate(all="ignore"):
            scale = np.sqrt(squares / (count - ddof))
    return {"ddof": ddof, "center": center, "scale": None if scale is False else scale}


def _polynomial_state(total: Total, code: str, degree: int = 1, raw: bool = False) -> Any:
    """Fit the three-term recurrence of the orthogonal polynomials, in one pass for each degree:

    p(k + 1) = (x − shift(k)) p(k) − norm(k) / norm(k − 1) p(k − 1)
    """
    check_width(code, integer("poly's degree", degree, 1, 1 << 62), 0)
    count, longest = total(lambda x: (len(x), [len(x)]))
    check_width(code, degree, max(longest))
    if degree >= count:
        raise FastIVError(f"{code} has {degree:,} columns, but there are only {count:,} rows.")
    shifts: dict[int, float] = {}
    norms: dict[int, float] = {}

    def sums(x: Floats) -> tuple[float, float]:
        before, last = np.zeros_like(x), np.ones_like(x)
        with np.errstate(all="ignore"):
            for k in range(len(norms)):
                ratio = norms[k] / norms[k - 1] if k else 0
                before, last = last, (x - shifts[k]) * last - ratio * before
            return float(last @ last), float((x * last) @ last)

    for k in range(0 if raw else degree + 1):
        norm, moment = total(sums)
        # Once the degree reaches the number of distinct values, the polynomial is rounding error.
        smallest = 1e-20 * norms[k - 1] * norms[1] / count if k > 1 else 0
        if not smallest < norm < np.inf:
            raise FastIVError(f"The values cannot support {code}. Use a degree below {k}.")
        norms[k], shifts[k] = norm, moment / norm
    return {"alpha": shifts, "norms2": norms}


def _spline_state(values: Floats, call: ast.Call, options: Any, by_name: Any) -> dict[str, Any]:
    given = dict(zip(("df", "knots", "degree"), options, strict=False)) | by_name
    knots = () if given.get("knots") is None else given["knots"]
    degree = given.get("degree", 3) if called(call) == "bs" else 0
    check_width(written(call), given.get("df") or len(knots) + degree, len(values))
    state: dict[str, Any] = {}
    functions()[str(called(call))](values, *options, **by_name, _state=state)
    return state
