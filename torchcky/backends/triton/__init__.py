"""The steps of the torch backend as Triton kernels."""
