"""A tree as a neural model sees it: a chain for some spans, and a tag for each word."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from torchcky.distributions.nodes import Node
from torchcky.grammar.grammar import HELPER
from torchcky.neural.model import Chain


class SpanLabels(NamedTuple):
    tags: list[str]
    """A word with siblings has the tag `HELPER`."""
    chains: dict[tuple[int, int], Chain]
    """By first and last word."""

    @classmethod
    def of(cls, nodes: Sequence[Node]) -> Self:
        """The root is left out, as every tree has it."""
        found = cls([], {})
        for node in nodes[:-1]:
            if node.label is None:
                found.tags.append(HELPER)
            elif len(node.children) == 1 and nodes[node.children[0]].label is None:
                found.tags[-1] = node.label
            else:
                span = node.first, node.last
                found.chains[span] = (node.label, *found.chains.get(span, ()))
        return found
