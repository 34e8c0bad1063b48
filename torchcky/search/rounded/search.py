"""Exact search under a rounded copy of the grammar, whose 16-bit scores bound the true ones.

It gives the trees of exhaustive search, ties included. What it cannot settle goes to that search.
"""

from functools import cache, partial

import numpy as np

from torchcky.backends.cpu.backend import NumbaBackend
from torchcky.backends.protocol import NO_TREE, Batch, Derivation
from torchcky.jit.vectors import LANES
from torchcky.search.retrying import exhaust, unparsed
from torchcky.search.rounded.driver import RoundedPass, can_round

SCALES = ((64, 128.0), (128, 64.0))
"""The longest sentence for each number of units to a nat: both leave room for 8 nats a word."""


class Rounded:
    def __init__(self, host: NumbaBackend) -> None:
        self._host = host
        self._scales = SCALES if can_round(host.viterbi_pass()) else ()
        self._pass = cache(partial(RoundedPass, host.viterbi_pass()))

    def __call__(self, batch: Batch) -> list[Derivation]:
        found, shortest = [NO_TREE] * len(batch.lengths), 0
        for longest, scale in self._scales:
            rows = np.flatnonzero((batch.lengths > shortest) & (batch.lengths <= longest))
            shortest = longest
            if len(rows):
                rounded, run = self._pass(scale), self._host.scheduler.run_each
                trees = run(batch.select(rows), rounded.bytes, rounded.best, 2 * LANES)
                for row, tree in zip(rows.tolist(), trees, strict=True):
                    found[row] = tree
        return exhaust(self._host, batch, found, unparsed(found))
