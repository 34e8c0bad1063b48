"""Coarse-to-fine search as Triton kernels."""
