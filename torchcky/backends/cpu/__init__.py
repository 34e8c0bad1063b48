"""The tuned CPU backend: Numba kernels with explicit vectors."""
