"""The usual constraints on trees, as boolean masks for `mask=`.

A bracket is (first word, last word), counted from 0 with the last word included. Masks are True
where a node may be. Given a `Parser`, each function returns [sentence, first, last, symbol], which
tells the nodes that a tree shows from the helpers of binarisation.
"""

import operator
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions.brackets import Bracket, close_crossing
from torchcky.grammar.arrays import Booleans
from torchcky.parser import Parser
from torchcky.search.given_tags import TagSet

__all__ = ["combine", "forbidden_brackets", "given_tags", "required_brackets"]


def required_brackets(
    lengths: Tensor | Sequence[int],
    brackets: Sequence[Iterable[Bracket]],
    parser: Parser | None = None,
) -> Tensor:
    """[sentence, first, last]: False for the spans that cross one of their sentence's brackets.

    A binary tree then has every bracket. Give the `parser` of a grammar with longer rules, where a
    helper could otherwise take a bracket's place.
    """
    chosen = _mark(lengths, brackets)
    allowed = np.ones(chosen.shape, bool)
    for row, first, last in np.argwhere(chosen).tolist():
        close_crossing(allowed[row], (first, last))
    if parser is None:
        return torch.from_numpy(allowed)
    inventory = parser._scorer.inventory
    stand_ins = chosen[..., None] & inventory.branching & (inventory.symbol_labels < 0)
    return torch.from_numpy(allowed[..., None] & ~stand_ins)


def forbidden_brackets(
    lengths: Tensor | Sequence[int],
    brackets: Sequence[Iterable[Bracket]],
    parser: Parser | None = None,
) -> Tensor:
    """[sentence, first, last]: False for the brackets.

    With a `parser`, a helper may still lie there, and over one word so may its tag.
    """
    chosen = _mark(lengths, brackets)
    if parser is None:
        return torch.from_numpy(~chosen)
    inventory = parser._scorer.inventory
    mask = ~(chosen[..., None] & (inventory.symbol_labels >= 0))
    words = np.arange(mask.shape[1])[:, None]
    mask[:, words, words, inventory.preterminals] = True
    return torch.from_numpy(mask)


def given_tags(tags: Sequence[Sequence[str | None]], labels: Parser | Sequence[str]) -> Tensor:
    """Closes all other tags over each word that has one in `tags` [sentence, position].

    `labels` is a `Parser`, or the names of a distribution's labels, for a mask [sentence, first,
    last, label]. A tag that is not among them is ignored with a warning.
    """
    if isinstance(labels, Parser):
        inventory, count = labels._scorer.inventory, len(labels.symbols)
        known = TagSet([inventory.tags[tag] for tag in inventory.preterminal_tags])
        columns = inventory.preterminals
    else:
        known, count, columns = TagSet(labels), len(labels), np.arange(len(labels))
    if any(isinstance(sentence, str) for sentence in tags):
        raise ValueError("tags must be [sentence, position], each a tag or None")
    size = max(map(len, tags), default=0)
    mask = np.ones((len(tags), size, size, count), bool)
    for row, sentence in enumerate(tags):
        words = np.arange(len(sentence))[:, None]
        mask[row, words, words, columns] = known.allowed(known.number(sentence))
        for position, tag in enumerate(sentence):
            if tag is not None and tag not in known.labels:
                warnings.warn(
                    f"tags[{row}][{position}]: the unknown tag {tag!r} is ignored", stacklevel=2
                )
    return torch.from_numpy(mask)


def combine(mask: Tensor, *others: Tensor) -> Tensor:
    """True where all the masks are. Those over spans alone apply to every label or symbol."""
    for other in others:
        if any(1 != one != two != 1 for one, two in zip(mask.shape, other.shape, strict=False)):
            raise ValueError(
                "masks [sentence, first, last, label or symbol] must agree on the axes that they"
                f" share, and {list(mask.shape)} and {list(other.shape)} do not"
            )
        if mask.dim() < other.dim():
            mask = mask[..., None]
        mask = mask & (other[..., None] if other.dim() < mask.dim() else other).to(mask.device)
    return mask


def _mark(lengths: Tensor | Sequence[int], brackets: Sequence[Iterable[Bracket]]) -> Booleans:
    """[sentence, first, last]: True for the brackets."""
    sizes = [int(length) for length in lengths]
    if len(brackets) != len(sizes):
        raise ValueError(f"brackets must be [sentence={len(sizes)}, bracket, 2]")
    size = max(sizes, default=0)
    chosen = np.zeros((len(sizes), size, size), bool)
    for row, (length, own) in enumerate(zip(sizes, brackets, strict=True)):
        try:
            pairs = [(operator.index(first), operator.index(last)) for first, last in own]
        except (TypeError, ValueError):
            raise ValueError(f"brackets[{row}] must be [bracket, 2] of whole numbers") from None
        for first, last in pairs:
            if not 0 <= first <= last < length:
                raise ValueError(
                    f"brackets[{row}] holds ({first}, {last}), which is not (first, last) within"
                    f" {length} words; the last word is included"
                )
            chosen[row, first, last] = True
    return chosen
