import shutil
from pathlib import Path

import pytest

import torchcky


@pytest.fixture
def package(tmp_path):
    """A copy of the toolkit, beside an empty folder for a kernel and its helpers."""
    root = tmp_path / "torchcky"
    source = Path(torchcky.__file__).parent / "jit"
    shutil.copytree(source, root / "jit", ignore=shutil.ignore_patterns("__pycache__"))
    (root / "own").mkdir()
    (root / "__init__.py").touch()
    (root / "own/__init__.py").touch()
    return root
