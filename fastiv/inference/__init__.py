"""Covariances, bootstraps, confidence bands and reference distributions."""
