"""Families of functions, placed on the data and multiplied or added together."""
