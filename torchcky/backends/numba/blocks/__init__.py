"""Coarse-to-fine kernels for the CPU, a sentence at a time."""

from torchcky.backends.numba.blocks.backend import NumbaBlocks

__all__ = ["NumbaBlocks"]
