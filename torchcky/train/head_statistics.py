"""The counts of head steps at each level of back-off, with rare head words pooled."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import TypeVar

from torchcky.train.counts import TaggedWords, tags_of_classes
from torchcky.train.head_steps import HeadCounts, Headed, Step

Key = TypeVar("Key")

RARE = ""
"""Stands for every head word that is not named."""

_FEWEST_USES = 3
_TO_ANY_HEAD = 2.0


def trust(counts: Mapping[Key, float], strength: float) -> float:
    """The weight of one count, if each distinct outcome adds `strength` to a more general estimate.

    This is Witten-Bell smoothing.
    """
    return 1 / (sum(counts.values()) + strength * len(counts))


def _common_heads(tagged: TaggedWords, size: int) -> set[tuple[str, str]]:
    uses: Counter[tuple[str, str]] = Counter()
    for (word, tag, _), count in tagged.items():
        uses[tag, word.lower()] += count
    return {head for head, count in uses.most_common(size) if count >= _FEWEST_USES}


def _cycle_closers(counts: HeadCounts) -> set[Step]:
    """The rarest unary steps that close a cycle, which would recur for every head word."""
    unary: Counter[Step] = Counter()
    for (_, _, step), count in counts.steps.items():
        if step.modifier is None:
            unary[step] += count
    below: dict[str, set[str]] = defaultdict(set)
    closers = set()
    for step, _ in unary.most_common():
        reached = below[step.child] | {step.child}
        if step.parent in reached:
            closers.add(step)
            continue
        below[step.parent] |= reached
        for states in below.values():
            if step.parent in states:
                states |= reached
    return closers


class Statistics:
    def __init__(self, counts: HeadCounts, head_words: int) -> None:
        self._common = _common_heads(counts.tagged, head_words)
        self.classes = tags_of_classes(counts.tagged)
        self.words: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        """By tag: counts of its head words. Each unknown-word class adds one rare token."""
        self.by_word: dict[Headed, Counter[Step]] = defaultdict(Counter)
        self.by_tag: dict[str, dict[str, Counter[Step]]] = defaultdict(lambda: defaultdict(Counter))
        self.by_state: dict[str, Counter[Step]] = defaultdict(Counter)
        self.modifiers: Counter[Headed] = Counter()
        """The symbols that a forgetting helper stands over, the root included."""
        for (word, tag, _), count in counts.tagged.items():
            self.words[tag][self.head_word(tag, word.lower())] += count
        for shares in self.classes.values():
            for tag, share in shares.items():
                self.words[tag][RARE] += share
        for root, count in counts.roots.items():
            self.modifiers[self._pooled(root)] += count
        closers = _cycle_closers(counts)
        for (tag, word, step), count in counts.steps.items():
            parent = self._pooled(Headed(step.parent, tag, word))
            if step.modifier is not None:
                modifier = self._pooled(step.modifier)
                self.modifiers[modifier] += count
                step = step._replace(modifier=modifier)
                self.by_state[step.parent][forgetting(step, tag=True)] += count
            elif step in closers:
                step = step._replace(child=tag)
            self.by_word[parent][step] += count
            self.by_tag[tag][step.parent][forgetting(step)] += count

    def head_word(self, tag: str, word: str) -> str:
        return word if (tag, word) in self._common else RARE

    def _pooled(self, symbol: Headed) -> Headed:
        return Headed(symbol.state, symbol.tag, self.head_word(str(symbol.tag), str(symbol.word)))

    def steps_of(self, tag: str) -> dict[Step, float]:
        """P(step | its parent, head tag): the third and fourth estimates."""
        states = self.by_tag[tag]
        steps: dict[Step, float] = {}
        for state, seen in states.items():
            general = {
                step: count
                for step, count in self.by_state[state].items()
                if step.child == tag or step.child in states
            }
            unit = trust(seen, _TO_ANY_HEAD if general else 0)
            steps.update({step: count * unit for step, count in seen.items()})
            rest, total = 1 - unit * seen.total(), sum(general.values())
            steps.update({step: rest * count / total for step, count in general.items()})
        return steps


def forgetting(step: Step, tag: bool = False) -> Step:
    """The step with a modifier of any head word and, if `tag`, of any head tag."""
    if (modifier := step.modifier) is None:
        return step
    return step._replace(modifier=Headed(modifier.state, None if tag else modifier.tag, None))
