"""Evaluation of a formula's factors on the data's columns."""
