"""Coarse-to-fine kernels for the CPU, a sentence at a time."""
