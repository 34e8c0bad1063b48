"""Trees as counts of the steps by which a head takes its modifiers, one at a time."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from torchcky.train.counts import TaggedWords
from torchcky.trees.binarise import HELPER_MARK, quote_label
from torchcky.trees.heads import head_child
from torchcky.trees.tree import Tree, is_tag

_BARE_WORD = HELPER_MARK + "word"
"""The hidden tag of a word that has siblings."""


class Headed(NamedTuple):
    """A Markovised symbol with its head. None stands for any tag or any word."""

    state: str
    tag: str | None
    word: str | None


class Step(NamedTuple):
    """`parent -> child modifier`, or `modifier child`. Parent and child have the same head."""

    parent: str
    child: str
    modifier: Headed | None
    """None in a unary step."""
    on_left: bool


class HeadCounts:
    """Head words are in lower case."""

    def __init__(self, trees: Iterable[Tree], vertical: int, horizontal: int | None) -> None:
        self._vertical, self._horizontal = vertical, horizontal
        self.steps: Counter[tuple[str, str, Step]] = Counter()
        """By head tag, head word and step."""
        self.roots: Counter[Headed] = Counter()
        self.tagged: TaggedWords = Counter()
        for tree in trees:
            self._add_tree(tree)

    def _add_tree(self, tree: Tree) -> None:
        order: list[tuple[Tree | str, tuple[str, ...]]] = []
        waiting: list[tuple[Tree | str, tuple[str, ...]]] = [(tree, ())]
        while waiting:
            order.append(waiting.pop())
            node, ancestors = order[-1]
            if isinstance(node, Tree) and (node is tree or not is_tag(node)):
                lineage = (quote_label(node.label), *ancestors)[: self._vertical - 1]
                waiting += [(child, lineage) for child in node.children]
        finished: list[tuple[str, Headed]] = []
        for place, (node, ancestors) in enumerate(reversed(order)):
            if isinstance(node, str) or (node is not tree and is_tag(node)):
                tag = _BARE_WORD if isinstance(node, str) else quote_label(node.label)
                word = node if isinstance(node, str) else str(node.children[0])
                self.tagged[word, tag, place == 0] += 1
                finished.append((tag, Headed(tag, tag, word.lower())))
            else:
                label, first = quote_label(node.label), len(finished) - len(node.children)
                # The last caret keeps a phrase apart from a tag of the same label.
                state = "^".join([label, *ancestors]) if ancestors else f"{label}^"
                finished[first:] = [(label, self._add_phrase(label, state, finished[first:]))]
        self.roots[finished[0][1]] += 1

    def _add_phrase(self, label: str, state: str, children: list[tuple[str, Headed]]) -> Headed:
        """From the outside in: the modifiers on the left, and then those on the right."""
        place = head_child(label, [name for name, _ in children])
        head_label, head = children[place]
        tag, word = str(head.tag), str(head.word)
        modifiers = [*children[:place], *children[:place:-1]]
        if not modifiers and head.state != state:
            self.steps[tag, word, Step(state, head.state, None, False)] += 1
        parent = state
        for taken, (_, modifier) in enumerate(modifiers, 1):
            on_left, child = taken <= place, head.state
            if taken < len(modifiers):
                oldest = 0 if self._horizontal is None else max(0, taken - self._horizontal)
                siblings = [name for name, _ in modifiers[oldest:taken]]
                side = "<" if on_left else ">"
                child = "|".join([HELPER_MARK + state, head_label, side, *siblings])
            self.steps[tag, word, Step(parent, child, modifier, on_left)] += 1
            parent = child
        return Headed(state, tag, word)
