"""A MkDocs hook: the API reference, from the docstrings of the public names and of the results."""

import inspect
import re

from mkdocs.structure.files import File

import fastiv as fi

# The results' classes are private, so each appears under what it is to a user. The first of a
# family shows all that it inherits, and the others only what they add.
RESULTS = {
    "A curve": "results.curve.CurveResult",
    "+ A curve under the prior": "results.series_curves.PosteriorCurve",
    "+ A kernel curve": "estimators.kernel._kernel_result.KernelResult",
    "+ A coefficient function": "estimators.kernel.functional_iv.CoefficientFunction",
    "+ A quantile curve": "results.quantile_curves.QuantileCurve",
    "+ A duration curve": "results.quantile_curves.DurationCurve",
    "Curves at several quantiles": "results.quantile_curves.QuantileResult",
    "A marginal treatment effect": "estimators.series.treatment._result.TreatmentEffectCurve",
    "+ Its average effects": "estimators.series.treatment._effect_results.TreatmentEffects",
    "+ Its policy effect": "estimators.series.treatment._effect_results.MovedEffect",
    "A linear fit": "estimators.linear._linear_result.LinearResult",
    "A best linear approximation": "estimators.linear._oliva_result.OlivaResult",
    "An estimate": "results.effects.FunctionalResult",
    "Estimates by group": "results.group_effects.GroupEffects",
    "Fits of several outcomes": "results.outcomes.OutcomeFits",
    "A reduced form": "results.reduced_form.ReducedForm",
    "A test": "results.hypothesis.TestResult",
    "Bounds": "results.bounds_table.BoundsResult",
    "+ Bounds on a curve": "bounds._identified_set.EnvelopeResult",
    "+ Chesher's bounds": "bounds.chesher_bounds.ChesherResult",
    "A spectrum": "estimators.series.ill_posedness.SpectrumResult",
}
FIRST_CELL = re.compile(r"^\| `(\w+)[^`]*`", re.MULTILINE)


def on_files(files, config):
    listed = FIRST_CELL.findall(files.get_file_from_path("api.md").content_string)
    names = sorted(set(fi.__all__) - {"simulate"}, key=listed.index)
    classes = [name for name in names if inspect.isclass(getattr(fi, name))]
    functions = [name for name in names if name not in classes]
    pages = {
        "functions": ("Functions", _entries(fi, functions)),
        "classes": ("Arrays, bases and errors", _entries(fi, classes)),
        "simulate": ("Simulated designs", _entries(fi.simulate, fi.simulate.__all__)),
        "results": ("Results", [_result(*entry) for entry in RESULTS.items()]),
    }
    for name, (title, entries) in pages.items():
        text = "\n\n".join([f"# {title}", *entries])
        files.append(File.generated(config, f"reference/{name}.md", content=text))
    return files


def on_page_markdown(markdown, page, **_):
    """Link each public name in the overview's tables to its entry."""
    if page.file.src_uri != "api.md":
        return markdown

    def linked(cell):
        code, name = cell[0].removeprefix("| "), cell[1]
        if name == "simulate":
            return f"| [{code}](reference/simulate.md)"
        return f"| [{code}][{_path(getattr(fi, name))}]" if name in fi.__all__ else cell[0]

    return FIRST_CELL.sub(linked, markdown)


def _path(thing):
    return f"{thing.__module__}.{thing.__name__}"


def _directive(path, **options):
    lines = (f"      {name}: {value}" for name, value in options.items())
    return "\n".join([f"::: {path}", "    options:", *lines])


def _entries(module, names):
    return [_directive(_path(getattr(module, name)), members="false") for name in names]


def _result(title, path):
    is_addition, title = title.startswith("+"), title.removeprefix("+ ")
    inherited = "false" if is_addition else "true"
    return _directive(f"fastiv.{path}", heading=title, toc_label=title, inherited_members=inherited)
