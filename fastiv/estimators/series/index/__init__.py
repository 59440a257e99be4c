"""`single_index_iv` and its two ways of estimating the index."""
