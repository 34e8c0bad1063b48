"""Everything that can be asked of a neural model about sentences."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchcky.backends.protocol import Resources
from torchcky.neural.encoder import encoder_of
from torchcky.neural.head import Head, HeadScores, span_ends
from torchcky.neural.model import NO_PHRASE, NeuralModel, needs_grammar
from torchcky.neural.threads import using_threads
from torchcky.search.confidence import chart_marginal, with_confidence
from torchcky.search.given_tags import TagSet
from torchcky.search.rendering import Labelling
from torchcky.search.request import Request
from torchcky.search.results import Answer
from torchcky.search.settings import Settings
from torchcky.search.spans.chart import Choices, SpanChart, SpanLabelling, fill_chart
from torchcky.search.spans.marginals import label_marginals

_NEURAL_OPTIONS = {"kbest", "confidence", "max_length", "max_memory", "encoder"}
_NEURAL_OPTIONS |= {"device", "backend", "threads"}
_HARMLESS = {("decode", "viterbi"), ("search", "exhaustive")}
"""They ask for what is done anyway."""
_ENCODED_WORDS = 8192
_CPU_SPANS, _GPU_SPANS = 1 << 12, 1 << 18
"""In one batch of the head."""
_BYTES_PER_FEATURE = 16
"""A span's vector and its scores are each held in four float32 copies at the most."""


def refuse_grammar_options(settings: Settings) -> None:
    for name, value in vars(settings).items():
        is_given = value != getattr(Settings, name) and (name, value) not in _HARMLESS
        if is_given and name not in _NEURAL_OPTIONS:
            raise needs_grammar("--" + name.replace("_", "-"))


def decode(
    scores: HeadScores, lengths: Sequence[int], labelling: SpanLabelling, k: int = 1
) -> Iterator[Answer]:
    """The `k` best trees of each sentence, each with the log of its probability.

    They cannot use more than the `k` best choices of any span or word, so only those leave a GPU.
    """
    size, phrases = scores.tags.shape[1], scores.chains[..., NO_PHRASE + 1 :]
    firsts, lasts = span_ends(size).numpy()

    def to_charts(spans: Tensor) -> NDArray[Any]:
        """[sentence, first, last, choice], with zeros for the empty chain."""
        values = pad(spans, (1, 0)).cpu().numpy()
        charts = np.zeros((len(values), size, size, values.shape[-1]), values.dtype)
        charts[:, firsts, lasts] = values
        return charts

    best = phrases.topk(min(k, phrases.shape[-1]))
    chain_scores, chain_numbers = to_charts(best.values), to_charts(best.indices + 1)
    sums = to_charts(phrases.logsumexp(-1, keepdim=True))
    best = scores.tags.topk(min(k, scores.tags.shape[-1]))
    tag_scores, tag_numbers = best.values.cpu().double().numpy(), best.indices.cpu().numpy()
    for row, length in enumerate(lengths):
        spans, words = (row, slice(length), slice(length)), (row, slice(length))
        chains = Choices(chain_scores[spans].astype(np.float64), chain_numbers[spans])
        chart = SpanChart(
            chains, Choices(tag_scores[words], tag_numbers[words]), labelling, "viterbi"
        )
        _, rests = fill_chart(sums[spans].astype(np.float64), True)
        trees = [tree._replace(score=tree.score - float(rests[0, -1])) for tree in chart.best(k)]
        yield Answer(trees[0], "ok", ranked=trees)


class SpanSolver:
    """The encoder and the head run on the device, and the chart is filled on the host."""

    def __init__(self, model: NeuralModel, settings: Settings, resources: Resources) -> None:
        refuse_grammar_options(settings)
        self._model, self._settings, self._resources = model, settings, resources
        self._head = Head.of(model).to(resources.device)
        with using_threads(resources.threads):
            self._encoder = encoder_of(model, resources.device, settings.encoder)
        self._tag_set = TagSet(model.tags)
        self._labelling = SpanLabelling(model)
        self.labelling: Labelling = self._labelling
        self.tag_labels = self._tag_set.labels
        span_bytes = _BYTES_PER_FEATURE * (model.sizes.span + len(model.chains))
        spans = resources.max_memory // span_bytes
        self.longest = max(math.isqrt(2 * spans) - 1, 1)
        self._spans_at_once = min(spans, _CPU_SPANS if resources.device == "cpu" else _GPU_SPANS)

    def solve(self, requests: Sequence[Request], extras: bool) -> list[Answer]:
        kbest, answers = self._settings.kbest if extras else None, list[Answer]()
        with using_threads(self._resources.threads), torch.no_grad():
            for batch, vectors in self._encoded(requests):
                lengths = [len(request.tokens) for request in batch]
                scores = self._head(vectors, torch.tensor(lengths).to(vectors.device))
                if any(request.tags for request in batch):
                    scores.tags.masked_fill_(self._closed_tags(batch).to(vectors.device), -math.inf)
                found = decode(scores, lengths, self._labelling, kbest or 1)
                if extras and self._settings.confidence:
                    found = self._with_confidence(found, batch, scores)
                answers += found
        return answers if kbest else [answer._replace(ranked=None) for answer in answers]

    def _encoded(self, requests: Sequence[Request]) -> Iterator[tuple[Sequence[Request], Tensor]]:
        """Runs of the requests, which come longest first, with [sentence, position, width]."""
        while requests:
            count = max(_ENCODED_WORDS // len(requests[0].tokens), 1)
            part, requests = requests[:count], requests[count:]
            sentences = [self._encoder.in_usual_case(request.tokens) for request in part]
            vectors, done = self._encoder.encode(sentences), 0
            while done < len(part):
                spans = math.comb(len(vectors[done]) + 1, 2)
                run = slice(done, done := done + max(self._spans_at_once // spans, 1))
                yield part[run], pad_sequence(vectors[run], batch_first=True)

    def _with_confidence(
        self, answers: Iterator[Answer], requests: Sequence[Request], scores: HeadScores
    ) -> Iterator[Answer]:
        chains, tags = scores.chains.cpu().numpy(), scores.tags.softmax(-1).cpu().numpy()
        _, lasts = span_ends(tags.shape[1]).numpy()
        labels = {label: number for number, label in enumerate(self._model.labels)}
        for row, (answer, request) in enumerate(zip(answers, requests, strict=True)):
            size = len(request.tokens)
            chart = label_marginals(self._model, chains[row, lasts < size], tags[row, :size])
            marginal = chart_marginal(chart, labels)
            yield with_confidence(answer, request.tokens, self.labelling, marginal)

    def _closed_tags(self, requests: Sequence[Request]) -> Tensor:
        """[sentence, position, tag]: True for the rivals of a given tag."""
        closed = torch.from_numpy(~self._tag_set.allowed(self._tag_set.given_in(requests)))
        lengths = [len(request.tokens) for request in requests]
        return pad_sequence(list(closed.split(lengths)), batch_first=True)
