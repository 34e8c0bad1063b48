"""From tokens, and the tags that a user gives them, to the word scores of each level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcky.grammar.arrays import Floats, Integers, expand_runs, offsets_of, sums_by
from torchcky.grammar.grammar import HELPER
from torchcky.grammar.latent.blocks import state_offsets, state_symbols
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.grammar.latent.projection import Level
from torchcky.grammar.lexicon import Lexicon
from torchcky.search.coarse_to_fine.cpu.words import score_tokens
from torchcky.search.coarse_to_fine.protocol import Words

_ANY_TAG = -1


@dataclass(frozen=True, eq=False)
class Tokens:
    """Sentences end to end."""

    lengths: Integers
    """[sentence]"""
    offsets: Integers
    """[sentence + 1]"""
    entries: Integers
    """[vocabulary, token, 2]: see `Lexicon.encode`."""
    tags: Integers
    """[token]: the number of a given tag's label, or `_ANY_TAG`."""

    def select(self, rows: Integers) -> "Tokens":
        lengths = self.lengths[rows]
        _, places = expand_runs(self.offsets[rows], lengths)
        return Tokens(
            lengths, offsets_of(lengths), self.entries.take(places, axis=1), self.tags[places]
        )


class _LevelLexicon:
    def __init__(self, level: Level, probabilities: Floats) -> None:
        lexicon, columns = level.lexicon, level.columns
        symbols = state_symbols(level.substates)[level.tag_states]
        tag_columns = columns[symbols] + level.tag_states - state_offsets(level.substates)[symbols]
        self._lexicon = lexicon
        self.items = (
            lexicon.offsets.astype(np.int64, copy=False),
            lexicon.item_tags.astype(np.int32, copy=False),
            probabilities,
            float(lexicon.backoff),
        )
        self.tags = tag_columns.astype(np.int32), level.tag_weights
        self.symbols = state_symbols(np.diff(columns))
        """[column]"""

    @cached_property
    def unknown(self) -> Floats:
        """[column]: the sum of the scores of all unknown-word classes."""
        lexicon, (columns, weights) = self._lexicon, self.tags
        words = lexicon.words if lexicon.unknown != "none" else ()
        classes = [entry for entry, word in enumerate(words) if word[:4] in ("UNK", "UNK-")]
        _, items = lexicon.items_of(np.array(classes, np.int64))
        tags = lexicon.item_tags[items]
        scores = np.exp(lexicon.weights[items]) * weights[tags]
        return sums_by(columns[tags], scores, len(self.symbols))


class Scorer:
    """Scores words at each level of a hierarchy."""

    def __init__(self, hierarchy: Hierarchy, scaled: bool) -> None:
        self._scaled = scaled
        self._vocabularies: list[Lexicon] = []
        self._levels: list[tuple[int, _LevelLexicon]] = []
        probabilities: dict[Lexicon, Floats] = {}
        for level in hierarchy.levels:
            if level.lexicon not in probabilities:
                probabilities[level.lexicon] = np.exp(level.lexicon.weights, dtype=np.float64)
            vocabulary = self._vocabulary_of(level.lexicon)
            scores = _LevelLexicon(level, probabilities[level.lexicon])
            self._levels.append((vocabulary, scores))
        labels = hierarchy.labels
        self._tags = {labels[symbol]: symbol for symbol in self._levels[0][1].symbols.tolist()}
        self.tag_labels = frozenset(self._tags) - {HELPER}
        self._label_numbers = np.array([self._tags.get(label, _ANY_TAG) for label in labels])

    def _vocabulary_of(self, lexicon: Lexicon) -> int:
        """Members of a product mostly list the same words, which are then looked up once."""
        for number, known in enumerate(self._vocabularies):
            if (known.unknown, known.words) == (lexicon.unknown, lexicon.words) and (
                bool(known.backoff) == bool(lexicon.backoff)
            ):
                return number
        self._vocabularies.append(lexicon)
        return len(self._vocabularies) - 1

    def encode(
        self, sentences: Sequence[Sequence[str]], tags: Sequence[Sequence[str | None]] | None
    ) -> Tokens:
        """A given tag that the grammar does not have is ignored."""
        lengths = np.fromiter(map(len, sentences), np.int64, len(sentences))
        places = expand_runs(np.zeros_like(lengths), lengths)
        entries = np.stack([lexicon.encode(sentences)[0][places] for lexicon in self._vocabularies])
        given = np.full(entries.shape[1], _ANY_TAG)
        if tags is not None:
            given[:] = [
                self._tags.get(tag, _ANY_TAG) if tag else _ANY_TAG for row in tags for tag in row
            ]
        return Tokens(lengths, offsets_of(lengths), entries, given)

    def score(self, tokens: Tokens, level: int, smoothing: float) -> tuple[Words, Floats]:
        """The words' scores, and the log [sentence] of what they were divided by."""
        vocabulary, lexicon = self._levels[level]
        size, offsets = len(lexicon.symbols), tokens.offsets
        scores, scales = np.empty((offsets[-1], size), np.float32), np.empty(offsets[-1])
        entries = tokens.entries[vocabulary]
        floor = smoothing * lexicon.unknown if smoothing else np.zeros(size)
        score_tokens(entries, lexicon.items, lexicon.tags, floor, np.empty(size), scores, scales)
        if len(tagged := np.flatnonzero(tokens.tags != _ANY_TAG)):
            allowed = self._label_numbers[lexicon.symbols] == tokens.tags[tagged, None]
            scores[tagged] *= allowed
            # A given tag holds even where the lexicon would not allow it.
            unseen = ~scores[tagged].any(axis=1)
            scores[tagged[unseen]], scales[tagged[unseen]] = allowed[unseen], 0
        if not self._scaled:
            scores, scales = (scores * np.exp(scales)[:, None]).astype(np.float32), 0 * scales
        return Words(offsets, scores), np.add.reduceat(scales, offsets[:-1])
