"""The chains and the tags that a head chooses among."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from torchcky.distributions.neural.span_labels import SpanLabels
from torchcky.errors import InputError
from torchcky.neural.head import span_ends
from torchcky.neural.model import NO_PHRASE

IGNORED = -100
_COVERED_PHRASES, _MOST_CHAINS = 0.999, 512
"""Every span is scored for every chain, so the rarest are not worth their time."""


class Inventory:
    """The commonest come first."""

    def __init__(self, trees: Sequence[SpanLabels]) -> None:
        chains = Counter(chain for tree in trees for chain in tree.chains.values())
        if not chains:
            raise InputError("the trees have no phrases to learn from")
        totals = accumulate(count for _, count in chains.most_common(_MOST_CHAINS - 1))
        enough = _COVERED_PHRASES * chains.total()
        kept = 1 + sum(total < enough for total in totals)
        self.chains = ((), *(chain for chain, _ in chains.most_common(kept)))
        tags = Counter(tag for tree in trees for tag in tree.tags)
        self.tags = tuple(tag for tag, _ in tags.most_common())
        self._chain_numbers = {chain: number for number, chain in enumerate(self.chains)}
        self._tag_numbers = {tag: number for number, tag in enumerate(self.tags)}

    def answers(self, trees: Sequence[SpanLabels]) -> tuple[Tensor, Tensor]:
        """Chains [sentence, span] and tags [sentence, position], `IGNORED` over the padding."""
        size = max(len(tree.tags) for tree in trees)
        chains = torch.full((len(trees), size, size), IGNORED).numpy()
        tags = torch.full((len(trees), size), IGNORED).numpy()
        for row, tree in enumerate(trees):
            length = len(tree.tags)
            tags[row, :length] = [self._tag_numbers[tag] for tag in tree.tags]
            chains[row, :length, :length] = NO_PHRASE
            for (first, last), chain in tree.chains.items():
                chains[row, first, last] = self._chain_numbers.get(chain, IGNORED)
        firsts, lasts = span_ends(size)
        return torch.from_numpy(chains)[:, firsts, lasts], torch.from_numpy(tags)
