"""Reading and comparing lines as EVALB does. A line need not hold a well-formed tree."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import zip_longest

from torchcky.errors import InputError
from torchcky.files.reading import Source, name_of, read_lines
from torchcky.trees.scoring.brackets import Bracket, Score, count_crossing
from torchcky.trees.scoring.evalb.parameters import Parameters
from torchcky.trees.syntax import MAX_DEPTH

_PIECE = re.compile(r"([^\s)]*)(?:\s+([^\s)]*)\))?([\s)]*)(.*)", re.ASCII | re.DOTALL)
_QUOTE_WORDS = ("'", '"', "/")
_NEVER_CLOSED = -1
_MOST_REPEATS = 100


class TooManyErrors(Exception):
    """EVALB stops here, with status 1 and no summary."""


@dataclass
class _Quote:
    """A word that may be a closing quote in one tree and a possessive in the other."""

    position: int
    tag: str
    word: str
    brackets_before: int
    enclosing: list[list]


@dataclass
class _Sentence:
    """What is left of a line once the words with deleted tags are gone."""

    length: int = 0
    words: list[str] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)
    brackets: list[list] = field(default_factory=list)
    """[start, end, label], in order of opening."""
    quotes: list[_Quote] = field(default_factory=list)

    def restore(self, index: int) -> None:
        """Puts back the deleted word `quotes[index]`."""
        quote = self.quotes[index]
        self.words.insert(quote.position, quote.word)
        self.tags.insert(quote.position, quote.tag)
        for bracket in self.brackets[quote.brackets_before :]:
            bracket[0] += 1
            bracket[1] += 1
        for bracket in quote.enclosing:
            bracket[1] += 1
        for later in self.quotes[index:]:
            later.position += 1


@lru_cache(maxsize=1 << 16)
def _read_piece(text: str) -> tuple[str, str | None, int, bool]:
    """What follows an opening bracket: a label, its word if any, closings, and whether more."""
    label, word, closings, rest = _PIECE.match(text).groups()  # type: ignore[union-attr]
    return label, word, closings.count(")"), bool(rest)


@lru_cache(maxsize=4096)
def _cut(label: str) -> str:
    return label.partition("-")[0].partition("=")[0]


def read_tree_lines(path: Source, encoding: str | None) -> list[str]:
    lines = list(read_lines(path, encoding))
    for number, line in enumerate(lines, 1):
        if line.count("(") > MAX_DEPTH:
            cause = f"the line is over the limit of {MAX_DEPTH:,} brackets"
            raise InputError(cause, name_of(path), number)
    return lines


class Comparison:
    """One run over two files. `report` is given each error in EVALB's own words."""

    def __init__(self, parameters: Parameters, report: Callable[[str], None]) -> None:
        self._parameters = parameters
        self._report = report
        self._deleted_phrases = parameters.deleted | {
            label for label, other in parameters.equal_labels if other in parameters.deleted
        }
        self._line = self._errors = 0
        self._status = "ok"

    def scores(self, gold: Iterable[str], predicted: Iterable[str]) -> Iterator[Score]:
        """A score for each pair of lines, with the status "ok", "error" or "skip"."""
        pairs = zip_longest(gold, predicted)
        for gold_line, predicted_line in pairs:
            self._line, self._status = self._line + 1, "ok"
            if gold_line is not None and predicted_line is not None:
                yield self._compare(self._read(gold_line), self._read(predicted_line))
            elif (gold_line or predicted_line or "").strip():
                longer = "test" if gold_line is None else "gold"
                self._error(f"Number of lines unmatch (too many lines in {longer} file)")
                return

    def _error(self, message: str) -> None:
        self._status = "error"
        self._report(f"{self._line} : {message}")
        self._errors += 1
        if self._errors > self._parameters.max_errors + 1:
            raise TooManyErrors

    def _read(self, line: str) -> _Sentence:
        parameters, sentence = self._parameters, _Sentence()
        words, brackets = sentence.words, sentence.brackets
        stack: list[list] = []
        before, *pieces = line.split("(")
        if before.strip():
            self._stop_at_stray_word(after_label=False)
        for label, word, closings, has_stray_word in map(_read_piece, pieces):
            if word is None:
                stack.append(bracket := [len(words), _NEVER_CLOSED, label])
                brackets.append(bracket)
            else:
                sentence.length += label not in parameters.deleted_for_length
                if label in parameters.quotes and word in _QUOTE_WORDS:
                    sentence.quotes.append(_Quote(len(words), label, word, len(brackets), stack[:]))
                if label not in parameters.deleted:
                    words.append(word)
                    sentence.tags.append(label)
            while closings and stack:
                stack.pop()[1] = len(words)
                closings -= 1
            if closings:
                self._error("Bracketing unbalance (too many close bracket)")
            if has_stray_word:
                self._stop_at_stray_word(after_label=word is None)
        if stack:
            self._error("Bracketing is unbalanced (too many open bracket)")
        return sentence

    def _stop_at_stray_word(self, after_label: bool) -> None:
        """EVALB never gets past such a word: it repeats the error until it has too many."""
        if after_label:
            self._error("More than two elements in a bracket")
        for _ in range(_MOST_REPEATS):
            self._error("Reading sentence")
        raise TooManyErrors

    def _compare(self, gold: _Sentence, predicted: _Sentence) -> Score:
        if not predicted.words:
            return Score("skip", gold.length)
        if not self._have_same_words(gold, predicted):
            return Score("error", gold.length)
        gold_brackets, brackets = self._scored_brackets(gold), self._scored_brackets(predicted)
        equal = self._parameters.equal_labels
        tags = zip(gold.tags, predicted.tags, strict=True)
        return Score(
            self._status,
            gold.length,
            matched=self._count_matches(gold_brackets, brackets),
            gold=len(gold_brackets),
            predicted=len(brackets),
            crossing=count_crossing(gold_brackets, brackets, len(gold.words)),
            words=len(gold.words),
            correct_tags=sum([tag == other or (tag, other) in equal for tag, other in tags]),
        )

    def _have_same_words(self, gold: _Sentence, predicted: _Sentence) -> bool:
        if gold.words == predicted.words:
            return True
        if len(gold.words) != len(predicted.words):
            self._restore_quotes(gold, predicted)
        if len(gold.words) != len(predicted.words):
            self._error(f"Length unmatch ({len(gold.words)}|{len(predicted.words)})")
            return False
        for pair in zip(gold.words, predicted.words, strict=True):
            if pair[0] != pair[1] and pair not in self._parameters.equal_words:
                self._error(f"Words unmatch ({pair[0]}|{pair[1]})")
                return False
        return True

    def _restore_quotes(self, gold: _Sentence, predicted: _Sentence) -> None:
        """Where only one of two facing quotes was deleted, it is put back."""
        deleted = self._parameters.deleted
        for index, quote in enumerate(predicted.quotes):
            position = quote.position
            for gold_index, gold_quote in enumerate(gold.quotes):
                if gold_quote.position != position:
                    continue
                if gold_quote.tag in deleted and quote.tag not in deleted:
                    gold.restore(gold_index)
                elif quote.tag in deleted and gold_quote.tag not in deleted:
                    predicted.restore(index)

    def _scored_brackets(self, sentence: _Sentence) -> list[Bracket]:
        return [
            (start, end, cut)
            for start, end, label in sentence.brackets
            if start != end and (cut := _cut(label)) not in self._deleted_phrases
        ]

    def _count_matches(self, gold: list[Bracket], predicted: list[Bracket]) -> int:
        """Each gold bracket in turn takes the first unused one that fits it."""
        if gold == predicted:
            return len(gold)
        labelled, equal = self._parameters.labelled, self._parameters.equal_labels
        unused = defaultdict(list)
        for start, end, label in predicted:
            unused[start, end].append(label)
        matched = 0
        for start, end, label in gold:
            for other in unused.get((start, end), ()):
                if label == other or not labelled or (label, other) in equal:
                    unused[start, end].remove(other)
                    matched += 1
                    break
        return matched
