"""Replace many instruments by the first stage's fitted values, with or without a row's own part."""
