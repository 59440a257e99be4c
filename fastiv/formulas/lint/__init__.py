"""Warnings and errors for formulas that parse, but probably do not say what was meant."""
