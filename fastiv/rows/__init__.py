"""Blocks of rows, the sample that sums over them, and the statistics of its columns."""
