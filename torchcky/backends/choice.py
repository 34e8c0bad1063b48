"""Settling on a device and a backend, without importing torch where there is no GPU."""

import os
import re
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from torchcky.backends.protocol import Backend, Resources
from torchcky.errors import InputError
from torchcky.grammar.grammar import Grammar

_CLASSES = {"numba": "NumbaBackend", "torch": "TorchBackend", "triton": "TritonBackend"}
_FOLDERS = {"numba": "cpu"}
# NVIDIA's driver, AMD's, and either of them under WSL.
_DRIVER_FILES = ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _gpu_count() -> int:
    """CUDA and ROCm devices, which torch calls `cuda` alike."""
    no_driver = sys.platform == "darwin" or (
        sys.platform == "linux" and not any(Path(name).exists() for name in _DRIVER_FILES)
    )
    if no_driver and "torch" not in sys.modules:
        return 0
    import torch

    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def _check_device(device: str) -> None:
    if match := re.fullmatch(r"cuda(?::([0-9]+))?", device):
        count = _gpu_count()
        if int(match[1] or 0) >= count:
            found = f"{count} CUDA or ROCm device(s)" if count else "no CUDA or ROCm device"
            raise InputError(f"device {device} is not available: this machine has {found}")
    elif device == "mps":
        import torch

        if not torch.backends.mps.is_available():
            raise InputError("device mps is not available on this machine")
    elif device != "cpu":
        raise InputError(f"unknown device {device!r}: use auto, cpu, cuda, cuda:N or mps")


def resolve(device: str = "auto", backend: str = "auto") -> tuple[str, str]:
    """The device and backend that a user's choices come to, or an `InputError`."""
    if backend != "auto" and backend not in _CLASSES:
        raise InputError(f"unknown backend {backend!r}: use auto, {', '.join(_CLASSES)}")
    interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    if device == "auto":
        device = "cuda" if backend != "numba" and _gpu_count() else "cpu"
    _check_device(device)
    on_gpu = device.startswith("cuda")
    if backend == "auto":
        backend = "triton" if on_gpu and find_spec("triton") else "torch"
        return device, "numba" if device == "cpu" else backend
    if backend == "numba" and device != "cpu":
        raise InputError(f"the numba backend runs on the CPU, not on {device}")
    if backend == "triton" and not find_spec("triton"):
        raise InputError("the triton backend needs the extra 'triton': install torchcky[triton]")
    if backend == "triton" and not on_gpu and not (interpreted and device == "cpu"):
        raise InputError("the triton backend needs a CUDA or ROCm device, or TRITON_INTERPRET=1")
    return device, backend


def make_backend(
    grammar: Grammar, name: str = "auto", resources: Resources | None = None
) -> Backend:
    resources = resources or Resources()
    _, name = resolve(resources.device, name)
    module = import_module(f"torchcky.backends.{_FOLDERS.get(name, name)}.backend")
    backend: Backend = getattr(module, _CLASSES[name])(grammar, resources)
    return backend
