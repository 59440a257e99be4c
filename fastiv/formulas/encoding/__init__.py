"""Encoding of evaluated factors as a model's numeric and categorical columns."""
