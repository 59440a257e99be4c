"""Benchmarks and simulation studies. Run them from the checkout: see CONTRIBUTING.md."""
