"""Estimating grammars: counts, EM, split-merge."""
