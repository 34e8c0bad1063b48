"""Coarse-to-fine search in plain torch: the statement that the Triton kernels follow."""
