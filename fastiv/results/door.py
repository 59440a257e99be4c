"""The one door that every fit leaves by. No result exists without the `About` that it gives."""

from collections.abc import Sequence

from ..inference.checks import Diagnostics, check_fit
from ..inference.strength import describe_first_stage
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
    layout = sample.layout
    every_fact = (
        ("Outcome", layout.outcome),
        ("Rows", _describe_rows(sample)),
        ("Weights", layout.weights or ""),
        *facts,
        ("First-stage F", describe_first_stage(findings.first_stage)),
    )
    shown = tuple((label, text) for label, text in every_fact if text)
    return About(title, layout.outcome, shown, (*findings.notes, *notes))


def _describe_rows(sample: Sample) -> str:
    dropped, lone = sample.profile.dropped, sample.profile.lone
    counts = {"missing or without weight": dropped - lone, "fitted exactly by a dummy": lone}
    causes = [
        cause if count == dropped else f"{count:,} {cause}"
        for cause, count in counts.items()
        if count
    ]
    rows = f"{sample.nobs:,} used, {dropped:,} dropped"
    return f"{rows} ({', '.join(causes)})" if causes else rows
