"""Frozen results, their summaries and their plots."""
