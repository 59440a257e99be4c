"""`control_function` and its two stages."""
