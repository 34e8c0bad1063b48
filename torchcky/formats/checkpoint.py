"""The arrays in a plain grammar's checkpoint, with the pieces that a latent one shares."""

import numpy as np

from torchcky.errors import InputError
from torchcky.formats.container import Container, Tensors, damaged, pack_strings
from torchcky.grammar.arrays import Integers
from torchcky.grammar.empty.removal import as_stated, with_empty_rules
from torchcky.grammar.grammar import PARENT, Grammar
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.grammar.lexicon import Lexicon
from torchcky.grammar.rules import MOST_RULES, MOST_SYMBOLS, row_keys
from torchcky.grammar.signatures import is_scheme

Skeleton = tuple[tuple[str, ...], tuple[str, ...], int, Integers, Integers]
"""Symbols, labels, start, binary rules and unary rules."""


def pack_skeleton(model: Grammar | LatentGrammar) -> Tensors:
    return {
        **pack_strings("symbols", model.symbols),
        **pack_strings("labels", model.labels),
        "start": np.array([model.start], np.int32),
        "binary": model.binary.astype(np.int32),
        "unary": model.unary.astype(np.int32),
    }


def _has_repeats(keys: Integers) -> bool:
    return not np.diff(np.sort(keys)).all()


def _unpack_rules(container: Container, name: str, columns: int, symbol_count: int) -> Integers:
    rules = container.indices(name, (None, columns), symbol_count)
    if len(rules) > MOST_RULES:
        raise InputError(f"the grammar has over {MOST_RULES:,} rules")
    if _has_repeats(row_keys(rules)):
        raise damaged(f"{name} holds a rule twice")
    return rules


def unpack_skeleton(container: Container) -> Skeleton:
    if len(container.array("symbols.offsets", (None,), "iu")) - 1 > MOST_SYMBOLS:
        raise InputError(f"the grammar has over {MOST_SYMBOLS:,} symbols")
    symbols = container.strings("symbols")
    return (
        symbols,
        container.strings("labels", len(symbols), distinct=False),
        int(container.indices("start", (1,), len(symbols))[0]),
        _unpack_rules(container, "binary", 3, len(symbols)),
        _unpack_rules(container, "unary", 2, len(symbols)),
    )


def pack_lexicon_frame(name: str, lexicon: Lexicon) -> Tensors:
    """The tags and the unknown-word model, which every kind of checkpoint stores alike."""
    return {
        f"{name}.tags": lexicon.tags.astype(np.int32),
        **pack_strings(f"{name}.unknown", [lexicon.unknown]),
        f"{name}.backoff": np.array([lexicon.backoff], np.float64),
    }


def unpack_lexicon_frame(
    container: Container, name: str, symbol_count: int
) -> tuple[Integers, str, float]:
    """The tags, the unknown-word scheme and the back-off."""
    tags = container.indices(f"{name}.tags", (None,), symbol_count)
    if (np.diff(tags) <= 0).any():
        raise damaged(f"{name} has tags out of order or twice")
    (unknown,) = container.strings(f"{name}.unknown", 1)
    if not is_scheme(unknown):
        raise InputError(f"the checkpoint's unknown-word scheme {unknown!r} needs a newer torchcky")
    return tags, unknown, float(container.weights(f"{name}.backoff", (1,), np.float64)[0])


def _pack_lexicon(lexicon: Lexicon) -> Tensors:
    """The weights keep their dtype, so float32 ones take half the room."""
    return {
        **pack_lexicon_frame("lexicon", lexicon),
        **pack_strings("lexicon.words", lexicon.words),
        "lexicon.offsets": lexicon.offsets.astype(np.int64),
        "lexicon.item_tags": lexicon.item_tags.astype(np.min_scalar_type(len(lexicon.tags))),
        "lexicon.weights": lexicon.weights,
    }


def _unpack_lexicon(container: Container, symbol_count: int) -> Lexicon:
    words = container.strings("lexicon.words")
    tags, unknown, backoff = unpack_lexicon_frame(container, "lexicon", symbol_count)
    item_tags = container.indices("lexicon.item_tags", (None,), len(tags))
    offsets = container.offsets("lexicon.offsets", len(words), len(item_tags))
    if not len(item_tags):
        raise damaged("lexicon is empty")
    weights = container.log_weights("lexicon.weights", item_tags.shape)
    lexicon = Lexicon(tags, words, offsets, item_tags, weights, unknown, backoff)
    if _has_repeats(lexicon.item_entries * len(tags) + item_tags):
        raise damaged("lexicon gives a word one tag twice")
    return lexicon


def pack_grammar(grammar: Grammar) -> Tensors:
    grammar, empty = as_stated(grammar), grammar.empty
    tensors = {
        **pack_skeleton(grammar),
        "binary_weights": grammar.binary_weights,
        "unary_weights": grammar.unary_weights,
        **_pack_lexicon(grammar.lexicon),
    }
    if empty is not None:
        tensors |= {"empty": empty.parents[:, None], "empty_weights": empty.weights}
    return tensors


def unpack_grammar(container: Container) -> Grammar:
    """As stated."""
    symbols, labels, start, binary, unary = unpack_skeleton(container)
    grammar = Grammar(
        symbols,
        labels,
        start,
        binary,
        container.log_weights("binary_weights", (len(binary),)),
        unary,
        container.log_weights("unary_weights", (len(unary),)),
        _unpack_lexicon(container, len(symbols)),
        container.provenance,
    )
    if "empty" not in container:
        return grammar
    parents = _unpack_rules(container, "empty", 1, len(symbols))[:, PARENT]
    return with_empty_rules(grammar, parents, container.log_weights("empty_weights", parents.shape))
