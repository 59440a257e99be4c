"""Monte Carlo tests of coverage, size, power and consistency. `make test-slow` runs them."""
