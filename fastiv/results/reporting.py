"""The step that ends every fit: run the post-fit diagnostics, and describe the fit."""

from collections.abc import Sequence

from ..diagnostics.checks import DERIVED, Diagnostics, check_fit
from ..rows.levels import absorbed_levels
from ..rows.sample import Sample
from .report import About


def check_and_report(
    title: str,
    sample: Sample,
    diagnostics: Diagnostics,
    *facts: tuple[str, str],
    covariance: str = "",
    notes: Sequence[str] = (),
) -> About:
    """Run the post-fit diagnostics, and return the description that every result needs.

    `facts` are the summary's lines on the method, each a label and a text. `covariance` names the
    kind of standard errors. `notes` follow those of the diagnostics.
    """
    findings = check_fit(sample, diagnostics)
    layout = sample.layout
    sample_facts = (
        ("Outcome", layout.outcome),
        ("Rows", _describe_rows(sample)),
        ("Panel", layout.panel.description if layout.panel and diagnostics is not DERIVED else ""),
        ("Weights", layout.weights or ""),
        ("Absorbed", "" if diagnostics is DERIVED else _describe_effects(sample)),
    )
    clusters = dict(zip(layout.clusters, sample.cluster_counts, strict=False))
    return About(
        title=title,
        outcome=layout.outcome,
        sample=sample_facts,
        method=facts,
        covariance=covariance,
        strength=findings.strength,
        notes=(*findings.notes, *notes),
        clusters={} if layout.by_period else clusters,
        absorbed=tuple(map(layout.absorbed_label, layout.absorbed)),
    )


def _describe_rows(sample: Sample) -> str:
    profile = sample.profile
    dropped = profile.dropped
    counts = {
        "missing or without weight": dropped - profile.dummy_singletons - profile.singletons,
        "fitted exactly by a dummy": profile.dummy_singletons,
        "singletons": profile.singletons,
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
