"""`marginal_treatment_effect`: the propensity, the response curves, and the effects."""
