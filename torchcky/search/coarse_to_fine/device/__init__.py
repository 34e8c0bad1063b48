"""Coarse-to-fine search on a torch device: what the torch and the Triton statements share."""
