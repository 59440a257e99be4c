"""Averages of a fit over some rows, with their covariance, and tests of restrictions."""
