"""The passes over a sample that feed the quasi-Bayes engine: bases, moments and scores."""
