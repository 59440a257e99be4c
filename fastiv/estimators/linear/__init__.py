"""Estimators of a vector of coefficients."""
