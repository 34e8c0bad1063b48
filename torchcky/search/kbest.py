"""The k best trees. They are ranked on the CPU, whichever backend does the other work."""

from dataclasses import replace
from functools import partial

import numpy as np

from torchcky.backends.cpu.backend import NumbaBackend, on_host
from torchcky.backends.protocol import Batch, Derivation, Resources
from torchcky.grammar.cycles import cyclic_components
from torchcky.grammar.grammar import Grammar

_FREE_LINK = -1e-3
_TOLL = 1e-7


class KBest:
    def __init__(self, grammar: Grammar, resources: Resources) -> None:
        on_cycle = [symbol for members in cyclic_components(grammar) for symbol in members]
        cyclic = np.isin(grammar.unary, on_cycle).all(axis=1)
        resources = replace(resources, device="cpu")
        if (grammar.unary_weights[cyclic] > _FREE_LINK).any():
            # A cycle that costs nothing gives endless trees of one score, and none to begin with.
            # A toll too small to report puts the short ones first.
            grammar = replace(grammar, unary_weights=grammar.unary_weights - _TOLL * cyclic)
            resources = replace(resources, double=True)
        self._backend = NumbaBackend(grammar, resources)

    def __call__(self, batch: Batch, wanted: int) -> list[list[Derivation]]:
        """Up to `wanted` trees a sentence, best first, and distinct once helpers are removed."""
        viterbi = self._backend.viterbi_pass(batch)
        ranked = partial(viterbi.ranked, wanted=min(wanted, 1 << 62))
        return self._backend.scheduler.run_each(on_host(batch), viterbi.bytes, ranked)
