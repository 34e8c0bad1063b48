"""Whether a device's passes may use Triton's kernels. Without them they use torch operations."""

import logging
from functools import cache
from importlib.util import find_spec

import torch

_log = logging.getLogger("torchcky")


def uses_triton(device: torch.device) -> bool:
    return device.type == "cuda" and find_spec("triton") is not None and triton_works(device)


@cache
def triton_works(device: torch.device) -> bool:
    """A card may be too old for Triton, or the machine may lack the C compiler that it needs."""
    try:
        from torchcky.distributions.span_crf.triton import check_kernels

        check_kernels(device)
    except Exception as error:
        _log.warning("Triton fails on %s, so distributions use torch operations: %s", device, error)
        return False
    return True
