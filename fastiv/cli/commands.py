"""Parse the arguments, call one function, and report."""

import argparse
import inspect
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import fastiv

from .._errors import FastIVError, NeedsMemory, unknown_name
from ..formulas.syntax.parsing import parse, read_roles
from ..results.outcomes import OutcomeFits
from ..sources.files.read_table import is_parquet, read_file
from ..sources.frames import check_names
from ..sources.sampling import Sampling
from . import output
from .demo import demo
from .options import FLAGS, READING, SHOWN, flag_name
from .outcomes import report_outcomes
from .treatment_view import TreatmentView
from .view import View, as_points

ENGEL = 'engel.csv "food ~ [logexp ~ logwages]"'
# Each command's example, and what it gives: a kind in SHOWN, another plot, or numbers alone.
COMMANDS = {
    "smooth_iv": (f"{ENGEL} --plot engel.png --out band.csv", "curve"),
    "sieve_iv": (f"{ENGEL} --basis bspline:segments=2 --plot engel.png", "curve"),
    "local_sieve_iv": ('classes.dta "score ~ poor + [size ~ rule]" --given poor --at 10', "curve"),
    "control_function": (ENGEL, "curve"),
    "marginal_treatment_effect": (
        'cases.csv "guilty ~ age + [detained ~ C(judge)] | court" --change propensity+0.05',
        "treatment",
    ),
    "kernel_iv": (f"{ENGEL} --method tikhonov", "curve"),
    "quantile_iv": (f"{ENGEL} --quantile 0.25 0.5 0.75 --plot fan.png", "curve"),
    "duration_iv": (
        'spells.csv "weeks ~ [trained ~ offered]" --event found --hazard 0.5 1',
        "curve",
    ),
    "partially_linear_iv": ('data.csv "y ~ [x + z ~ w1 + w2]" --linear x', "curve"),
    "single_index_iv": ('data.csv "y ~ [x1 + x2 ~ w1 + w2]"', "curve"),
    "transformation_iv": ('data.csv "y ~ [x1 + x2 ~ x1 + w2]" --normalize x1', "curve"),
    "linear_iv": ('USAQ.txt "dc ~ [rrf ~ z1 + z2 + z3 + z4]" --method gmm', "line"),
    "reduced_form": (f"{ENGEL} --bins 20 --plot stages.png", "reduced form"),
    "oliva": (ENGEL, "coefficients"),
    "discrete_iv": ('data.csv "wage ~ [college ~ nearby]"', "coefficients"),
    "misspecification_bounds": (
        f"{ENGEL} --violation 0.005 0.02 --value-range 0 1 --curvature 2",
        "plot",
    ),
    "chesher_bounds": ('data.csv "y ~ [x ~ w]" --contrast 1 2', "plot"),
    "manski_pepper_bounds": ('card.csv "lwage ~ educ" --contrast 12 16', "plot"),
    "parametric_test": (f"{ENGEL} --degree 2", "numbers"),
    "no_effect_test": (ENGEL, "numbers"),
    "exogeneity_test": (ENGEL, "numbers"),
    "validity_test": (ENGEL, "numbers"),
    "shape_test": (f"{ENGEL} --shape decreasing", "numbers"),
    "hausman_test": (f"{ENGEL} --against 2sls", "numbers"),
    "ill_posedness": (f"{ENGEL} --plot spectrum.png", "plot"),
}
PICTURES = (".png", ".pdf", ".svg")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fastiv: {message}\nSee '{self.prog} --help'.\n")


def _ending(*suffixes: str) -> Any:
    def check(path: str) -> str:
        if not path.lower().endswith(suffixes):
            raise argparse.ArgumentTypeError(f"the name must end in {' or '.join(suffixes)}")
        return path

    return check


def _add_command(commands: Any, name: str) -> None:
    function, command = getattr(fastiv, name), name.replace("_", "-")
    example, kind = COMMANDS[name]
    purpose = (function.__doc__ or "").partition("\n")[0]
    parser = commands.add_parser(
        command,
        help=purpose,
        description=purpose,
        usage=f"fastiv {command} FILE FORMULA [options]",
        epilog=f"example:\n  fastiv {command} {example}",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("file", help="CSV, TSV, Stata, Excel, Parquet, Feather, R, SPSS or SAS")
    parser.add_argument("formula", help="outcome ~ controls + [regressors ~ instruments]")
    parameters = inspect.signature(function).parameters
    for parameter in parameters.values():
        is_for_null = parameter.name == "start" and "null" in parameters  # which takes a function
        if parameter.name in FLAGS and not is_for_null:
            flag = dict(FLAGS[parameter.name], required=parameter.default is parameter.empty)
            if parameter.name in ("method", "cov"):
                flag["choices"] = parameter.annotation.__args__
            parser.add_argument(flag_name(parameter.name), **flag)
        if parameter.name == "shape":
            parser.add_argument(
                "--shape-in", nargs="+", metavar="COLUMN", help="the regressors with that shape"
            )
        if parameter.name == "rng":
            parser.add_argument(
                "--seed", dest="rng", metavar="SEED", type=int, default=0, help="by default 0"
            )
    parser.add_argument("--threads", type=int, help="by default, all that are allowed")
    results = parser.add_argument_group("output")
    results.add_argument("--json", action="store_true", help="print JSON instead of the summary")
    results.add_argument(
        "--out",
        type=_ending(".csv", ".html", ".tex"),
        metavar="FILE",
        help="write the table as .csv or .html, or the estimates as .tex",
    )
    if kind not in ("numbers", "coefficients"):
        results.add_argument(
            "--plot", type=_ending(*PICTURES), metavar="FILE", help="write a .png, .pdf or .svg"
        )
    for option, flag in SHOWN.get(kind, {}).items():
        results.add_argument(flag_name(option), **flag)
    if name == "duration_iv":
        results.add_argument("--log-hazard", action="store_true", help="with --start, show that")
    reading = parser.add_argument_group("reading the file, when an error asks for it")
    for option, flag in READING.items():
        reading.add_argument(flag_name(option), **flag)


def _parser() -> _Parser:
    parser = _Parser(
        prog="fastiv",
        description="Nonparametric instrumental variables on a data file.",
        epilog=f"examples:\n  fastiv demo\n  fastiv smooth-iv {ENGEL}\n  fastiv smooth-iv --help",
    )
    parser.add_argument("--version", action="version", version=f"fastiv {fastiv.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    first = commands.add_parser(
        "demo",
        help="Fit a simulated design and plot it.",
        epilog="example:\n  fastiv demo --rows 100000",
    )
    first.add_argument("--rows", type=int, default=1_000_000, help="by default a million")
    first.add_argument(
        "--plot",
        type=_ending(*PICTURES),
        default="fastiv-demo.png",
        metavar="FILE",
        help="by default fastiv-demo.png",
    )
    first.add_argument("--seed", type=int, default=0, help="by default 0")
    for name in COMMANDS:
        _add_command(commands, name)
    return parser


def _columns_used(formula: str, options: dict[str, Any], view: View, known: list[str]) -> list[str]:
    weights, cluster, panel = map(options.get, ("weights", "cluster", "panel"))
    sampling = Sampling.named(weights, cluster, panel, known)
    named = [options[key] for key in ("importance", "event", "unit", "start") if key in options]
    named += sampling.columns
    check_names(named, known)
    named += [name for name in view.columns if name in known]
    return list(dict.fromkeys([*read_roles(formula, tuple(known)).columns, *named]))


def _fit(
    name: str, file: str, formula: str, options: dict[str, Any], view: View
) -> tuple[Any, Any]:
    """Call the function, and return its result and the data as they were passed to it."""
    reading = {option: options.pop(option) for option in READING if option in options}
    if is_parquet(Path(file)) and not reading and "fitted" not in view.flags:
        with suppress(NeedsMemory):
            return getattr(fastiv, name)(formula, file, **options), file
    table = read_file(file, partial(_columns_used, formula, options, view), **reading)
    return getattr(fastiv, name)(formula, table, **options), table


def _as_arguments(formula: str, options: dict[str, Any]) -> dict[str, Any]:
    """Give the flags' lists the forms that the function takes."""
    arguments = dict(options)
    if "points" in options:
        arguments["points"] = as_points(options["points"], len(parse(formula).roles[1]))
    for levels in ("quantile", "hazard"):
        if len(options.get(levels, ())) == 1:
            arguments[levels] = options[levels][0]
    if len(options.get("panel", ())) == 1:
        arguments["panel"] = None, *options["panel"]
    if regressors := arguments.pop("shape_in", None):
        if "shape" not in options:
            raise FastIVError("--shape-in names the regressors that have --shape; give that too.")
        arguments["shape"] = dict.fromkeys(regressors, options["shape"])
    return arguments


def _run(name: str, options: dict[str, Any]) -> None:
    file, formula, out, plot, wants_json = (
        options.pop(key, None) for key in ("file", "formula", "out", "plot", "json")
    )
    kind = COMMANDS[name][1]
    shown = {key: options.pop(key) for key in SHOWN.get(kind, ()) if key in options}
    output.check_destinations(file, out, plot, shown.get("fitted"), shown.get("fixed_effects"))
    view = (TreatmentView if kind == "treatment" else View)(shown, plot, kind)

    if len(parse(formula).roles[0]) > 1 and (plot or {"fitted", "fixed_effects"} & set(shown)):
        raise FastIVError("A picture, or a file of fitted values or effects, is of one outcome.")
    wants_hazard = options.pop("log_hazard", False)
    if wants_hazard and ("start" not in options or "hazard" in options):
        raise FastIVError("--log-hazard needs --start, and is the same at every level of --hazard.")
    result, data = _fit(name, file, formula, _as_arguments(formula, options), view)
    result = result.log_hazard if wants_hazard else result
    view.check_offered(result)
    if isinstance(result, OutcomeFits):
        report_outcomes(result, data, view, out, wants_json=bool(wants_json))
        return
    band, derived = view.band(result), view.derived(result, data)
    groups = view.main_groups(result, derived)
    table = output.main_table(result, band) if groups is None else groups._table()
    files = view.files(result, data)
    if plot:
        output.save_plot(plot, partial(view.draw, result) if groups is None else groups.plot)
    if out:
        output.save_table(out, result, table, derived)
    for path, own in files.items():
        output.save_csv(path, own)
    if wants_json:
        print(output.as_json(result, table, derived))
        return
    print("\n\n".join(own.summary() for own in (result, *derived.values())))
    is_curve = kind == "curve" and hasattr(result, "band")
    if (is_curve or "points" in band) and groups is None and not out:
        brief = table if "points" in band else table.iloc[:: max(len(table) // 9, 1)]
        print("\n" + brief.to_string(index=False, float_format="{:.4g}".format))


def _one_line(message: object) -> str:
    text = re.sub(r"options? (\w+)( and (\w+))?", _as_flags, str(message))
    text = re.sub(r"panel=\((?:None, )?(.*?)\)(, with a formula)?", _as_panel_flag, text)
    return re.sub(r"\s*\n\s*", "; ", re.sub(" {2,}", " ", text.strip()))


def _as_panel_flag(match: re.Match[str]) -> str:
    return "--panel " + match[1].replace(",", "")


def _as_flags(match: re.Match[str]) -> str:
    names = [name for name in (match[1], match[3]) if name]
    flags = "option " + " and ".join(map(flag_name, names))
    return flags if set(names) <= set(READING) else match[0]


def _as_value(word: str) -> str:
    """Pad a negative number that argparse would take for a flag, such as -1e-3."""
    return f" {word}" if re.fullmatch(r"-(\d+\.|[\d.]+[eE][-+]?\d+|inf)", word) else word


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 0, 1 after an error, or 2 after a usage error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser, words = _parser(), list(sys.argv[1:] if arguments is None else arguments)
    known = ["demo", *(name.replace("_", "-") for name in COMMANDS)]
    if words and not words[0].startswith("-") and words[0] not in known:
        parser.error(str(unknown_name(words[0], known, "command")))
    options = vars(parser.parse_args(list(map(_as_value, words)) or ["--help"]))
    name = options.pop("command").replace("-", "_")
    try:
        with warnings.catch_warnings(), fastiv.config(threads=options.pop("threads", None)):
            warnings.simplefilter("default", fastiv.FastIVWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"fastiv: warning: {_one_line(message)}", file=sys.stderr
            )
            if name == "demo":
                demo(**options)
            else:
                _run(name, options)
            print(end="", flush=True)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (FastIVError, OSError, MemoryError) as error:
        print(f"fastiv: {_one_line(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
