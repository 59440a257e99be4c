"""`transformation_iv` and its normalised model."""
