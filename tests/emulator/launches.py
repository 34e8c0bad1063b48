"""Triton's launches on CPU tensors, as gfx942 machine code in tinygrad's emulator.

That has real waves, barriers, shared memory and argument passing. It has no caches, and it runs one
workgroup after another. A bad address kills the process.
"""

import ctypes
import re
import struct
from functools import cache
from types import SimpleNamespace

import triton
from test.mockgpu.amd import emu
from tinygrad.runtime.support.elf import elf_loader
from triton.backends.compiler import GPUTarget

from tests.emulator import repairs

TARGET = GPUTarget("hip", "gfx942", repairs.LANES)

# The kernel descriptor, as LLVM's "User Guide for AMDGPU Backend" gives it.
_DESCRIPTOR = struct.Struct("<III4xq28xIHH")
_ARGUMENT_POINTER = 3
_USER_REGISTERS = 4, 2, 2, 2, 2, 2, 1
"""How many scalar registers each bit of the code's properties asks to have filled."""
_SHARED_GRANULE, _SHARED_SHIFT = 512, 15
_PRELOAD_PROLOGUE = 256
_ARGUMENT = re.compile(r"\.offset: +(\d+)\s+\.size: +\d+\s+\.value_kind: +(?!hidden)")
_FORMATS = {"i64": "<q", "i32": "<i", "fp32": "<f"}


class Program:
    """A compiled kernel, loaded into this process's memory."""

    def __init__(self, binary):
        image, sections, relocations = elf_loader(binary.asm["hsaco"])
        assert not relocations
        self._memory = ctypes.create_string_buffer(bytes(image), len(image) + 64)
        descriptor = next(part.header.sh_addr for part in sections if part.name == ".rodata")
        shared, self._scratch, self._argument_bytes, entry, flags, self._properties, preload = (
            _DESCRIPTOR.unpack_from(self._memory, descriptor)
        )
        granules = -(-(shared + binary.metadata.shared) // _SHARED_GRANULE)
        self._flags = flags | granules << _SHARED_SHIFT
        self._first_preloaded, self._preloaded = divmod(preload, 128)
        self._entry = ctypes.addressof(self._memory) + descriptor + entry
        self._entry += _PRELOAD_PROLOGUE if preload else 0
        self._threads, self._signature = (
            binary.metadata.num_warps * TARGET.warp_size,
            binary.src.signature,
        )
        self._offsets = list(map(int, _ARGUMENT.findall(binary.asm["amdgcn"])))

    def run(self, grid, arguments):
        packed = ctypes.create_string_buffer(self._argument_bytes + 64)
        values = [
            pair for name, kind in self._signature.items() for pair in _flat(kind, arguments[name])
        ]
        # Triton's two scratch pointers come last, and stay null.
        for offset, (kind, value) in zip(self._offsets[:-2], values, strict=True):
            if kind.startswith("*"):
                struct.pack_into("<Q", packed, offset, value.data_ptr())
            else:
                struct.pack_into(_FORMATS[kind], packed, offset, value)
        address, registers = ctypes.addressof(packed), []
        for bit, count in enumerate(_USER_REGISTERS):
            if self._properties >> bit & 1:
                registers += (
                    divmod(address, 1 << 32)[::-1] if bit == _ARGUMENT_POINTER else [0] * count
                )
        registers += struct.unpack_from(f"<{self._preloaded}I", packed, 4 * self._first_preloaded)
        groups, threads = (*grid, 1, 1)[:3], (self._threads, 1, 1)
        emu.run_asm(
            self._entry,
            0,
            *groups,
            *threads,
            address,
            self._flags,
            self._scratch,
            "cdna",
            registers,
        )


def _flat(kind, value):
    """The types and values that one parameter is passed as."""
    if isinstance(kind, tuple):
        return list(zip(kind, value, strict=True))
    return [] if kind == "constexpr" else [(kind, value)]


def install(last_wave_first):
    """Takes over every launch. Returns the set that gathers the names of the kernels that ran."""
    repairs.install(last_wave_first)
    driver = SimpleNamespace(
        get_current_device=lambda: TARGET.arch,
        get_current_stream=lambda device: None,
        get_current_target=lambda: TARGET,
    )
    triton.runtime.driver.set_active(driver)
    compile_kernel, load, launched = triton.JITFunction.run, cache(Program), set()

    def run(kernel, *, grid, warmup, maxnreg=None, **arguments):
        binary = compile_kernel(kernel, grid=grid, warmup=True, **arguments)
        load(binary).run(grid, arguments)
        launched.add(f"{kernel.fn.__module__}.{kernel.fn.__name__}")

    triton.JITFunction.run = run
    return launched
