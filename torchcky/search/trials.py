"""Every device at hand beside the CPU: whether it is right, and how fast it parses a model."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from torchcky.backends.choice import HOST, Place, gpu_count, has_mps, resolve
from torchcky.formats.kinds import Model
from torchcky.formats.loading import load_model
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.language.model import Language
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.jit.clock import working_time
from torchcky.search.engine import Engine
from torchcky.search.request import Request, requests_of
from torchcky.search.sampling.sampler import Sampler
from torchcky.search.self_check import cause_of, fault_of, search_to_check
from torchcky.search.settings import Settings

_BATCH_SIZES = (8, 32, 128, 512, 2048, 8192)
_ENOUGH_SECONDS = 1.0
_MOST_WORDS = 40


class Trial(NamedTuple):
    place: Place
    fault: str | None
    """Why it cannot be used. The rest is then empty."""
    trees: Sequence[str | None] = ()
    """Of the first so many sentences, which are the same for every device."""
    sentences_a_second: float = 0.0


def _places(chosen: Place) -> list[Place]:
    devices = [f"cuda:{index}" for index in range(gpu_count())] + ["mps"] * has_mps()
    if chosen.device == "cuda":
        chosen = chosen._replace(device="cuda:0")
    return list(dict.fromkeys([HOST, chosen, *map(resolve, devices)]))


def _sentences(model: Model) -> list[Request]:
    """Drawn from the grammar, so that any has sentences to parse; or else from the English one."""
    grammar = model if isinstance(model, Grammar | LatentGrammar) else load_model()
    assert isinstance(grammar, Grammar | LatentGrammar)
    blocks = Sampler(Language(grammar)).samples(_BATCH_SIZES[-1], 0, _MOST_WORDS)
    return requests_of(sample.tokens for sample in chain.from_iterable(blocks))


def _time(model: Model, place: Place, sentences: list[Request]) -> Trial:
    engine = Engine(model, Settings(device=place.device, backend=place.backend))
    engine.parse(sentences[: _BATCH_SIZES[0]])  # This compiles and uploads.
    for size in _BATCH_SIZES:
        started = working_time()
        trees = [parse.brackets for parse in engine.parse(sentences[:size])]
        if (seconds := working_time() - started) >= _ENOUGH_SECONDS:
            break
    return Trial(place, None, trees, size / seconds)


def trials(model: Model, chosen: Place) -> Iterator[Trial]:
    """The CPU's comes first."""
    sentences = _sentences(model)
    for place in _places(chosen):
        if fault := fault_of(place, search_to_check(model, "auto")):
            yield Trial(place, fault)
            continue
        try:
            yield _time(model, place, sentences)
        except Exception as error:  # The other devices still get their turn.
            yield Trial(place, cause_of(error))
