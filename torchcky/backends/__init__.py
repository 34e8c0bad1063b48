"""Filling whole charts: Viterbi, inside, outside, counts and k-best."""
