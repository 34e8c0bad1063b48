import os
from importlib import import_module
from importlib.util import find_spec
from unittest import mock

import pytest
import torch

INTERPRETER = {} if torch.cuda.is_available() else {"TRITON_INTERPRET": "1"}

# Triton chooses between compiling and interpreting as it is imported.
if find_spec("triton"):
    with mock.patch.dict(os.environ, INTERPRETER):
        import_module("triton.language")
        import_module("torchcky.backends.triton.backend")


@pytest.fixture
def triton_device(monkeypatch):
    """A GPU if there is one, and otherwise the CPU with Triton's interpreter switched on."""
    pytest.importorskip("triton")
    for name, value in INTERPRETER.items():
        monkeypatch.setenv(name, value)
    return "cpu" if INTERPRETER else "cuda"


@pytest.fixture
def tall_tiles(triton_device, monkeypatch):
    """The interpreter's time goes by programs and not by their size, so this makes few of them."""
    if INTERPRETER:
        steps = import_module("torchcky.backends.triton.steps")
        tiles = steps.Tiles(spans=32, rows=32, sparse_rows=16, entries=8, traced_splits=8)
        monkeypatch.setattr(steps.TritonSteps, "tiles", tiles)
