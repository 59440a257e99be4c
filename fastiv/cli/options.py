"""How each keyword argument of the public functions is written as a flag."""

import argparse
import re
from typing import Any

from .._errors import FastIVError
from ..bases.families import BSpline, Cosine, Family, Indicator, Legendre
from ..smoothing.kernel_functions import KERNELS
from ..solvers.shape_restrictions import SHAPES


def flag_name(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def value(text: str) -> Any:
    """Parse a flag's value: a number if possible, None for "none", and otherwise the text."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None if text == "none" else text


def _settings(text: str) -> dict[str, Any]:
    """Parse text such as "degree=2,segments=8"."""
    settings = (setting.partition("=") for setting in text.split(","))
    return {key.strip(): value(given) for key, _, given in settings}


def basis(text: str) -> Family:
    families = {"bspline": BSpline, "legendre": Legendre, "cosine": Cosine, "indicator": Indicator}
    name, _, rest = text.partition(":")
    try:
        family = families[name.lower()]
        if rest.isdecimal():
            return family(**{"segments" if family is BSpline else "size": int(rest)})
        return family(**(_settings(rest) if rest else {}))
    except FastIVError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    except (KeyError, TypeError):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write {BASES}") from None


def bandwidth(text: str) -> Any:
    return _settings(text) if "=" in text else value(text)


def _level(text: str) -> Any:
    return {"True": True, "False": False}.get(text, value(text))


def change(text: str) -> tuple[str, Any]:
    """Parse a change in a column into an entry of `average_effect`'s dict."""
    if pair := re.fullmatch(r"(.+?)=(.+),(.+)", text):
        return pair[1].strip(), tuple(_level(end.strip()) for end in (pair[2], pair[3]))
    step = re.fullmatch(r"(.+?)\s*([-+*])\s*(-?[\d.]+(?:e[-+]?\d+)?)", text)
    if not step or isinstance(amount := value(step[3]), str):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write {CHANGES}")
    name, operator = step[1].strip(), step[2]
    if operator == "*":
        return name, lambda frame: amount * frame[name]
    return name, amount if operator == "+" else -amount


CHANGES = "x+1, x-1, x*1.1, or x=0,1 for from and to"
BASES = "bspline:4, bspline:degree=2,segments=8,knots=quantile, legendre:3, cosine:5 or indicator"
_MANY = {"type": float, "nargs": "+"}
_SWITCH = {"action": "store_true"}
_EITHER = {"action": argparse.BooleanOptionalAction}

# A keyword that is not here, such as one that takes a function, has no flag.
FLAGS: dict[str, dict[str, Any]] = {
    "against": {"choices": ["oliva", "2sls"], "help": "the robust test or the classical one"},
    "alpha": {"type": float, "help": "the Tikhonov regularisation parameter"},
    "at": {"type": value, "help": "the value of the given control"},
    "bandwidth": {
        "type": bandwidth,
        "help": "a number; for several variables, also x=0.1,w=0.2 or cv",
    },
    "basis": {"type": basis, "help": BASES},
    "bins": {"type": int, "help": "how many bins each instrument gets"},
    "bootstrap": {"choices": ["multiplier", "pairs"], "help": "for the confidence band"},
    "cluster": {
        "metavar": "COLUMN",
        "action": "append",
        "help": "labels for cluster-robust errors, or a^b; repeat it for two-way clustering",
    },
    "combine": {"choices": ["tensor", "additive"], "help": "how several variables' bases combine"},
    "confounding": {
        "choices": ["generic", "any"],
        "help": "whether the curve's bends may borrow from the regression (generic) or not",
    },
    "contrast": {
        "type": value,
        "nargs": 2,
        "metavar": ("LOW", "HIGH"),
        "help": "bound g(HIGH) - g(LOW)",
    },
    "controls": {"choices": ["linear", "nonparametric"], "help": "how the controls enter the test"},
    "cov": {"help": "the covariance"},
    "curvature": {**_MANY, "help": "limits on the second derivative's size"},
    "curve_alpha": {"type": float, "help": "the regularisation parameter for the curve"},
    "curve_measure": {"choices": ["density", "normal", "uniform"], "help": "the curve's weighting"},
    "curve_penalty": {"type": value, "help": "the penalty's weight for the curve, or auto"},
    "degree": {"type": int, "help": "the polynomial's degree"},
    "draws": {"type": int, "help": "bootstrap draws"},
    "event": {"metavar": "COLUMN", "help": "1 where a spell ended, 0 where it was censored"},
    "exact": {**_SWITCH, "help": "sum over all pairs of rows"},
    "given": {"metavar": "COLUMN", "help": "the control to condition on"},
    "hazard": {**_MANY, "help": "one or several levels of the integrated hazard"},
    "importance": {"metavar": "COLUMN", "help": "weights for the approximation's criterion"},
    "include_bias": {**_EITHER, "help": "whether the band allows for the estimate's bias"},
    "instrument_basis": {"type": basis, "metavar": "BASIS", "help": "written like --basis"},
    "iterations": {"type": int, "help": "how many iterations"},
    "kernel": {
        "choices": [*KERNELS, "uniform"],
        "metavar": "KERNEL",
        "help": f"{', '.join(KERNELS)}; for local-sieve-iv, also uniform",
    },
    "lags": {"type": int, "help": "lags of a HAC covariance"},
    "level": {"type": float, "help": "the confidence level"},
    "linear": {"nargs": "+", "metavar": "COLUMN", "help": "the regressors that enter linearly"},
    "measure": {
        "choices": ["density", "normal", "multivariate-normal", "uniform", "efficient"],
        "help": "the instruments' weighting",
    },
    "method": {"help": "the estimator"},
    "nonparametric": {
        "nargs": "+",
        "metavar": "COLUMN",
        "help": "the regressors that enter nonparametrically",
    },
    "normalize": {"metavar": "COLUMN", "help": "the regressor whose coefficient is 1"},
    "operator": {"choices": ["smoother", "density"], "help": "how conditional means are taken"},
    "panel": {
        "nargs": "+",
        "metavar": "COLUMN",
        "help": "the unit and the time, or for one series the time; lags then respect them",
    },
    "partial_out": {**_SWITCH, "help": "partial the controls out of the regressors first"},
    "penalise_line": {
        **_EITHER,
        "help": "whether the curve's linear part is shrunk, as by default",
    },
    "penalty": {"type": value, "help": "the penalty's weight; for sieve-iv, also auto"},
    "penalty_order": {"type": int, "help": "the derivative that is penalised"},
    "points": {
        **_MANY,
        "help": "values of the regressor to report; with several, one point after another",
    },
    "propensity": {"choices": ["logit", "probit", "linear"], "help": "the first stage's link"},
    "quantile": {**_MANY, "help": "one or several"},
    "reduce_instruments": {
        **_EITHER,
        "help": "whether 100 or more instruments give way to their leave-out fit, as by default",
    },
    "ridge": {"type": float, "help": "the ridge for many instruments, or Horowitz's"},
    "scale": {
        "choices": ["ranks", "range", "normal"],
        "help": "how variables are mapped to [0, 1]",
    },
    "shape": {"nargs": "+", "choices": list(SHAPES), "metavar": "SHAPE", "help": ", ".join(SHAPES)},
    "start": {"metavar": "COLUMN", "help": "when a row's regressors begin to hold"},
    "unit": {"metavar": "COLUMN", "help": "whose events these are, if they repeat or have a start"},
    "value_range": {
        "type": value,
        "nargs": 2,
        "metavar": ("LOW", "HIGH"),
        "help": "limits on g; either may be none",
    },
    "violation": {**_MANY, "help": "limits on the size of E[u | w]"},
    "weights": {"metavar": "COLUMN", "help": "sampling weights"},
}

# For what is shown of a curve.
CURVE: dict[str, dict[str, Any]] = {
    "points": FLAGS["points"],
    "deriv": {"type": int, "help": "report this derivative"},
    "level": FLAGS["level"],
    "pointwise": {**_SWITCH, "help": "pointwise confidence intervals in the table"},
    "reference": {"type": value, "nargs": "+", "metavar": "A", "help": "show g(x) - g(A)"},
    "contrast": {"type": value, "nargs": "+", "metavar": "A B", "help": "report g(B) - g(A)"},
    "between": {
        "type": value,
        "nargs": 3,
        "metavar": ("COLUMN", "A", "B"),
        "help": "show the curve where a regressor is B, less that where it is A",
    },
    "compare": {"nargs": "+", "choices": ["2sls", "ols"], "help": "lines to draw beside the curve"},
    "label": {"help": "the curve's name in the legend"},
    "color": {"help": "the curve's colour"},
}

# For the effects of a curve or a linear fit.
EFFECTS: dict[str, dict[str, Any]] = {
    "average_derivative": {**_SWITCH, "help": "report the average marginal effect"},
    "wrt": {"metavar": "COLUMN", "help": "the derivative's variable"},
    "change": {
        "type": change,
        "action": "extend",
        "nargs": "+",
        "help": f"report the average effect of a policy: {CHANGES}",
    },
    "by": {
        "nargs": "+",
        "metavar": "COLUMN",
        "help": "report those effects for each group of these columns; with --plot, draw a curve "
        "for each quartile of this regressor, or for the values that follow it",
    },
    "rows": {
        "choices": ["sampled", "fixed"],
        "help": "whether an average's standard error includes the variation of its rows",
    },
    "fitted": {"metavar": "FILE", "help": "write each row's prediction and residual as .csv"},
    "fixed_effects": {"metavar": "FILE", "help": "write the absorbed effects as .csv"},
}
WALD = {"wald": {"metavar": "EQUATIONS", "help": "test coefficients or groups, as in 'a = 2 * b'"}}
REDUCED_FORM: dict[str, dict[str, Any]] = {
    "violation": {**_MANY, "help": "draw the reduced form plus and minus each of these"},
    "wrt": {"nargs": "+", "metavar": "COLUMN", "help": "the instruments to draw"},
    "level": FLAGS["level"],
}
# For a marginal treatment effect.
TREATMENT: dict[str, dict[str, Any]] = {
    **{name: CURVE[name] for name in ("deriv", "level", "pointwise", "label", "color")},
    "points": {**_MANY, "help": "values of the resistance to report, between 0 and 1"},
    "change": {
        **EFFECTS["change"],
        "help": f"report the effect of a policy in an instrument, or in propensity: {CHANGES}",
    },
    "by": {**EFFECTS["by"], "help": "report the ATE, or the policy's effect, for each group"},
    "among": {"choices": ["treated", "untreated"], "help": "with --by, for the ATT or the ATU"},
    "wald": {"metavar": "EQUATIONS", "help": "test effects or groups, as in 'ATT = ATU'"},
}
# By the kind of command, the flags that say what to show of its result.
SHOWN: dict[str, dict[str, dict[str, Any]]] = {
    "curve": CURVE | EFFECTS | WALD,
    "line": EFFECTS | WALD,
    "treatment": TREATMENT,
    "coefficients": WALD,
    "reduced form": REDUCED_FORM,
}

READING: dict[str, dict[str, Any]] = {
    "encoding": {"help": "of a text file, such as cp1250"},
    "separator": {
        "type": lambda text: "\t" if text in ("tab", r"\t") else text,
        "help": "one character, or tab",
    },
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "a point or a comma"},
    "header_row": {"type": int, "metavar": "LINE", "help": "the line with the column names"},
    "sheet": {"help": "of a workbook; or a data frame of an R file"},
}
