"""Progress on stderr: a line for each epoch, and on a terminal a bar of words."""

import sys

from tqdm import tqdm


class ProgressBar:
    def __init__(self, epochs: int) -> None:
        self._epochs, self._task = epochs, ""
        self._bar = tqdm(unit=" words", unit_scale=True, leave=False, disable=None)

    def close(self) -> None:
        self._bar.close()

    def advance(self, task: str, done: int, words: int) -> None:
        if self._bar.disable:
            return
        if task != self._task:
            self._task = task
            self._bar.set_description(task)
            self._bar.reset(words)
        self._bar.update(done - self._bar.n)

    def resumed(self, finished_epochs: int) -> None:
        tqdm.write(f"resuming after epoch {finished_epochs}", sys.stderr)

    def finished_epoch(self, epoch: int, loss: float, f1: float | None) -> None:
        score = "too few trees to hold any out" if f1 is None else f"held-out F1 {f1:.2f}"
        tqdm.write(
            f"epoch {epoch} of {self._epochs}: loss {loss:.3f} per word, {score}", sys.stderr
        )
