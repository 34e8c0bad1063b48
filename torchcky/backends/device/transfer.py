"""Copies between the host and a device, none of which makes the host wait before it must."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcky.backends.protocol import Array, Resources
from torchcky.errors import InputError
from torchcky.grammar.arrays import Integers


@dataclass(frozen=True)
class Placement:
    """Where tensors go, and the type of their scores."""

    device: torch.device
    dtype: torch.dtype

    def upload(self, array: Array, dtype: torch.dtype) -> Tensor:
        # The type changes on the host, since not every device has float64.
        tensor = array.detach() if isinstance(array, Tensor) else torch.from_numpy(np.array(array))
        tensor = tensor.to(dtype).contiguous()
        if self.device.type == "cuda" and tensor.device.type == "cpu":
            return tensor.pin_memory().to(self.device, non_blocking=True)
        return tensor.to(self.device)

    def scores(self, array: Array) -> Tensor:
        return self.upload(array, self.dtype)

    def indices(self, array: Array) -> Tensor:
        return self.upload(array, torch.int64)

    def together(self, arrays: Sequence[Integers]) -> tuple[Tensor, ...]:
        """Some vectors of indices, in one copy. They travel in 32 bits, if they fit."""
        joined = np.concatenate(arrays)
        narrow = joined.max(initial=0) <= np.iinfo(np.int32).max
        uploaded = self.upload(joined, torch.int32 if narrow else torch.int64)
        return uploaded.long().split([len(array) for array in arrays])

    def full(self, shape: Sequence[int], value: float) -> Tensor:
        return torch.full(tuple(shape), value, dtype=self.dtype, device=self.device)

    def arange(self, start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, device=self.device)


def placement_for(resources: Resources) -> Placement:
    device = torch.device(resources.device)
    if device.type == "mps" and resources.double:
        raise InputError("the device mps has no float64: use float32, or the CPU")
    if device.type in ("cuda", "mps") and device.index is None:
        # Tensors name their device with its index, and devices are compared.
        device = torch.device(
            device.type, torch.cuda.current_device() if device.type == "cuda" else 0
        )
    return Placement(device, torch.float64 if resources.double else torch.float32)


class Download:
    """Tensors on their way to the host, in one copy that is queued behind the work on them."""

    def __init__(self, *tensors: Tensor) -> None:
        self._layouts = [(tensor.shape, tensor.dtype, tensor.nbytes) for tensor in tensors]
        # A slice of one element passes for contiguous at any stride, but has no view as bytes.
        copies = [tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors]
        self._bytes = torch.cat([copy.flatten().view(torch.uint8) for copy in copies])
        self._arrival = None
        if self._bytes.is_cuda:
            stream = torch.cuda.current_stream(self._bytes.device)
            self._bytes = self._bytes.to("cpu", non_blocking=True)
            self._arrival = stream.record_event()

    def wait(self) -> list[NDArray]:
        """Waits for this copy alone: the device carries on with what was queued after it."""
        if self._arrival is not None:
            self._arrival.synchronize()
        parts = self._bytes.cpu().split([size for _, _, size in self._layouts])
        return [
            part.clone().view(dtype).reshape(shape).numpy()
            for part, (shape, dtype, _) in zip(parts, self._layouts, strict=True)
        ]
