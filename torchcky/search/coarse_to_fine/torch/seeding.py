"""The first forest: the unsplit chart, and posterior mass handed down from its roots."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.device.inputs import ChartInputs
from torchcky.backends.device.spans import Spans, Window
from torchcky.backends.device.tables import Tables, layered_tables
from torchcky.backends.device.transfer import Download
from torchcky.backends.torch.recurrences import fill, root_scores, windows_of
from torchcky.backends.torch.semirings import add_at
from torchcky.backends.torch.steps import DeviceUses, Steps
from torchcky.grammar.arrays import offsets_of
from torchcky.grammar.closure import UnaryTable
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.grammar.lexicon import Lexicon
from torchcky.search.coarse_to_fine.forest import (
    EDGE,
    EDGES_PER_WORD,
    ITEM,
    ITEMS_PER_WORD,
    NO_ITEM,
    SAME,
    WORD,
    Forest,
    Words,
)

_SCORES_PER_CANDIDATE = 16


def unsplit_tables(hierarchy: Hierarchy) -> Tables:
    """Level 0, with at most one unary over a span. An item's row is `layer * symbols + symbol`."""
    level, rules = hierarchy.levels[0], hierarchy.rules
    with np.errstate(divide="ignore"):
        weights = np.log(level.rule_totals(len(rules)))
    binary, tags, none = rules[:, 2] >= 0, np.flatnonzero(np.diff(level.columns)), np.zeros(0, int)
    # The search scores the words, so the lexicon only says which symbols are tags.
    lexicon = Lexicon(tags, (), offsets_of(none), none, np.zeros(0))
    unary, unary_weights, names = rules[~binary, :2], weights[~binary], hierarchy.labels
    grammar = Grammar(
        names, names, hierarchy.start, rules[binary], weights[binary], unary, unary_weights, lexicon
    )
    no_paths = np.zeros(len(unary) + 1, int), none
    table = UnaryTable(unary[:, 0], unary[:, 1], unary_weights, 1, *no_paths)
    return layered_tables(grammar, table, np.arange(len(names)), unrolled=False)


class Seeder:
    """`BlockBackend.seed`, by some `steps` in the inside semiring over `unsplit_tables`."""

    def __init__(self, steps: Steps) -> None:
        tables, placement = steps.tables, steps.placement
        links, first_unary = tables.links, len(tables.binary_uses.parents)
        rules = np.where(tables.link_entries < 0, SAME, first_unary + tables.link_entries)
        self.steps, self.pairs = steps, placement.indices(tables.pairs)
        parents, children = placement.together([links.rows, links.columns])
        self.links = DeviceUses(parents, children, placement.scores(links.weights))
        self.link_rules = placement.indices(rules)

    def __call__(self, words: Words, threshold: float, work: int) -> Forest:
        steps, placement, lengths = self.steps, self.steps.placement, np.diff(words.offsets)
        tokens = words.offsets[:-1, None, None] + np.arange(lengths.max())[:, None]
        spans = Spans(tokens, lengths, np.argsort(-lengths, kind="stable"), placement)
        tag_scores = placement.scores(words.scores)[spans.entries[:, 0]].log().T.contiguous()
        chart = fill(steps, ChartInputs(spans, tag_scores, None, None), work)
        floors = np.full(len(lengths), threshold)
        while True:
            descent = _Descent(self, chart, spans, placement.scores(floors[spans.host_members]))
            for window in windows_of(steps, spans, range(spans.longest, 0, -1), work):
                descent.expand(window, work)
            forest = descent.forest()
            crowded = np.diff(forest.roots) > ITEMS_PER_WORD * lengths
            crowded |= np.diff(forest.offsets[forest.roots]) > EDGES_PER_WORD * lengths
            if threshold == 0 or not crowded.any():
                return forest
            floors[crowded] = np.maximum(4 * floors[crowded], 1e-12)


class _Descent:
    """Until the forest is numbered, an item goes by its place in the flattened chart.

    How many edges survive is known only on the device, so each `nonzero` makes the host wait.
    """

    def __init__(self, seeder: Seeder, chart: Tensor, spans: Spans, floors: Tensor) -> None:
        self._seeder, self._steps, self._chart, self._spans = seeder, seeder.steps, chart, spans
        self._floors = floors[spans.coordinates[0]]
        self._mass = torch.zeros_like(chart)
        parsed = root_scores(self._steps, chart, spans) > -math.inf
        self._mass[self._steps.tables.start_row][spans.roots] = parsed.to(chart.dtype)
        self._edges: list[Tensor] = []
        """Each is [4, edge]: parent, rule, left and right."""

    def expand(self, window: Window, work: int) -> None:
        """Passes on the mass of the items in a window."""
        self._expand_unary(window)
        if window.width > 1:
            self._expand_binary(window, work)
            return
        plain = self._mass[self._steps.tables.layers[0], window.cells]
        row, span = (plain > self._floors[window.cells]).nonzero().unbind(1)
        parent = self._place(row, window.cells.start + span)
        self._add_edges(parent, torch.full_like(parent, WORD))

    def forest(self) -> Forest:
        spans, symbol_count = self._spans, self._steps.tables.layers[0].stop
        row, cell = (self._mass > self._floors).nonzero().unbind(1)
        sentence, first, last = (coordinate[cell] for coordinate in spans.coordinates)
        sentence, width, layer = spans.members[sentence], last - first + 1, row // symbol_count
        # By sentence, and then from the widest and highest items down.
        order = (((sentence + 1) * spans.longest - width) * 2 - layer).argsort(stable=True)
        items = torch.stack([first, width, row % symbol_count, layer], 1)[order]
        # The spare place at the end is where NO_ITEM points.
        numbers = row.new_full([self._mass.numel() + 1], NO_ITEM, dtype=torch.int32)
        numbers[self._place(row, cell)[order]] = spans.placement.arange(0, len(order)).int()
        parents, rules, lefts, rights = torch.cat(self._edges, 1)
        parents, by_parent = numbers[parents].sort(stable=True)
        edges = torch.stack([rules.int(), numbers[lefts], numbers[rights]], 1)[by_parent]
        arange = spans.placement.arange
        roots = torch.searchsorted(sentence[order], arange(0, len(spans.lengths) + 1))
        offsets = torch.searchsorted(parents, arange(0, len(items) + 1).int())
        runs, rows, ends, links = Download(roots.int(), items.int(), offsets.int(), edges).wait()
        return Forest(runs, rows.ravel().view(ITEM), ends, links.ravel().view(EDGE))

    def _ratios(self, window: Window) -> Tensor:
        """[row, span]: the log of an item's mass over its inside score, if it is in the forest."""
        mass, inside = self._mass[:, window.cells], self._chart[:, window.cells]
        return torch.where(mass > self._floors[window.cells], mass.log() - inside, -math.inf)

    def _expand_unary(self, window: Window) -> None:
        parents, children, _ = self._seeder.links
        shares = self._shares(
            self._seeder.links, self._ratios(window), self._chart[:, window.cells]
        )
        link, span = (shares > self._floors[window.cells]).nonzero().unbind(1)
        cell = window.cells.start + span
        child = self._place(children[link], cell)
        self._add_edges(self._place(parents[link], cell), self._seeder.link_rules[link], child)
        add_at(self._mass.view(-1), child, shares[link, span])

    def _expand_binary(self, window: Window, work: int) -> None:
        uses, ratios, floors = self._steps.uses[0], self._ratios(window), self._floors[window.cells]
        parents, pairs, weights = uses
        # Few rules reach the threshold even summed over splits, and only those few are split.
        summed = self._shares(uses, ratios, self._steps.join(self._chart, self._spans, window))
        hits = (summed > floors).nonzero()
        cells = torch.stack(self._spans.children(window, range(1, window.width))).mT
        for some in hits.split(max(work // (_SCORES_PER_CANDIDATE * window.width), 1)):
            rule, span = some.unbind(1)
            # [side, hit, split]
            children = self._place(self._seeder.pairs[pairs[rule]].T[..., None], cells[:, span])
            scale = ratios[parents[rule], span] + weights[rule]
            shares = (self._chart.view(-1)[children].sum(0) + scale[:, None]).exp()
            hit, split = (shares > floors[span, None]).nonzero().unbind(1)
            parent = self._place(parents[rule[hit]], window.cells.start + span[hit])
            children = children[:, hit, split]
            self._add_edges(parent, rule[hit], *children)
            add_at(
                self._mass.view(-1), children.T.flatten(), shares[hit, split].repeat_interleave(2)
            )

    def _shares(self, uses: DeviceUses, ratios: Tensor, inside: Tensor) -> Tensor:
        shares = ratios.new_zeros((len(uses[0]), ratios.shape[1]))
        self._steps.count_uses(uses, ratios, inside, shares)
        return shares

    def _place(self, row: Tensor, cell: Tensor) -> Tensor:
        return row * self._spans.cell_count + cell

    def _add_edges(self, parent: Tensor, rule: Tensor, *children: Tensor) -> None:
        absent = [torch.full_like(parent, NO_ITEM)] * (2 - len(children))
        self._edges.append(torch.stack([parent, rule, *children, *absent]))
