"""python -m bench.sheet [FUNCTION ...]: every function, with its defaults, on every real data set.

It prints a table of each answer and its warnings, and draws the curves beside the 2SLS line. The
data are those of models.json in the folder FASTIV_DATA.
"""

import argparse
import textwrap
import warnings
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

import fastiv as fi
from tests.real_models import NAMES, real_model

from .studies.running import header, row


def plain(name, model, **options):
    return getattr(fi, name)(model.formula, model.data, **model.options, **options)


def with_second_regressor(name, model, **options):
    return getattr(fi, name)(model.two_regressors, model.data, **model.options, **options)


def local_sieve_iv(model):
    return plain(
        "local_sieve_iv", model, given=model.control, at=model.data[model.control].median()
    )


def misspecification_bounds(model):
    """A violation of a tenth of the outcome's standard deviation, with g inside its range."""
    y = model.data[model.y]
    return plain(
        "misspecification_bounds",
        model,
        violation=y.std() / 10,
        value_range=(y.min(), y.max()),
        level=0.95,
    )


def discrete_bounds(name, model):
    """Between the regressor's quartiles, with no controls."""
    bracket = model.formula[model.formula.index("[") :]
    formula = f"{model.y} ~ {bracket if name == 'chesher_bounds' else model.x}"
    low, high = np.quantile(model.data[model.x], [0.25, 0.75], method="nearest")
    return getattr(fi, name)(formula, model.data, contrast=(low, high), **model.options)


CURVES = {
    **{name: partial(plain, name) for name in ("smooth_iv", "sieve_iv", "control_function")},
    "local_sieve_iv": local_sieve_iv,
    "kernel_iv": partial(plain, "kernel_iv"),
    "tikhonov": partial(plain, "kernel_iv", method="tikhonov"),
    "partially_linear_iv": lambda model: with_second_regressor(
        "partially_linear_iv", model, linear=model.control
    ),
    "quantile_iv": partial(plain, "quantile_iv"),
    "duration_iv": partial(plain, "duration_iv", hazard=1),
    "single_index_iv": partial(with_second_regressor, "single_index_iv"),
    "transformation_iv": partial(with_second_regressor, "transformation_iv"),
    "misspecification_bounds": misspecification_bounds,
}
TESTS = ("parametric_test", "no_effect_test", "exogeneity_test", "validity_test", "hausman_test")
FUNCTIONS = {
    **CURVES,
    **{
        n: partial(plain, n) for n in ("linear_iv", "oliva", "discrete_iv", "ill_posedness", *TESTS)
    },
    "shape_test": partial(plain, "shape_test", shape="decreasing", rng=0),
    **{n: partial(discrete_bounds, n) for n in ("chesher_bounds", "manski_pepper_bounds")},
}
OWN_SCALE = ("single_index_iv", "transformation_iv")  # their curves are not functions of x


class Answer(NamedTuple):
    result: object  # None if it was refused
    remarks: list  # the first sentence of the refusal, or of each warning


def answer(function, model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, messages = FUNCTIONS[function](model), [w.message for w in caught]
        except fi.FastIVError as error:
            result, messages = None, [error]
    return Answer(result, [str(message).split(". ")[0] for message in messages])


def headline(function, model, result):
    if result is None:
        return "refused"
    if function.endswith("_test"):
        return f"p = {result.pvalue:.2g}"
    if function == "ill_posedness":
        return f"{len(result.singular_values)} singular values"
    if function == "misspecification_bounds":
        smallest = result.smallest_violation / model.data[model.y].std()
        return f"smallest violation {smallest:.2f} sd{', rejected' if result.is_rejected else ''}"
    if function.endswith("bounds"):
        bounds = "{:.3g} to {:.3g}".format(*result.table.iloc[0][["lower", "upper"]])
        return f"{bounds}, contradicted" if result.is_empty else bounds
    if function in CURVES and function not in OWN_SCALE:
        low, high = np.quantile(model.data[model.x], [0.1, 0.9], method="nearest")
        return f"slope {np.diff(result.curve([low, high]))[0] / (high - low):.3g} across 80% of x"
    name = model.x if function in ("linear_iv", "oliva") else result.params.index[1]
    return f"{name} {result.params[name]:.3g} ({result.std_errors[name]:.2g})"


def draw(ax, function, model, found):
    if found.result is not None:
        found.result.plot(ax)
        ax.get_legend().remove()
        ax.set(xlabel="", ylabel="")
    if found.result is not None and function not in OWN_SCALE:
        draw_line(ax, model)
    ax.set_title(f"{model.name}: {function}", fontsize=9)
    remarks = "\n".join(textwrap.shorten(remark, 62) for remark in found.remarks)
    ax.text(0.02, 0.98, remarks, color="firebrick", fontsize=7, va="top", transform=ax.transAxes)


def draw_line(ax, model):
    """The 2SLS line through the means."""
    x, y = model.data[model.x], model.data[model.y]
    weights = model.data.get(model.options.get("weights"))
    slope, ends = (
        answer("linear_iv", model).result.params[model.x],
        np.clip(ax.get_xlim(), x.min(), x.max()),
    )
    line = np.average(y, weights=weights) + slope * (ends - np.average(x, weights=weights))
    ax.plot(ends, line, "--", color="black", linewidth=1)


def sheet(functions, names, path):
    drawn = [function for function in functions if function in CURVES]
    across = len(drawn) if len(drawn) > 2 else 4
    down = max(-(-len(drawn) * len(names) // across), 1)
    figure, axes = plt.subplots(down, across, figsize=(4 * across, 2.6 * down), layout="tight")
    panels = iter(np.ravel(axes))
    header("Data", "Function", "Answer", "Warnings")
    for model in map(real_model, names):
        for function in functions:
            found = answer(function, model)
            with warnings.catch_warnings(action="ignore", category=fi.FastIVWarning):
                text = headline(function, model, found.result)
                if function in drawn:
                    draw(next(panels), function, model, found)
            row(model.name, function, text, ". ".join(found.remarks))
    for unused in panels:
        unused.remove()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("functions", nargs="*", help=f"by default all: {', '.join(FUNCTIONS)}")
    parser.add_argument("--data", nargs="*", default=NAMES, choices=NAMES)
    parser.add_argument("--out", default="sheet.png")
    arguments = parser.parse_args()
    sheet(arguments.functions or list(FUNCTIONS), arguments.data, arguments.out)
