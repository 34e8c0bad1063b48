"""The first forests of a batch, picked from the unsplit chart a stage at a time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcky.backends.device.spans import Spans
from torchcky.backends.torch.semirings import add_at
from torchcky.search.coarse_to_fine.device.protocol import Unsplit
from torchcky.search.coarse_to_fine.device.tables import NO_CHILD, Expansions
from torchcky.search.coarse_to_fine.forest import LOWER, UPPER


class Items(NamedTuple):
    """[item], of all the sentences of a batch."""

    tokens: Tensor
    """The first of its span, as `Spans` numbers it."""
    stages: Tensor
    symbols: Tensor


class Edges(NamedTuple):
    """[edge]"""

    parents: Tensor
    rules: Tensor
    lefts: Tensor
    """An item, or `NO_CHILD`."""
    rights: Tensor


def expand_runs(firsts: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """As `arrays.expand_runs`: for each place in some runs, its run and the place."""
    runs = torch.repeat_interleave(sizes.long())
    shifts = firsts + sizes - sizes.cumsum(0)
    return runs, torch.arange(len(runs), device=runs.device) + shifts[runs]


def renumbered(edges: Edges, places: Tensor, count: int) -> Edges:
    """Edges among the items that were at `places` [item] among `count`."""
    numbers = places.new_full([count + 1], NO_CHILD)
    numbers[places] = torch.arange(len(places), device=places.device)
    return Edges(numbers[edges.parents], edges.rules, numbers[edges.lefts], numbers[edges.rights])


def _candidates(table: Expansions, groups: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """Every way [candidate] to build some items: its item, expansion and left child's width."""
    firsts, ends = table.offsets[groups], table.offsets[groups + 1]
    items, expansions = expand_runs(firsts, ends - firsts)
    fixed = expansions < (firsts + table.fixed_counts[groups])[items]
    first_splits = torch.where(fixed & (table.left_words[expansions] == 0), width - 1, 1)
    first_splits.masked_fill_(table.rights[expansions] == NO_CHILD, width)
    owners, splits = expand_runs(first_splits, torch.where(fixed, 1, width - 1))
    return items[owners], expansions[owners], splits


def seed(unsplit: Unsplit, chart: Tensor, spans: Spans, threshold: float) -> tuple[Items, Edges]:
    """Until the end, an item goes by its place in the flattened `chart` [cell, row]."""
    table, symbol_count, row_count = unsplit.expansions, unsplit.symbol_count, chart.shape[1]
    masses, inside = torch.zeros_like(chart), chart.view(-1)
    roots = spans.roots * row_count + unsplit.start_row
    masses.view(-1)[roots] = (inside[roots] > -math.inf).to(chart.dtype)
    items, item_places, edges = [], [], []
    for width in range(spans.longest, 0, -1):
        (window,) = spans.windows(width, spans.token_count)
        for layer in (UPPER, LOWER):
            first_row = layer * symbol_count
            layer_masses = masses[window.cells, first_row : first_row + symbol_count]
            span, symbols = layer_masses.nonzero().unbind(1)
            tokens = window.tokens.start + span
            places = (window.cells.start + span) * row_count + first_row + symbols
            items.append(Items(tokens, torch.full_like(tokens, 2 * width + layer), symbols))
            item_places.append(places)

            over_words = width == 1 and layer == LOWER
            groups = symbols + (2 * symbol_count if over_words else first_row)
            item, expansion, split = _candidates(table, groups, width)
            sentence, reach = spans.sentences[tokens][item], spans.reaches[tokens][item]
            shares = masses.view(-1)[places][item]
            lefts = rights = torch.full_like(item, NO_CHILD)
            if not over_words:
                lefts = spans.cell(sentence, reach, split) * row_count + table.lefts[expansion]
                below = table.weights[expansion] + inside[lefts]
                if layer == LOWER:
                    cells = spans.cell(sentence, reach - split, width - split)
                    rights = cells * row_count + table.rights[expansion]
                    below += inside[rights]
                shares *= (below - inside[places][item]).exp()

            (joining,) = (shares > threshold).nonzero().unbind(1)
            lefts, rights, shares = lefts[joining], rights[joining], shares[joining]
            rules = table.rules[expansion[joining]].long()
            edges.append(Edges(places[item[joining]], rules, lefts, rights))
            for children in (lefts, rights):
                add_at(masses.view(-1), children.clamp(min=0), shares * (children != NO_CHILD))
    all_edges = Edges(*map(torch.cat, zip(*edges, strict=True)))
    all_items = Items(*map(torch.cat, zip(*items, strict=True)))
    return all_items, renumbered(all_edges, torch.cat(item_places), len(inside))
