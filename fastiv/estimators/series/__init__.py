"""Estimators that expand g in a basis."""
