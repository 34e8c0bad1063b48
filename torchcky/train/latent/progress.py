"""Progress on stderr: a line for each cycle, and on a terminal a bar of epochs."""

import sys
from typing import Self

from tqdm import tqdm

from torchcky.train.latent.training import Observer, Recipe


class ProgressBar(Observer):
    def __init__(self, cycles: int, recipe: Recipe) -> None:
        self._cycles, self._log_likelihood = cycles, 0.0
        epochs = recipe.grammars * recipe.schedule.epochs
        self._bar = tqdm(total=epochs, unit="epoch", leave=False, disable=None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def began(self, finished_cycles: int) -> None:
        if finished_cycles:
            tqdm.write(f"resuming after cycle {finished_cycles}", sys.stderr)

    def finished_epoch(self, log_likelihood: float) -> None:
        with self._bar.get_lock():
            self._log_likelihood = log_likelihood
            self._bar.update()

    def finished_cycle(self, cycle: int, states: list[int]) -> None:
        self._bar.reset()
        tqdm.write(
            f"cycle {cycle} of {self._cycles}: {max(states):,} states, "
            f"log-likelihood {self._log_likelihood:.3f} per word",
            sys.stderr,
        )
