"""Kernels, bandwidths and conditional-expectation operators."""
