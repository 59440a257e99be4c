"""What released versions promise: their public surface, and their numbers."""
