"""A stand-in for benepar: write `from torchcky import benepar` for `import benepar`."""

from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, fields
from importlib.util import find_spec
from itertools import tee
from os import PathLike, fspath
from typing import Any

import nltk

from torchcky import parser
from torchcky.search.results import Parse
from torchcky.stand_ins.conventions import NonConstituentException, escape_brackets, own_name
from torchcky.text.sentences import sentences_in
from torchcky.text.tokens import tokenize
from torchcky.trees.normalise import ROOT_LABELS

__all__ = ["InputSentence", "NonConstituentException", "Parser", "download"]

_TOP = "TOP"

if find_spec("spacy"):
    from torchcky.stand_ins.component import BeneparComponent, register_as_benepar

    __all__ += ["BeneparComponent"]
    register_as_benepar()


@dataclass
class InputSentence:
    """One sentence. It needs `words` or `escaped_words`."""

    words: Sequence[str] | None = None
    space_after: Sequence[bool] | None = None
    """Accepted, but no model here reads spaces."""
    tags: Sequence[str] | None = None
    """Shown in the tree in place of the parser's own. They do not steer it."""
    escaped_words: Sequence[str] | None = None
    """The tree's leaves. By default they are the words, with brackets spelled as `-LRB-`."""


Sentence = InputSentence | Sequence[str] | str


def download(name: str, *arguments: Any, **options: Any) -> bool:
    """Does nothing, as the models come with the package."""
    return True


class Parser:
    """Gives `nltk.Tree`s under `TOP`, and uses a GPU if there is one."""

    def __init__(
        self, name: str | PathLike[str], batch_size: int = 64, language_code: str | None = None
    ) -> None:
        """`name` is one of benepar's English models, or anything that `Parser.load` takes.

        The other arguments change nothing: batches are sized by the memory that they need.
        """
        self._parser = parser.Parser.load(own_name(fspath(name)), device="auto")
        self.batch_size = batch_size

    def parse(self, sentence: Sentence) -> nltk.Tree:
        """A string is one sentence of raw text."""
        return next(self.parse_sents([sentence]))

    def parse_sents(self, sents: Iterable[Sentence] | str) -> Iterator[nltk.Tree]:
        """In order, and lazily. A single string is running text."""
        if isinstance(sents, str):
            sents = [sentence.text for sentence in sentences_in(sents)]
        ahead, behind = tee(map(_checked, sents))
        words = map(_words, ahead)
        parses = self._parser.parse(list(words) if isinstance(sents, Sized) else words)
        return map(_nltk_tree, parses, behind)


def _checked(sentence: Sentence) -> InputSentence:
    if isinstance(sentence, str):
        return InputSentence(tokenize(sentence).tokens)
    if isinstance(sentence, list | tuple):
        return InputSentence(sentence)
    if not isinstance(sentence, InputSentence):
        raise ValueError(f"a sentence is an InputSentence, a list or a str, not {sentence!r:.80}")
    if sentence.words is None and sentence.escaped_words is None:
        raise ValueError("an InputSentence needs words or escaped_words")
    given = {field.name: getattr(sentence, field.name) for field in fields(InputSentence)}
    lengths = {name: len(items) for name, items in given.items() if items is not None}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the fields of an InputSentence differ in length: {lengths}")
    return sentence


def _words(sentence: InputSentence) -> Sequence[str]:
    """Lexicons find brackets and quotes under either spelling, so only slashes need undoing."""
    if sentence.words is not None:
        return list(sentence.words)
    return [word.replace("\\/", "/").replace("\\*", "*") for word in sentence.escaped_words or ()]


def _nltk_tree(parse: Parse, sentence: InputSentence) -> nltk.Tree:
    if parse.tree is None:
        return nltk.Tree(_TOP, [])
    tree = parse.tree.to_nltk()
    if tree.label() in ROOT_LABELS and isinstance(tree[0], nltk.Tree):
        tree.set_label(_TOP)
    else:
        tree = nltk.Tree(_TOP, [tree])
    leaves = sentence.escaped_words or list(map(escape_brackets, parse.tokens))
    for position, path in enumerate(tree.treepositions("leaves")):
        tree[path] = leaves[position]
        if sentence.tags is not None and len(above := tree[path[:-1]]) == 1:
            above.set_label(sentence.tags[position])
    return tree
