"""Coarse-to-fine kernels for the CPU."""
