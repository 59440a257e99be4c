"""Fixed effects, which are partialled out of the moments without forming their dummies."""
