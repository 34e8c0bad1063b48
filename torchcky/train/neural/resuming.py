"""The file that holds a head and its optimiser after their last finished epoch."""

from pathlib import Path
from typing import Any

import torch

from torchcky.files.writing import atomic_write
from torchcky.formats.container import pack
from torchcky.train.neural.trainer import Trainer
from torchcky.train.unfinished import naming_unfinished, open_unfinished

_KIND = "neural training"


class ResumeFile:
    """It serves only the same `run`: one that agrees in everything that the model depends on."""

    def __init__(self, path: Path, run: dict[str, Any]) -> None:
        self._path, self._run = path, run

    def write(self, trainer: Trainer, epochs: int) -> None:
        tensors = {"epochs": torch.tensor([epochs])} | trainer.state()
        arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
        with atomic_write(self._path) as file:
            file.write(pack(_KIND, arrays, self._run))

    def restore(self, trainer: Trainer) -> int:
        """The number of finished epochs."""
        if not self._path.exists():
            return 0
        with naming_unfinished(self._path), torch.no_grad():
            container = open_unfinished(self._path, _KIND, self._run)
            for name, tensor in trainer.state().items():
                tensor.copy_(torch.tensor(container.finite(name, tuple(tensor.shape))))
            return int(container.indices("epochs", (1,), self._run["epochs"] + 1)[0])

    def check(self) -> None:
        """Refuses the file of another run, before any work is done or its vectors are replaced."""
        if self._path.exists():
            with naming_unfinished(self._path):
                open_unfinished(self._path, _KIND, self._run)
