"""One file for each estimator, and `sieves` for the steps that the series estimators share."""
