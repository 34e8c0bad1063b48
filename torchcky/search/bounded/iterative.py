"""Iterative CKY (Tsuruoka and Tsujii): exact search under a threshold on inside plus outside bound.

A pass that finds a tree at or above its threshold has found the best one. The paper lowers the
threshold by a fixed step until that happens. Without a step a beam finds some tree first, and that
tree's score is a threshold that cannot fail.

This serves the paper's context bound, and devices. The default on a CPU is in `search.rounded`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from torchcky.backends.cpu.backend import NumbaBackend
from torchcky.backends.protocol import NO_NODES, NO_TREE, Backend, Batch, Derivation, Resources
from torchcky.grammar.arrays import Booleans, Floats
from torchcky.grammar.grammar import Grammar
from torchcky.search.beam.search import Beam
from torchcky.search.bounded.bounds import Bounds, just_under
from torchcky.search.retrying import after_pass, exhaust_overflows, unparsed

PAPER_STEP = 11.0
MOST_PASSES = 200
"""The last of these has no threshold, so a sentence without a parse ends too."""

_DEVICE_WORDS = 1024

PrunedPass = Callable[[Floats], list[Derivation]]
"""From each sentence's floor, NaN to skip it, to its best surviving tree."""


def _by_steps(parse: PrunedPass, tops: Floats, possible: Booleans, step: float) -> list[Derivation]:
    found = [NO_TREE] * len(tops)
    for passes in range(1, MOST_PASSES + 1):
        waiting = possible & unparsed(found)
        if not waiting.any():
            break
        floors = tops - passes * step if passes < MOST_PASSES else np.full(len(tops), -np.inf)
        latest = parse(np.where(waiting, just_under(floors), np.nan))
        # A tree just under the threshold may have survived where a better one was rounded away.
        latest = [
            tree if tree.score >= floor else tree._replace(nodes=NO_NODES)
            for tree, floor in zip(latest, floors.tolist(), strict=True)
        ]
        found = after_pass(found, latest)
    return found


class Iterative:
    def __init__(self, backend: Backend, bounds: Bounds, step: float | None) -> None:
        self._backend, self._bounds = backend, bounds
        self._step = step or (PAPER_STEP if bounds.kind == "context" else None)

    @cached_property
    def _beam(self) -> Beam:
        return Beam(self._bounds.host)

    def __call__(self, batch: Batch) -> list[Derivation]:
        context, count = self._bounds.context(batch), len(batch.lengths)
        guesses = [NO_TREE] * count if self._step else self._beam.guess(batch)
        if isinstance(self._backend, NumbaBackend) and context is not None:
            found = self._bounds.each_group(
                batch,
                lambda group: self._search(
                    partial(group.parse, context=context), group.totals, [], context
                ),
            )
        else:
            size = max(_DEVICE_WORDS // batch.entries.shape[1], 1)
            found = []
            for rows in np.split(np.arange(count), range(size, count, size)):
                found += self._on_device(
                    batch.select(rows), [guesses[row] for row in rows], context
                )
        return exhaust_overflows(self._backend, batch, found)

    def _search(
        self, parse: PrunedPass, totals: Floats, guesses: list[Derivation], context: Floats | None
    ) -> list[Derivation]:
        """`totals` [sentence] bound the best trees from above."""
        possible = totals > -np.inf
        if self._step is None:
            floors = just_under(np.array([tree.score for tree in guesses]))
            return after_pass(guesses, parse(np.where(possible, floors, np.nan)))
        # The paper begins at 0, which is too low only if weights exceed 1.
        tops = totals if context is None else np.maximum(totals, 0)
        return _by_steps(
            parse, np.where(possible, tops, 0).astype(np.float64), possible, self._step
        )

    def _on_device(
        self, batch: Batch, guesses: list[Derivation], context: Floats | None
    ) -> list[Derivation]:
        """The host works out the bounds; the backend applies the threshold."""
        totals = np.array(self._bounds.each_group(batch, lambda group: list(group.totals)))
        threshold = self._bounds.threshold(batch, totals)

        def parse(floors: Floats) -> list[Derivation]:
            found, rows = [NO_TREE] * len(floors), np.flatnonzero(floors < np.inf)
            # Items that have no way to the root have a bound of -inf, which must not pass.
            finite = np.maximum(floors, np.finfo(np.float32).min).astype(np.float32)
            pruned = replace(batch, threshold=replace(threshold, floors=finite)).select(rows)
            trees = self._backend.viterbi(pruned) if len(rows) else []
            for row, tree in zip(rows, trees, strict=True):
                found[row] = tree
            return found

        return self._search(parse, totals, guesses, context)


def threshold_mask(
    grammar: Grammar, batch: Batch, floors: Floats, resources: Resources
) -> Booleans:
    """[sentence, first, last, symbol]: the items whose inside score and bound reach the floors.

    Every item of every tree that scores at least its sentence's floor is among them.
    """
    host = NumbaBackend(grammar, replace(resources, device="cpu", double=False))
    floors = just_under(np.broadcast_to(np.asarray(floors, np.float64), batch.lengths.shape))
    threshold = Bounds(host, "best", resources.max_memory).threshold(batch, floors)
    return host.chart(replace(batch, threshold=threshold), "viterbi") > -np.inf
