"""Coarse-to-fine search: each level of a grammar prunes the forest that the next one weighs."""
