"""A forest's passes at one level, each as the same sum over one vector of log scores.

A target is a run of scores, one for each substate. It sums some terms, and each term names a block
and two other runs:

    target[t] = sum over terms, and over the entries (t, i, j) of the term's block, of
                weight * one[i] * other[j]

Going up, the targets are items, the terms their edges, and the runs their children. Going down, an
item's terms are the edges that have it as a child, with their blocks turned to face it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.device.transfer import Placement
from torchcky.grammar.arrays import Integers, group_by, offsets_of
from torchcky.grammar.latent.projection import Level
from torchcky.search.coarse_to_fine.forest import WORD, Forest, Words

# The axes of a block, with the target's first: facing the parent, the left and the right child.
_FACINGS = ((0, 1, 2), (1, 0, 2), (2, 0, 1))
_UNIT = 0
"""The place of a score of log 1, which stands in for an absent child."""


class Blocks:
    """A level's blocks, in each facing. A block has a row of entries for each target substate."""

    def __init__(self, level: Level, rules: Integers, placement: Placement) -> None:
        self.substates, self.columns = level.substates, level.columns
        # `WORD` and `SAME` are negative, and so index two identity blocks after the rules' own.
        same = np.arange(level.substates.max())
        shapes = np.append(level.substates, 1)[rules]
        shapes = np.concatenate([shapes, [[len(same), len(same), 1]] * 2])
        owners = np.concatenate([level.rules, np.repeat([len(rules), len(rules) + 1], len(same))])
        parts = np.concatenate([level.parts, np.tile([same, same, 0 * same], 2)], axis=1)
        with np.errstate(divide="ignore"):
            weights = np.append(np.log(level.probabilities), np.zeros(2 * len(same)))
        first_rows = offsets_of(shapes.T.ravel())
        row_count, first_rows = first_rows[-1], first_rows[:-1].reshape(len(_FACINGS), -1)
        order, offsets = group_by((first_rows[:, owners] + parts).ravel(), row_count)
        self.host_parts = np.concatenate([parts[list(axes)] for axes in _FACINGS], axis=1)[:, order]
        self.parts = placement.upload(self.host_parts, torch.int32)
        """[3, entry]: the substates t, i and j."""
        self.weights = placement.scores(np.tile(weights, len(_FACINGS))[order])
        self.offsets = placement.indices(offsets)
        """[row + 1]"""
        self.first_rows = placement.indices(first_rows)
        """[facing, rule]"""


class Sums(NamedTuple):
    """Vectors over [target], and then over [term]. A run of scores goes by its first place."""

    places: Tensor
    sizes: Tensor
    partners: Tensor
    """The run that a target's is multiplied by to give its posterior."""
    firsts: Tensor
    ends: Tensor
    """A target's terms are `firsts:ends`."""
    rows: Tensor
    """The first row of a term's block."""
    ones: Tensor
    others: Tensor
    sources: Tensor
    """The rank of the item whose edge a term is."""


class ScorePlaces:
    """Where a forest's scores lie: a unit, the words' scores, the insides, and the outsides.

    Items are ranked by stage. Those of one stage depend on earlier stages alone.
    """

    def __init__(self, forest: Forest, words: Words, blocks: Blocks, placement: Placement) -> None:
        items, self._blocks = forest.items, blocks
        stages = 2 * items["width"] + items["layer"]
        order, bounds = group_by(stages.astype(np.uint16), 0)
        bounds = np.unique(bounds).tolist()
        self.stages = list(map(slice, bounds[:-1], bounds[1:]))
        """Runs of ranks."""
        sizes = blocks.substates[items["symbol"]]
        runs, self.first_inside = offsets_of(sizes), _UNIT + 1 + words.scores.size
        self.size, self.host_places = int(runs[-1]), self.first_inside + runs[:-1]
        """How many inside scores there are, and the first place of each item's [item]."""
        tokens = np.repeat(words.offsets[:-1], np.diff(forest.roots)) + items["first"]
        tags = _UNIT + 1 + tokens * words.scores.shape[1] + blocks.columns[items["symbol"]]
        roots = forest.roots[:-1][np.diff(forest.roots) > 0]
        # The last place is where NO_ITEM points.
        arrays = order, np.append(self.host_places, _UNIT), sizes, tags, roots, forest.offsets
        self._order, self._places, self._sizes, word_runs, tops, self._offsets = placement.together(
            arrays
        )
        self.roots = self._places[tops]
        """[sentence that has a forest]: the place of its inside score."""
        rules, self._lefts, self._rights = (
            placement.indices(forest.edges.view(np.int32)).view(-1, 3).T
        )
        self._rules, self._numbers = rules, placement.arange(0, len(rules))
        self._parents = torch.repeat_interleave(self._offsets.diff(), output_size=len(rules))
        self._left_runs = torch.where(
            rules == WORD, word_runs[self._parents], self._places[self._lefts]
        )
        ranks = torch.empty_like(self._order)
        ranks[self._order] = placement.arange(0, len(order))
        self._sources = ranks[self._parents]

    def scores(self, words: Words, placement: Placement, with_outside: bool) -> Tensor:
        scores = placement.full([self.first_inside + self.size * (1 + with_outside)], -np.inf)
        scores[_UNIT].zero_()
        scores[_UNIT + 1 : self.first_inside] = placement.scores(words.scores).flatten().log()
        return scores

    def upwards(self) -> Sums:
        """The inside score of each item, by rank."""
        places, sizes = self._places[self._order], self._sizes[self._order]
        runs = self._offsets[self._order], self._offsets[self._order + 1]
        return Sums(places, sizes, places, *runs, *self._edge_terms())

    def downwards(self) -> Sums:
        """The outside score of each item, by rank."""
        children, order = torch.cat([self._lefts, self._rights]).sort(stable=True)
        runs = [torch.searchsorted(children, self._order, right=end) for end in (False, True)]
        rows = self._blocks.first_rows[1:, self._rules].flatten()[order]
        siblings = torch.cat([self._places[self._rights], self._left_runs])[order]
        edges = order % max(len(self._rules), 1)
        above = self._places[self._parents[edges]] + self.size
        places, sizes = self._places[self._order], self._sizes[self._order]
        terms = rows, above, siblings, self._sources[edges]
        return Sums(places + self.size, sizes, places, runs[0], runs[1], *terms)

    def edges(self) -> Sums:
        """Each edge's own part of its parent's inside score, which is weighed but not stored."""
        places, sizes = self._places[self._parents], self._sizes[self._parents]
        runs = self._numbers, self._numbers + 1
        return Sums(places, sizes, places + self.size, *runs, *self._edge_terms())

    def _edge_terms(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        rows = self._blocks.first_rows[0][self._rules]
        return rows, self._left_runs, self._places[self._rights], self._sources
