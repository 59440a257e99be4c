"""`local_sieve_iv` and its kernel weights."""
