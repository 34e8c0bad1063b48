"""Beam search: each cell keeps its few best items by a figure of merit."""

from torchcky.backends.cpu.backend import NumbaBackend, on_host
from torchcky.backends.protocol import NO_TREE, Batch, Derivation
from torchcky.jit.arena import Arena
from torchcky.search.beam.chart import chart_bytes
from torchcky.search.beam.driver import beam_trees
from torchcky.search.beam.merit import make_merit
from torchcky.search.beam.tables import make_rules
from torchcky.search.retrying import exhaust, unparsed

WIDTH = 30
MARGIN = 9.0
_GROUP = 64


class Beam:
    def __init__(
        self, host: NumbaBackend, width: int | None = None, margin: float | None = None
    ) -> None:
        self._host, self._width, self._margin = host, width or WIDTH, margin or MARGIN
        merit = make_merit(host.grammar)
        self._tables = merit and (make_rules(host.grammar, host.viterbi_pass().table, merit), merit)

    def guess(self, batch: Batch) -> list[Derivation]:
        """The beam's own trees. It may find none where there is one."""
        if self._tables is None:
            return [NO_TREE] * len(batch.lengths)
        rules, merit = self._tables

        def run(group: Batch, _: Arena) -> list[Derivation]:
            tag_scores = self._host.viterbi_pass().tag_scores(group)
            return beam_trees(rules, merit, tag_scores, group.lengths, self._width, self._margin)

        return self._host.scheduler.run_each(
            on_host(batch), lambda _, size: chart_bytes(merit, size), run, _GROUP
        )

    def __call__(self, batch: Batch) -> list[Derivation]:
        found = self.guess(batch)
        return exhaust(self._host, batch, found, unparsed(found))
