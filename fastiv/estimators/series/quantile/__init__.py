"""`quantile_iv` and `duration_iv`, which solve the same smoothed moment conditions."""
