"""Covariances, bootstraps, bands and reference laws."""
