"""One file for each kind of bounds, and the parts that they share."""
