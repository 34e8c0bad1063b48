"""The spaCy component. spaCy imports this for every pipeline, so the parser loads only on use."""

import os
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from spacy.language import Language
from spacy.tokens import Doc, Span, Token
from spacy.util import minibatch
from thinc.api import get_current_ops

from torchcky.stand_ins import extensions
from torchcky.stand_ins.conventions import own_name, without_root
from torchcky.trees.extents import extents
from torchcky.trees.tree import Tree, is_tag

if TYPE_CHECKING:
    from torchcky.formats.kinds import Model
    from torchcky.parser import Parser
    from torchcky.search.results import Parse

_MODEL_FILE = "model.safetensors"
_ASSIGNS = ["doc.spans", "token.tag"]


class Component:
    """Parses spaCy's sentences, with spaCy's tokens."""

    def __init__(self, model: str | None, disable_tagger: bool, options: dict[str, Any]) -> None:
        # Not loaded yet: a saved pipeline holds a copy of a file that may since have gone.
        self._name, self._disable_tagger, self._options = own_name(model), disable_tagger, options
        self._saved, self._home_process = b"", os.getpid()
        extensions.install()

    @cached_property
    def _model(self) -> "Model":
        from torchcky.formats.kinds import model_from_bytes
        from torchcky.formats.loading import load_model

        return model_from_bytes(self._saved) if self._saved else load_model(self._name)

    @cached_property
    def _parser(self) -> "Parser":
        from torchcky.parser import Parser

        device = "auto" if get_current_ops().device_type == "gpu" else "cpu"
        return Parser(self._model, **{"device": device} | self._options)

    def __call__(self, doc: Doc) -> Doc:
        return next(self.pipe([doc]))

    def pipe(self, docs: Iterable[Doc], batch_size: int = 256) -> Iterator[Doc]:
        """The sentences of `batch_size` documents are parsed together."""
        for batch in minibatch(docs, batch_size):
            sentences = list(map(_sentences, batch))
            parses = self._parse(
                [[token.text for token in words] for own in sentences for words in own]
            )
            for doc, own in zip(batch, sentences, strict=True):
                phrases = []
                for words, parse in zip(own, parses, strict=False):
                    assert parse.tree is not None
                    phrases += _phrases(parse.tree, words)
                    self._set_tags(parse.tree, words)
                extensions.keep_phrases(doc, phrases)
                yield doc

    def _parse(self, sentences: list[list[str]]) -> Iterator["Parse"]:
        if os.getpid() == self._home_process:
            return self._parser.parse(sentences)
        from torchcky.neural.threads import using_threads

        # The processes of `n_process` share the cores, and torch's threads hang after a fork.
        with using_threads(1):
            return iter(list(self._parser.parse(sentences, threads=1)))

    def _set_tags(self, tree: Tree, words: list[Token]) -> None:
        for token, (_, tag) in zip(words, tree.tagged(), strict=True):
            if not (self._disable_tagger and token.tag):
                token.tag_ = tag

    def to_bytes(self, *, exclude: Iterable[str] = ()) -> bytes:
        """The model, unless it is one that every install has."""
        from torchcky.formats.kinds import model_to_bytes
        from torchcky.formats.loading import model_files, shipped_model

        if self._saved or Path(model_files(self._name)[0]).parent == shipped_model().parent:
            return self._saved
        return model_to_bytes(self._model)

    def from_bytes(self, data: bytes, *, exclude: Iterable[str] = ()) -> Self:
        for loaded in ("_model", "_parser"):
            vars(self).pop(loaded, None)
        self._saved = data
        return self

    def to_disk(self, path: str | Path, *, exclude: Iterable[str] = ()) -> None:
        Path(path).mkdir(parents=True, exist_ok=True)
        if data := self.to_bytes():
            Path(path, _MODEL_FILE).write_bytes(data)
        else:
            Path(path, _MODEL_FILE).unlink(missing_ok=True)

    def from_disk(self, path: str | Path, *, exclude: Iterable[str] = ()) -> Self:
        file = Path(path, _MODEL_FILE)
        return self.from_bytes(file.read_bytes() if file.exists() else b"")

    def __getstate__(self) -> dict[str, Any]:
        """Another process loads the model for itself."""
        return {key: value for key, value in vars(self).items() if key not in ("_model", "_parser")}


def _sentences(doc: Doc) -> list[list[Token]]:
    """Without white space, and without those that hold nothing else."""
    if not doc.has_annotation("SENT_START"):
        raise ValueError(
            "torchcky needs sentences: put a parser, a senter or "
            "nlp.add_pipe('sentencizer') before it in the pipeline"
        )
    sentences = ([token for token in sentence if not token.is_space] for sentence in doc.sents)
    return list(filter(None, sentences))


def _phrases(tree: Tree, words: list[Token]) -> list[Span]:
    return [
        Span(words[0].doc, words[start].i, words[end - 1].i + 1, node.label)
        for node, start, end in extents(without_root(tree))
        if start < end and not is_tag(node)
    ]


@Language.factory(
    "torchcky",
    default_config={"model": None, "disable_tagger": False, "options": {}},
    assigns=_ASSIGNS,
)
def make_component(
    nlp: Language, name: str, model: str | None, disable_tagger: bool, options: dict[str, Any]
) -> Component:
    return Component(model, disable_tagger, options)


class BeneparComponent(Component):
    """The component with benepar's arguments. Batches are sized by the memory that they need."""

    def __init__(
        self, name: str | None, subbatch_max_tokens: int = 500, disable_tagger: bool = False
    ) -> None:
        super().__init__(name, disable_tagger, {})


def _make_as_benepar(
    nlp: Language, name: str, model: str | None, disable_tagger: bool, subbatch_max_tokens: int
) -> Component:
    return BeneparComponent(model, subbatch_max_tokens, disable_tagger)


def register_as_benepar() -> None:
    """Makes `add_pipe("benepar")` work, unless benepar itself was imported first."""
    if not Language.has_factory("benepar"):
        defaults = {"model": None, "disable_tagger": False, "subbatch_max_tokens": 500}
        Language.factory(
            "benepar", default_config=defaults, assigns=_ASSIGNS, func=_make_as_benepar
        )
        extensions.install()
