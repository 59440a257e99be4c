"""A formula and raw columns become a sample."""
