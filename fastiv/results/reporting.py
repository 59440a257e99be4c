"""The one door that every fit leaves by. No result exists without the `About` that it gives."""

from collections.abc import Mapping, Sequence

from ..diagnostics.checks import DERIVED, Diagnostics, check_fit
from ..rows.levels import absorbed_levels
from ..rows.sample import Sample
from .report import About


def check_and_report(
    title: str,
    sample: Sample,
    diagnostics: Diagnostics,
    *facts: tuple[str, str],
    notes: Sequence[str] = (),
) -> About:
    """Run the checks, and write the summary: the rows, the fit's own facts, then the findings.

    A fact whose text is empty is left out.
    """
    findings = check_fit(sample, diagnostics)
    layout, strength = sample.layout, findings.strength
    functions = f"; on {strength.functions:,} functions" if strength.functions > 1 else ""
    every_fact = (
        ("Outcome", layout.outcome),
        ("Rows", _describe_rows(sample)),
        ("Weights", layout.weights or ""),
        ("Absorbed", "" if diagnostics is DERIVED else _describe_effects(sample)),
        *facts,
        ("First-stage F", _by_regressor(strength.classical, "; classical")),
        ("Effective F", _by_regressor(strength.effective, functions)),
    )
    shown = tuple((label, text) for label, text in every_fact if text)
    return About(
        title=title,
        outcome=layout.outcome,
        facts=shown,
        notes=(*findings.notes, *notes),
        effective_f=tuple(strength.effective.items()),
        clusters=dict(zip(layout.clusters, sample.cluster_counts, strict=False)),
        absorbed=tuple(map(layout.absorbed_label, layout.absorbed)),
    )


def _describe_rows(sample: Sample) -> str:
    dropped, lone, singletons = (
        sample.profile.dropped,
        sample.profile.lone,
        sample.profile.singletons,
    )
    counts = {
        "missing or without weight": dropped - lone - singletons,
        "fitted exactly by a dummy": lone,
        "singletons": singletons,
    }
    causes = [
        cause if count == dropped else f"{count:,} {cause}"
        for cause, count in counts.items()
        if count
    ]
    rows = f"{sample.nobs:,} used, {dropped:,} dropped"
    return f"{rows} ({', '.join(causes)})" if causes else rows


def _describe_effects(sample: Sample) -> str:
    layout = sample.layout
    counts = absorbed_levels(sample).counts if layout.absorbed else {}
    return ", ".join(f"{layout.absorbed_label(n)} ({counts[n]:,} levels)" for n in layout.absorbed)


def _by_regressor(statistics: Mapping[str, float], remark: str) -> str:
    listed = ", ".join(f"{value:,.1f} ({name})" for name, value in statistics.items())
    return listed and listed + remark
