"""Exact Viterbi in two passes: 16-bit costs first, then true scores where those leave doubt."""
