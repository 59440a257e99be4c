"""What `linear_iv`'s summary says of its standard errors."""

import numpy as np

from ..._errors import warn
from ...bases.linear_terms import Linear
from ...diagnostics.checks import FEW_CLUSTERS
from ...moments.fixed_effects.absorbed import listed
from ...moments.score_covariance import ScoreCovariance
from ...moments.scores import covariance_label
from ...rows.sample import Sample
from ._options import Options


def describe_covariance(sample: Sample, options: Options) -> str:
    cov, lags = options.cov, options.lags
    if cov == "wild":
        df = sample.sampling_units - 1
        return f"{covariance_label(sample)}, with t({df:,}) limits where there is no bootstrap"
    if cov == "jackknife":
        units = sample.sampling_units
        over = f"{sample.layout.clusters[0]} ({units:,} clusters)" if sample.clusters else "rows"
        return f"jackknife over {over}, with t({units - 1:,}) limits"
    return "classical" if cov == "classical" else covariance_label(sample, lags)


def unreliable_errors(
    sample: Sample, linear: Linear, shown: slice, covariance: ScoreCovariance
) -> list[str]:
    """Return notes on standard errors that are missing or too small.

    A note is also raised as a warning, unless it concerns only the intercept and dummies.
    """
    variances = covariance.signed().diagonal()
    if len(covariance.parts) > 1:
        unreliable = variances < covariance.variance_floor()
        message = (
            "The two-way variance of {} is negative or under half of either one-way variance, "
            "which happens with few clusters. Its standard error and any Anderson–Rubin set are "
            "far too small. Cluster one way."
        )
    else:
        unreliable = np.isnan(variances)
        message = "The jackknife gives no standard error for {}: one cluster or row determines it."
    if not unreliable.any():
        return []
    labels = [linear.labels[shown][j] for j in np.flatnonzero(unreliable)]
    dummies = {
        "Intercept",
        *(name for name in sample.layout.controls if name in sample.layout.levels),
    }
    if any(linear.owners[shown][j] not in dummies for j in np.flatnonzero(unreliable)):
        warn(message.format(listed(labels)))
    return [message.format(listed(labels))]


def few_clusters(sample: Sample) -> list[str]:
    """Return a note if there are too few clusters for cluster-robust standard errors."""
    if not sample.clusters or sample.clusters >= FEW_CLUSTERS:
        return []
    if sample.layout.by_period:
        return [
            "With so few periods, Driscoll–Kraay standard errors are often too small. Compare "
            "them with those clustered by the unit."
        ]
    advice = "cov='jackknife' and cov='wild' allow for that"
    if len(sample.cluster_counts) > 1:
        advice = "Compare them with those of cov='jackknife' under each way alone"
    return [
        "With so few clusters the standard errors are often too small, the more so if the "
        f"clusters differ in size. {advice}."
    ]
