"""A grammar as a torch module."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import fields, replace
from functools import cached_property
from itertools import islice, repeat
from math import inf
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcky.backends.choice import resolve
from torchcky.backends.protocol import Batch, Resources
from torchcky.distributions import arguments
from torchcky.distributions.base import TreeDistribution
from torchcky.distributions.charts import close_padding, words_within
from torchcky.distributions.gradients import eager
from torchcky.distributions.grammar.derived import Derived, unrounded
from torchcky.distributions.grammar.distribution import GrammarDistribution
from torchcky.distributions.grammar.recurrence import Machinery, SparseRecurrence
from torchcky.distributions.grammar.rules import SparseRules, indices
from torchcky.distributions.grammar.weights import Trainable
from torchcky.formats.loading import load_model
from torchcky.formats.nltk_objects import from_nltk
from torchcky.formats.saving import save_model
from torchcky.grammar.arrays import Integers
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.search.engine import Engine
from torchcky.search.request import Request
from torchcky.search.results import Parse
from torchcky.search.settings import Settings

Sentence = str | Sequence[str]
"""Tokens, or a string to split at white space."""
Tags = Sequence[str | None]

_PARAMETERS = ("binary_weights", "unary_weights", "lexicon_weights")
_LARGEST_WINDOW = 8192
_WINDOW_GROWTH = 4
_KEPT_ENGINES = 4

_log = logging.getLogger("torchcky")


class Parser(nn.Module):
    """A weighted grammar. `parse` finds trees, and a call gives a distribution over them.

    The parameters are natural logs, frozen until `requires_grad_()`. For a product of latent
    grammars they, and the distribution, are those of the first member; `parse` uses all members.
    """

    binary_weights: nn.Parameter
    """[rule]"""
    unary_weights: nn.Parameter
    """[rule]"""
    lexicon_weights: nn.Parameter
    """[item]: one for each tag of each word and unknown-word class."""

    def __init__(self, model: Grammar | LatentGrammar, **options: Any) -> None:
        """Use `load` or `from_nltk`."""
        super().__init__()
        if not isinstance(model, Grammar | LatentGrammar):
            raise TypeError("use Parser.load(path) or Parser.from_nltk(grammar) to make a parser")
        device = _device_name(options.pop("device", "cpu"))
        self._settings = _with_options(Settings(), options)
        if self._settings.start is not None:
            model = model.with_start(self._settings.start)
        self._trainable = Trainable(model)
        self._derived: Derived | None = None
        self._warned: set[str] = set()
        device, _ = resolve(device, self._settings.backend)
        for name, weights in zip(_PARAMETERS, self._trainable.weights, strict=True):
            tensor = torch.tensor(weights, dtype=torch.get_default_dtype(), device=device)
            self.register_parameter(name, nn.Parameter(tensor, requires_grad=False))

    @classmethod
    def load(
        cls, path: str | PathLike[str] | None = None, *, encoding: str | None = None, **options: Any
    ) -> Self:
        """A checkpoint, an NLTK or BUBS grammar, or a Berkeley dump; by default the English model.

        `options` become the defaults of `parse`.
        """
        return cls(load_model(path, encoding), **options)

    @classmethod
    def from_nltk(cls, grammar: Any, **options: Any) -> Self:
        """From an `nltk.CFG` or an `nltk.PCFG`."""
        return cls(from_nltk(grammar), **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Writes the grammar with its present weights: a checkpoint, or text by the suffix."""
        save_model(self._current().model, path)

    @property
    def labels(self) -> tuple[str, ...]:
        """[label]: what trees can show; the last axis of `span_scores` and of `marginals`."""
        return self._rules.labels

    @property
    def symbols(self) -> tuple[str, ...]:
        """[symbol]: the grammar's own names, with helpers, annotations and substates."""
        return self._rules.grammar.symbols

    @property
    def tags(self) -> tuple[str, ...]:
        """[tag]: the labels that stand directly over words; the last axis of `tag_scores`."""
        return self._rules.tags

    def parse(
        self, sentences: Iterable[Sentence], tags: Iterable[Tags] | None = None, **options: Any
    ) -> Iterator[Parse]:
        """A result for each sentence, in order, and lazily: `sentences` may be endless.

        `tags` gives a tag or None for each token. `options` are those of the `parse` command:
        search, decode, inside, count, kbest, start, max_length, max_memory, device, backend,
        threads, beam_width, beam_margin, bound and step.
        """
        _refuse_string(sentences)
        if isinstance(sentences, Sized) and isinstance(tags, Sized) and len(tags) != len(sentences):
            raise ValueError(
                f"tags must be [sentence={len(sentences)}, position], not {len(tags)} lists"
            )
        settings = _with_options(self._settings, options)
        self._engine(settings)
        return self._parse_windows(sentences, tags, settings)

    @eager
    def forward(
        self,
        sentences: Iterable[Sentence],
        span_scores: Tensor | None = None,
        mask: Tensor | None = None,
        tag_scores: Tensor | None = None,
    ) -> TreeDistribution:
        """The distribution over the trees of each sentence, under the present weights.

        Args:
            sentences: token lists or strings.
            span_scores: [sentence, first, last, label] or [sentence, first, last], added to each
                node that a tree shows.
            mask: [sentence, first, last], with or without a last axis of labels or of symbols;
                False where no node may be.
            tag_scores: [sentence, position, tag], in place of the lexicon's log scores.
        """
        words, entries, host_lengths = self._encode(sentences)
        derived, rules = self._current(), self._rules
        binary, unary, lexicon = derived.follow(self._weights())
        lengths = indices(host_lengths, binary)
        sizes = arguments.span_sizes(*entries.shape[:2]) | {"label": len(rules.labels)}
        if span_scores is not None:
            span_scores = arguments.read_span_scores(span_scores, lengths, sizes)
        if tag_scores is not None:
            tag_scores = self._read_tag_scores(tag_scores, lengths, sizes["last"])
        dtype = arguments.working_type(self.binary_weights, span_scores, tag_scores)
        if tag_scores is None:
            tag_scores = rules.look_up(entries, lexicon)
        if mask is not None:
            sizes["symbol"] = rules.symbol_count
            mask = arguments.read_mask(mask, lengths, sizes, ["label", "symbol"])
            if 1 < mask.shape[-1] < rules.symbol_count:
                scores = binary.new_zeros((), dtype=dtype) if span_scores is None else span_scores
                span_scores, mask = torch.where(mask, scores, -inf), None
        if span_scores is not None:
            span_scores = close_padding(span_scores.to(dtype), lengths)
            span_scores = span_scores.expand(-1, -1, -1, len(rules.labels))
        unary = nn.functional.pad(unary, (0, len(rules.grammar.unary) - len(unary)))
        return GrammarDistribution(
            SparseRecurrence(self._machinery(derived), entries, host_lengths, mask),
            (span_scores, tag_scores.to(dtype), binary[None], unary[None]),
            words,
        )

    @eager
    def threshold_mask(
        self, sentences: Iterable[Sentence], threshold: float | Sequence[float] | Tensor
    ) -> Tensor:
        """[sentence, first, last, symbol]: the items that survive a log-probability threshold.

        An item survives if its best inside score plus an optimistic outside bound reaches the
        threshold, which is one number or [sentence]. Every tree that scores as much survives whole.
        """
        from torchcky.search.bounded.iterative import threshold_mask

        _, entries, lengths = self._encode(sentences)
        if isinstance(threshold, Tensor):
            # It leaves its device before it widens, as mps has no float64.
            threshold = threshold.detach().cpu()
        floors = torch.as_tensor(threshold, dtype=torch.float64, device="cpu")
        arguments.check_shape("threshold", floors, ["sentence", ""], {"sentence": len(lengths)})
        if floors.isnan().any():
            raise ValueError("threshold [sentence] holds nan")
        machinery = self._machinery(self._current())
        floors = floors.expand(len(lengths)).clone()
        batch = Batch(entries, lengths)
        kept = threshold_mask(machinery.grammar, batch, floors.numpy(), machinery.resources)
        return torch.as_tensor(kept, device=self.binary_weights.device)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}=[{len(tensor)}]" for name, tensor in self._weights().items())

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_derived": None}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """On the way to a wider float, weights that have not changed get their digits back."""
        before = [parameter.dtype for parameter in self._weights().values()]
        super()._apply(fn, recurse)
        loaded = self._trainable.weights
        for parameter, dtype, weights in zip(self._weights().values(), before, loaded, strict=True):
            if parameter.dtype != dtype and not parameter.is_meta:
                parameter.data.copy_(unrounded(parameter, weights, dtype))
        return self

    @cached_property
    def _rules(self) -> SparseRules:
        return SparseRules(self._trainable.grammar)

    def _weights(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in _PARAMETERS}

    def _current(self) -> Derived:
        if self._derived is None or not self._derived.holds_for(self._weights()):
            self._derived = Derived(self._trainable, self._weights())
        return self._derived

    def _machinery(self, derived: Derived) -> Machinery:
        settings, threads = self._settings, self._settings.threads or torch.get_num_threads()
        device = _device_name(self.binary_weights.device)
        resources = Resources(device, threads, settings.memory_on(device))
        if derived.machinery is None or derived.machinery.resources != resources:
            derived.machinery = Machinery(derived.grammar, self._rules, settings.backend, resources)
        return derived.machinery

    @eager
    def _engine(self, settings: Settings) -> Engine:
        if settings.device == "auto":
            settings = replace(settings, device=_device_name(self.binary_weights.device))
        derived = self._current()
        if settings not in derived.engines:
            if len(derived.engines) >= _KEPT_ENGINES:
                derived.engines.clear()
            engine = derived.engines[settings] = Engine(derived.model, settings)
            for warning in engine.warnings:
                if warning not in self._warned:
                    _log.warning("%s", warning)
            self._warned.update(engine.warnings)
        return derived.engines[settings]

    def _parse_windows(
        self, sentences: Iterable[Sentence], tags: Iterable[Tags] | None, settings: Settings
    ) -> Iterator[Parse]:
        """The first answers from a stream come at once, and later ones at full speed."""
        size = _LARGEST_WINDOW if isinstance(sentences, Sized) else 1
        tokens = map(_tokens, sentences)
        requests = map(Request, tokens) if tags is None else _with_tags(tokens, tags)
        while window := list(islice(requests, size)):
            yield from self._engine(settings).parse(window)
            size = min(size * _WINDOW_GROWTH, _LARGEST_WINDOW)

    def _encode(self, sentences: Iterable[Sentence]) -> tuple[list[list[str]], Integers, Integers]:
        _refuse_string(sentences)
        words = [_tokens(sentence) for sentence in sentences]
        longest = self._settings.max_length
        if not words or not all(1 <= len(tokens) <= longest for tokens in words):
            raise ValueError(
                f"sentences [sentence, position] must be one or more, each of 1 to {longest} words"
                f" (max_length), not of the lengths {[len(tokens) for tokens in words]}"
            )
        return words, *self._trainable.grammar.lexicon.encode(words)

    def _read_tag_scores(self, scores: Tensor, lengths: Tensor, size: int) -> Tensor:
        """[sentence, position, tag of the lexicon]: a tag's score goes to each of its symbols."""
        form, within = "sentence position tag", words_within(lengths, size)
        sizes = {"sentence": len(lengths), "position": size, "tag": len(self.tags)}
        arguments.check_shape("tag_scores", scores, [form], sizes)
        arguments.check_device(lengths.device, tag_scores=scores)
        arguments.check_scores("tag_scores", scores, form, lambda: within)
        scores = scores.masked_fill(~within[..., None], -inf)
        return scores[..., indices(self._rules.tag_names, scores)]


def _with_options(settings: Settings, options: dict[str, Any]) -> Settings:
    known = [item.name for item in fields(Settings)]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"unknown option {unknown[0]!r}: use {', '.join(known)}")
    if "device" in options:
        options = options | {"device": _device_name(options["device"])}
    return replace(settings, **options)


def _device_name(device: str | torch.device) -> str:
    """Tensors say that they are on "mps:0", and only CUDA devices go by number here."""
    return {"cpu:0": "cpu", "mps:0": "mps"}.get(str(device), str(device))


def _refuse_string(sentences: Iterable[Sentence]) -> None:
    if isinstance(sentences, str | bytes):
        raise TypeError("sentences must be an iterable of sentences: put a single one in a list")


def _tokens(sentence: Sentence) -> list[str]:
    tokens = sentence.split() if isinstance(sentence, str) else list(sentence)
    if not all(map(isinstance, tokens, repeat(str))):
        raise TypeError(f"a sentence must be a string or a list of strings, not {sentence!r:.80}")
    return tokens


def _with_tags(sentences: Iterator[list[str]], tags: Iterable[Tags]) -> Iterator[Request]:
    given = iter(tags)
    for row, tokens in enumerate(sentences):
        own = next(given, None)
        if own is None or isinstance(own, str) or len(own) != len(tokens):
            raise ValueError(f"tags[{row}] must be [position={len(tokens)}], each a tag or None")
        yield Request(tokens, own)
