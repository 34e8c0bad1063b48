"""The block protocol in plain torch."""

from torchcky.backends.torch.blocks.backend import TorchBlocks

__all__ = ["TorchBlocks"]
