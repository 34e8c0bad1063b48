"""Dense and low-rank grammars given as tensors."""
