"""From a smoothed lexicon to a distribution over its entries.

To parse, each listed word may take a multiple of the whole weight of its unknown-word class. That
counts the class once for each of its words, and a tag's words would sum to many times 1.
"""

from dataclasses import replace

import numpy as np

from torchcky.grammar.arrays import Booleans, offsets_of, sums_by
from torchcky.grammar.lexicon import BACKOFF, Lexicon
from torchcky.grammar.signatures import ANY_CASE


def shared_out(lexicon: Lexicon, only_words: Booleans) -> Lexicon:
    """A lexicon without back-off, in which the words of a class share what it lends them.

    The entries of a tag that has `only_words` [tag] sum to 1. Other tags keep their own sum.
    """
    if lexicon.unknown == ANY_CASE:
        # Whether a sentence is a headline depends on words that a prefix has yet to see.
        lexicon = replace(lexicon, unknown="cased")
    tag_count, own = len(lexicon.tags), np.exp(lexicon.weights)
    # The first word of a sentence may fall in another class, so none of these is first.
    classes = lexicon.encode([["", *lexicon.words]])[0][0, 1:, BACKOFF]
    _, groups, sizes = np.unique(classes, return_inverse=True, return_counts=True)
    borrowers, lent = lexicon.items_of(classes)
    entries = np.append(lexicon.item_entries, borrowers)
    keys = entries * tag_count + np.append(lexicon.item_tags, lexicon.item_tags[lent])
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    masses = np.append(own, own[lent] * (lexicon.backoff / sizes[groups])[borrowers])
    masses = np.add.reduceat(masses[order], firsts)
    entries, tags = np.divmod(keys[order[firsts]], tag_count)
    wanted = np.where(only_words, 1, sums_by(lexicon.item_tags, own, tag_count))
    sums = sums_by(tags, masses, tag_count)
    with np.errstate(divide="ignore"):
        weights = np.log(masses * (wanted / np.where(sums > 0, sums, 1))[tags])
    offsets = offsets_of(np.bincount(entries, minlength=len(lexicon.words)))
    return replace(
        lexicon, offsets=offsets, item_tags=tags.astype(np.int32), weights=weights, backoff=0.0
    )
