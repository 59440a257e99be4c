"""The options of `linear_iv`, and which of them go together."""

from typing import NamedTuple

from ..._errors import FastIVError
from ...bases.sieve import MANY_LEVELS
from ...inference.bootstrap.multiplier import Draws
from ...inference.many_instruments.leave_out import can_leave_out
from ...rows.sample import Sample

TITLES = {
    "2sls": "Two-stage least squares",
    "gmm": "Two-step GMM",
    "liml": "Limited-information maximum likelihood",
    "fuller": "Fuller's modification of LIML",
    "ujive": "Unbiased jackknife instrumental variables",
}
COVARIANCES = "robust", "classical", "jackknife", "wild", "driscoll-kraay"


class Options(NamedTuple):
    method: str
    ridge: float
    cov: str
    lags: int | None
    draws: Draws | None  # of the wild bootstrap

    @property
    def is_k_class(self) -> bool:
        return self.method in ("liml", "fuller")

    @property
    def most_dummies(self) -> int | None:
        """The most levels that an instrument keeps as dummies. None if it is never absorbed."""
        needs_dummies = self.method == "gmm" or self.ridge or self.cov in ("jackknife", "wild")
        return None if needs_dummies and self.method != "ujive" else MANY_LEVELS

    def for_sample(self, sample: Sample) -> "Options":
        """Refuse options that do not suit one another or the sample, and fill in the lags."""
        method, ridge, cov, lags, _ = self
        layout = sample.layout
        if layout.by_period and lags is None:
            lags = int(4 * (sample.sampling_units / 100) ** (2 / 9))  # Newey and West (1994)
        if layout.by_period and (lags or 0) >= sample.cluster_codes[0]:
            raise FastIVError(f"lags must be fewer than the {sample.cluster_codes[0]:,} periods.")
        has_excluded = bool(layout.excluded or layout.instrument_factors)
        if method == "ujive" and not (has_excluded and layout.endogenous):
            raise FastIVError("UJIVE needs an endogenous regressor and its instruments.")
        if method == "ujive" and not (cov == "robust" and can_leave_out(sample, lags)):
            raise FastIVError(
                "UJIVE leaves out a row or its one cluster, and has its own covariance. So it does "
                "not go with cov, lags or two ways of clustering."
            )
        if cov == "classical" and (method == "gmm" or lags or sample.clusters):
            raise FastIVError("cov='classical' does not go with clusters, lags or method='gmm'.")
        if cov == "jackknife" and (method == "gmm" or lags or ridge or layout.clusters[1:]):
            raise FastIVError(
                "cov='jackknife' does not go with two ways of clustering, lags, ridge or "
                "method='gmm'."
            )
        if cov == "wild" and (method != "2sls" or ridge or len(layout.clusters) != 1):
            raise FastIVError(
                "The wild bootstrap needs one way of clustering, and two-stage or ordinary least "
                "squares without a ridge."
            )
        if ridge and (method != "2sls" or not has_excluded):
            raise FastIVError("ridge needs instruments, and method='2sls'.")
        return self._replace(lags=lags)
