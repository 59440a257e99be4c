"""Small dense problems: moments in, coefficients out."""
