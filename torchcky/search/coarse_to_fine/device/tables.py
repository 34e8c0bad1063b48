"""A hierarchy's levels on a device. All weights are natural logs.

Every edge of a forest has a rule, numbered as `NodeTable` numbers its runs of nodes: one for each
symbol over a word, then the base rules, and last the one that stands for no unary rule.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcky.backends.device.tables import Tables, layered_tables
from torchcky.backends.device.transfer import Placement
from torchcky.backends.protocol import Array
from torchcky.grammar.arrays import Floats, Integers, expand_runs, group_by, offsets_of, sums_by
from torchcky.grammar.closure import UnaryTable
from torchcky.grammar.grammar import LEFT, PARENT, RIGHT, Grammar
from torchcky.grammar.latent.blocks import state_offsets, state_symbols
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.grammar.latent.projection import Level
from torchcky.grammar.lexicon import Lexicon
from torchcky.grammar.look_up import NO_ENTRY

NO_CHILD = -1
FACINGS = (PARENT, LEFT, RIGHT), (LEFT, PARENT, RIGHT), (RIGHT, PARENT, LEFT)
"""The axes of a block when it faces the parent, the left child and the right child."""


class Blocks(NamedTuple):
    """A level's rules. A block has a row of entries for each substate of the symbol it faces."""

    substates: Tensor
    """[symbol]"""
    first_rows: Tensor
    """[rule, facing]"""
    offsets: Tensor
    """[row + 1]"""
    ones: Tensor
    """[entry]: the substate on the facing's second axis, or 0 if that is an absent child."""
    others: Tensor
    """[entry]: the same for the third."""
    weights: Tensor
    """[entry]"""


class WordScores(NamedTuple):
    """A level's lexicon."""

    runs: Tensor
    """[1 + entry, symbol]: where the scores of the symbol's substates begin."""
    scores: Tensor
    """The first run is -inf, for every entry that a symbol cannot produce."""
    backoff: Tensor
    """[1]"""


class Words(NamedTuple):
    """A batch's tokens [token], in the order of `Spans`."""

    own: Tensor
    """The place in `WordScores.runs` of the token's entry under symbol 0 ..."""
    backoff: Tensor
    """... and that of the class it backs off to."""
    unweighted: Tensor
    """Not 0 where the lexicon is set aside, and every substate weighs 1."""


class DeviceLevel(NamedTuple):
    blocks: Blocks
    lexicon: WordScores
    most_substates: int


class Expansions(NamedTuple):
    """The rules that can build each item of the unsplit chart, in groups.

    The chart's row `layer * symbols + symbol` has the group of that number. Over one word, the
    lower layer has the group `2 * symbols + symbol`.
    """

    offsets: Tensor
    """[2 * group + 1]: a group's rules with one split, and then those with a choice of them."""
    rules: Tensor
    """[expansion]"""
    lefts: Tensor
    """[expansion]: a row, or `NO_CHILD`."""
    rights: Tensor
    left_words: Tensor
    """[expansion]: not 0 if the rule is binary and its left child is always one word."""
    weights: Tensor


def same_rule(hierarchy: Hierarchy) -> int:
    return len(hierarchy.labels) + len(hierarchy.rules)


def word_scores(
    lexicon: WordScores, words: Words, tokens: Tensor, symbols: Tensor, substates: Tensor | int
) -> Tensor:
    """The scores of some tokens under some substates of some symbols, which broadcast."""
    own, backoff = (
        lexicon.scores[lexicon.runs.view(-1)[places[tokens] + symbols] + substates]
        for places in (words.own, words.backoff)
    )
    scores = torch.logaddexp(own, backoff + lexicon.backoff)
    return scores.masked_fill_(words.unweighted[tokens] != 0, 0)


def upload_level(hierarchy: Hierarchy, level: Level, placement: Placement) -> DeviceLevel:
    entries = level.rules, level.parts, _log(level.probabilities)
    blocks = _blocks(hierarchy, level.substates, *entries, placement)
    return DeviceLevel(blocks, _lexicon(level, placement), int(level.substates.max()))


def unit_blocks(hierarchy: Hierarchy, placement: Placement) -> Blocks:
    """No symbol is split, and every rule weighs 1."""
    count, substates = len(hierarchy.rules), np.ones(len(hierarchy.labels), np.int32)
    parts = np.zeros((len(FACINGS), count), np.int32)
    return _blocks(hierarchy, substates, np.arange(count), parts, np.zeros(count), placement)


def _log(probabilities: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def _blocks(
    hierarchy: Hierarchy,
    substates: Integers,
    rules: Integers,
    parts: Integers,
    weights: Floats,
    placement: Placement,
) -> Blocks:
    """From the entries of a `Level`."""
    symbol_count, most = len(substates), int(substates.max())
    # A word's block passes each substate on unchanged, as does that of no unary rule.
    tags, own = expand_runs(np.zeros_like(substates), substates)
    same, none = np.arange(most), np.zeros_like(own)
    owners = np.concatenate([tags, symbol_count + rules, np.full(most, same_rule(hierarchy))])
    parts = np.concatenate([[own, none, none], parts, [same, same, 0 * same]], 1, dtype=np.int32)
    weights = np.pad(weights, (len(own), most))
    word_shapes = np.pad(substates[:, None], ((0, 0), (0, 2)), constant_values=1)
    shapes = np.concatenate(
        [word_shapes, np.append(substates, 1)[hierarchy.rules], [[most, most, 1]]]
    )

    bounds = offsets_of(shapes.ravel())
    first_rows = bounds[:-1].reshape(shapes.shape)
    order, offsets = group_by((first_rows[owners].T + parts).ravel(), bounds[-1])
    _, ones, others = parts[np.transpose(FACINGS)].reshape(len(FACINGS), -1)
    integers = partial(placement.upload, dtype=torch.int32)
    return Blocks(
        substates=integers(substates),
        first_rows=integers(first_rows),
        offsets=integers(offsets),
        ones=integers(ones[order]),
        others=integers(others[order]),
        weights=placement.scores(np.tile(weights, len(FACINGS))[order]),
    )


def _lexicon(level: Level, placement: Placement) -> WordScores:
    lexicon, substates, most = level.lexicon, level.substates, int(level.substates.max())
    symbols = state_symbols(substates)[level.tag_states]
    within = level.tag_states - state_offsets(substates)[symbols]
    places = lexicon.item_entries - NO_ENTRY, symbols[lexicon.item_tags]
    sizes = np.zeros((1 + len(lexicon.words), len(substates)), np.int32)
    sizes[places] = substates[symbols][lexicon.item_tags]
    starts = most + offsets_of(sizes.ravel())
    runs = np.where(sizes, starts[:-1].reshape(sizes.shape), 0)
    probabilities = np.exp(lexicon.weights) * level.tag_weights[lexicon.item_tags]
    scores = sums_by(runs[places] + within[lexicon.item_tags], probabilities, starts[-1])
    return WordScores(
        placement.upload(runs, torch.int32),
        placement.scores(_log(scores)),
        placement.scores(_log(np.array([lexicon.backoff], np.float64))),
    )


def unsplit_tables(hierarchy: Hierarchy) -> Tables:
    """Level 0, with at most one unary over a span. An item's row is `layer * symbols + symbol`."""
    level, rules, binary = hierarchy.levels[0], hierarchy.rules, hierarchy.is_binary
    weights, none = _log(level.rule_totals(len(rules))), np.zeros(0, int)
    # The search scores the words, so the lexicon only says which symbols are tags.
    lexicon = Lexicon(
        np.flatnonzero(np.diff(level.columns)), (), offsets_of(none), none, np.zeros(0)
    )
    unary, unary_weights, names = rules[~binary, :RIGHT], weights[~binary], hierarchy.labels
    grammar = Grammar(
        names, names, hierarchy.start, rules[binary], weights[binary], unary, unary_weights, lexicon
    )
    no_paths = np.zeros(len(unary) + 1, int), none
    table = UnaryTable(unary[:, PARENT], unary[:, LEFT], unary_weights, 1, *no_paths)
    return layered_tables(grammar, table, np.arange(len(names)), unrolled=False)


def upload_expansions(hierarchy: Hierarchy, placement: Placement) -> Expansions:
    count, binary, phrasal = len(hierarchy.labels), hierarchy.is_binary, hierarchy.phrasal
    symbols, (parents, lefts, rights) = np.arange(count), hierarchy.rules.T
    groups = np.concatenate([count + symbols, parents + count * ~binary, 2 * count + symbols])
    splittable = np.pad(binary & phrasal[lefts] & phrasal[rights], count)
    order, offsets = group_by(2 * groups + splittable, 6 * count)
    integers = partial(placement.upload, dtype=torch.int32)

    def column(for_no_unary: Integers | int, for_rules: Array, for_words: Integers | int) -> Tensor:
        parts = np.full(count, for_no_unary), for_rules, np.full(count, for_words)
        return integers(np.concatenate(parts)[order])

    weights = np.pad(_log(hierarchy.levels[0].rule_totals(len(binary))), count)
    return Expansions(
        offsets=integers(offsets),
        rules=column(same_rule(hierarchy), count + np.arange(len(binary)), symbols),
        lefts=column(symbols, lefts + count * binary, NO_CHILD),
        rights=column(NO_CHILD, np.where(binary, count + rights, NO_CHILD), NO_CHILD),
        left_words=column(0, binary & ~phrasal[lefts], 0),
        weights=placement.scores(weights[order]),
    )
