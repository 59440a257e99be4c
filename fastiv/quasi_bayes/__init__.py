"""The quasi-Bayes engine: from moments and named terms to a posterior and its diagnostics.

It reads no rows, and knows nothing of `Sample` or `Sieve`. Start with `estimate.py`, and then
`borrowing.py`.
"""
