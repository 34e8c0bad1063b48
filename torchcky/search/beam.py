"""Beam search: each cell keeps its few best items by inside score plus outside bound."""

import numpy as np

from torchcky.backends.numba.sparse.passes import Group
from torchcky.backends.protocol import NO_NODES, Batch, Derivation
from torchcky.search.bounds import Bounds
from torchcky.search.passes import after_pass, exhaust_overflows, unparsed

WIDTH = 30
MARGIN = 6.5
_WIDENINGS = (1, 1.6, 3)


def beam_pass(group: Group, width: int = WIDTH, margin: float = MARGIN) -> list[Derivation]:
    """Sentences for which the beam finds nothing go round again with a wider one, a few times."""
    found = [Derivation(NO_NODES, -np.inf, 0)] * len(group.totals)
    for factor in _WIDENINGS:
        waiting = unparsed(found) & (group.totals > -np.inf)
        if waiting.any():
            floors = np.where(waiting, -np.inf, np.nan)
            found = after_pass(found, group.parse(floors, margin * factor, int(width * factor**2)))
    return found


class Beam:
    def __init__(self, bounds: Bounds, width: int | None, margin: float | None) -> None:
        self._bounds, self._width, self._margin = bounds, width or WIDTH, margin or MARGIN

    def __call__(self, batch: Batch) -> list[Derivation]:
        def search(group: Group) -> list[Derivation]:
            found = beam_pass(group, self._width, self._margin)
            waiting = unparsed(found) & (group.totals > -np.inf)
            if not waiting.any():
                return found
            return after_pass(found, group.parse(np.where(waiting, -np.inf, np.nan)))

        return exhaust_overflows(self._bounds.host, batch, self._bounds.each_group(batch, search))
