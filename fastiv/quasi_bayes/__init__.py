"""The quasi-Bayes engine: from moments and named terms to a posterior and its diagnostics.

It reads no rows, and knows nothing of `Sample` or `Sieve`. Start with `estimate.py`, and then
`borrowing.py`. Throughout, a function's *bends* are its nonlinear part: what is left beside its
lines and levels, which have flat priors. A *root* of a covariance Σ is a matrix R with R R′ = Σ.
"""
