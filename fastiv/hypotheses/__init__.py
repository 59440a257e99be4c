"""One file for each test."""
