"""The public surface, as one line for each thing that a user's program may rely on."""

import argparse
import inspect
import json

import pandas as pd

import fastiv as fi
from fastiv.cli.commands import _parser
from fastiv.cli.output import as_json

from .cases import CASES, sample

# Public in spite of their underscores: notebooks, maketables and Python itself look for them.
HOOKS = ("_repr_html_", "__maketables", "__getitem__", "__iter__", "__len__")


def arguments(owner, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        line, default = f"{owner}({parameter.name})", parameter.default
        yield line
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{line} is at position {place}"
        if default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD:
            yield f"{line} is optional"
        if isinstance(default, str | int | float):
            yield f"{line} defaults to {default!r}"


def columns(owner, table):
    return [f"{owner}[{column!r}]" for column in table.columns]


def attributes(owner, thing):
    for name in dir(thing):
        if name.startswith("_") and not name.startswith(HOOKS):
            continue
        value = getattr(thing, name)
        yield f"{owner}.{name}"
        if inspect.ismethod(value):
            yield from arguments(f"{owner}.{name}", value)
        elif isinstance(value, pd.DataFrame) and name in ("table", "comparison"):
            yield from columns(f"{owner}.{name}", value)


def names():
    for module in (fi, fi.simulate):
        for name in module.__all__:
            thing, owner = getattr(module, name), f"{module.__name__}.{name}"
            yield owner
            if inspect.isclass(thing) and issubclass(thing, Exception):
                yield from (f"{owner} is a {base.__name__}" for base in thing.__mro__[1:-1])
            elif callable(thing):
                yield from arguments(owner, thing)


def tuning(owner, fit):
    """Which of the tuning a fit fills in, and what its bases can be asked."""
    for name in ("basis", "instrument_basis", "penalty", "bandwidth", "alpha", "iterations"):
        value = getattr(fit, name, "absent")
        if value is None:
            yield f"{owner}.{name} is None"
        elif isinstance(value, fi.BSpline):
            yield f"{owner}.{name} is a BSpline"
        elif hasattr(fit, name):
            yield f"{owner}.{name} has a value"


def json_keys(owner, fit):
    """Those that the command's --json prints. The words of its summary are not promised."""
    return [f"{owner} as JSON has {key!r}" for key in json.loads(as_json(fit, pd.DataFrame(), {}))]


def results():
    data = sample()
    fits = {name: call() for name, call in CASES.items() if " " not in name}
    additive = fi.sieve_iv("y ~ [x + x2 ~ w + w2]", data, combine="additive")
    things = {
        **fits,
        "duration_iv(several)": CASES["duration_iv several"](),
        "quantile_iv(several)": CASES["quantile_iv several"](),
        "average_derivative": fits["sieve_iv"].average_derivative(data),
        "contrast": fits["smooth_iv"].contrast(-1, 1),
        "overidentification": fits["linear_iv"].overidentification,
        "component": additive.component("x"),
        "Simulation": fi.simulate.benchmark(9),
        "Arrays": fi.Arrays(data.y, data.x, data.w),
        "BSpline": fi.BSpline(),
        "Legendre": fi.Legendre(2),
        "Cosine": fi.Cosine(2),
    }
    for name, thing in things.items():
        yield from attributes(f"<{name}>", thing)
    yield from columns("<linear_iv>.anderson_rubin()", fits["linear_iv"].anderson_rubin())
    defaults = {name: call() for name, call in CASES.items() if name.endswith(" default")}
    for name, fit in {**fits, **defaults}.items():
        yield from tuning(f"<{name}>", fit)
        yield from json_keys(f"<{name}>", fit)
    for method in ("band", "tidy", "conf_int"):
        yield from columns(f"<sieve_iv>.{method}()", getattr(fits["sieve_iv"], method)())


def flags(owner, parser):
    yield owner
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                yield from flags(f"{owner} {command}", inner)
            continue
        for flag in action.option_strings or [action.dest]:
            line = f"{owner}({flag})"
            yield line
            if not action.required:
                yield f"{line} is optional"
            if action.nargs is not None:
                yield f"{line} takes {action.nargs} values"
            yield from (f"{line} accepts {choice}" for choice in action.choices or ())


def surface():
    return {*names(), *results(), *flags("$ fastiv", _parser())}


def broken_promises(released, current):
    """What has gone, and any new argument or flag that a released call would have to give."""
    gone = sorted(released - current)
    demanded = [
        f"{line} is new and required"
        for line in sorted(current - released)
        if line.endswith(")")
        and line.rpartition("(")[0] in released
        and f"{line} is optional" not in current
    ]
    return gone + demanded
