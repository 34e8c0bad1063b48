"""The distribution over trees that a neural model gives."""
