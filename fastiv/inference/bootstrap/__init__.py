"""The multiplier and pairs bootstraps, which give confidence bands their critical values."""
