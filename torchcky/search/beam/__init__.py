"""Beam search from left to right, whose work is in proportion to the items that it keeps."""
