"""Where the tests run Triton's kernels: on a GPU, in the emulator, or else in the interpreter."""

import os
import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import pytest
import torch

WAVE_ORDER, WAVE_ORDERS = "TORCHCKY_WAVE_ORDER", ("first-to-last", "last-to-first")
"""The variable that asks for the emulator, and its values."""
EMULATED = WAVE_ORDER in os.environ
INTERPRETED = not EMULATED and not torch.cuda.is_available()
_ROOT = Path(__file__).resolve().parents[2]


def _kernel_sources():
    for path in (_ROOT / "torchcky").rglob("*.py"):
        if re.search("^import triton", source := path.read_text("utf-8"), re.MULTILINE):
            yield ".".join(path.relative_to(_ROOT).with_suffix("").parts), source


KERNELS = {
    f"{module}.{name}"
    for module, source in _kernel_sources()
    for name in re.findall(r"^@kernel\ndef (\w+)", source, re.MULTILINE)
}

# Triton chooses between compiling and interpreting as it is imported, and as each kernel is.
if find_spec("triton"):
    with mock.patch.dict(os.environ, TRITON_INTERPRET=str(int(INTERPRETED))):
        for module, _ in _kernel_sources():
            import_module(module)
        if EMULATED:
            import_module("triton").knobs.runtime.interpret = False
            install = import_module("tests.emulator.launches").install
            _launched = install(last_wave_first=os.environ[WAVE_ORDER] == "last-to-first")


def pytest_collection_modifyitems(items):
    if EMULATED:
        items[:] = [item for item in items if "triton_device" in item.fixturenames]


def pytest_terminal_summary(terminalreporter):
    if EMULATED:
        missing = ", ".join(sorted(KERNELS - _launched)) or "none"
        terminalreporter.write_line(f"kernels that never ran: {missing}")


@pytest.fixture
def triton_device(monkeypatch):
    pytest.importorskip("triton")
    if not (INTERPRETED or EMULATED):
        return "cuda"
    # Only with this does the package give CPU tensors to Triton.
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    return "cpu"


@pytest.fixture
def tall_tiles(triton_device, monkeypatch):
    """The interpreter's time goes by programs and not by their size, so this makes few of them."""
    if INTERPRETED:
        steps = import_module("torchcky.backends.triton.steps")
        tiles = steps.Tiles(spans=32, rows=32, sparse_rows=16, entries=8, traced_splits=8)
        monkeypatch.setattr(steps.TritonSteps, "tiles", tiles)
