"""Giving each window to the device that should have it, and to the CPU when that one fails."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

from torchcky.backends.choice import (
    HOST,
    Place,
    gpu_listed,
    is_out_of_memory,
    resolve,
    usable_cores,
)
from torchcky.errors import InputError
from torchcky.formats.kinds import Model
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.jit.clock import working_time
from torchcky.search.engine import Engine
from torchcky.search.large.solver import is_large
from torchcky.search.methods import HOST_ONLY, check_search
from torchcky.search.request import Request
from torchcky.search.results import Parse
from torchcky.search.self_check import cause_of, search_to_check, trusted_place, warn_of_fault
from torchcky.search.settings import Settings

# A thread parses so many words in about the two seconds that torch and a GPU take to start.
_GRAMMAR_WORDS = 10_000
_ENCODER_WORDS = 1_000
_TRIAL_WINDOWS = 3
"""A GPU's first windows also compile its kernels, so it is judged by the best of so many."""


def _needs_host(model: Model, settings: Settings) -> bool:
    """Whether a grammar is asked for something that only the CPU can give."""
    unpruned = settings.search == "exhaustive" and settings.decode == "max-rule"
    reads_forests = settings.confidence and isinstance(model, LatentGrammar)
    return settings.search in HOST_ONLY or bool(settings.kbest) or unpruned or reads_forests


class Dispatcher:
    """An `Engine` that may change its device.

    With both device and backend left to `auto` it starts on the CPU, tries a GPU once the input
    has proved long, and keeps it for as long as it is right and faster.
    """

    def __init__(self, model: Model, settings: Settings, gpu: int = 0) -> None:
        """`gpu` picks among a machine's GPUs, where the settings do not."""
        self._model, self._settings, self._gpu = model, settings, gpu
        self.backends: frozenset[str] = frozenset()
        """Those that have done work, as in `numba on cpu`."""
        self._left_open = settings.device == settings.backend == "auto"
        self._best_rates: dict[Engine, float] = {}
        self._windows: Counter[Engine] = Counter()
        is_grammar = isinstance(model, Grammar | LatentGrammar)
        host_only = is_grammar and _needs_host(model, settings)
        self._words_before_gpu = math.inf
        if self._left_open:
            self.engine = self._host
            # Cutting a very large grammar down to a few sentences is the host's work.
            if gpu_listed() and not host_only and not is_large(model):
                words = _GRAMMAR_WORDS if is_grammar else _ENCODER_WORDS
                self._words_before_gpu = words * (settings.threads or usable_cores())
        elif host_only:
            backend = resolve(settings.device, settings.backend).backend
            if settings.backend != "auto":
                check_search(settings, backend)
            self.engine = self._host
        else:
            self.engine = self._engine_on(self._trusted_place())
        self.warnings = self.engine.warnings

    @property
    def may_use_gpu(self) -> bool:
        return self.engine.place.device != "cpu" or self._words_before_gpu < math.inf

    def parse(self, requests: Sequence[Request]) -> list[Parse]:
        parses: list[Parse] = []
        if self._words_before_gpu < math.inf:
            totals = accumulate(len(request.tokens) for request in requests)
            early = sum(total <= self._words_before_gpu for total in totals)
            parses = self._parse(requests[:early])
            self._words_before_gpu -= sum(len(parse.tokens) for parse in parses)
            if requests := requests[early:]:
                self._wake_gpu()
        return parses + self._parse(requests)

    def _trusted_place(self) -> Place:
        settings = self._settings
        search = search_to_check(self._model, settings.search)
        return trusted_place(settings.device, settings.backend, search, self._gpu)

    def _engine_on(self, place: Place) -> Engine:
        return self._host if place == HOST else self._new_engine(place)

    def _new_engine(self, place: Place) -> Engine:
        settings = replace(self._settings, device=place.device, backend=place.backend)
        return Engine(self._model, settings)

    @cached_property
    def _host(self) -> Engine:
        return self._new_engine(HOST)

    def _wake_gpu(self) -> None:
        self._words_before_gpu = math.inf
        try:
            self.engine = self._engine_on(self._trusted_place())
        except Exception as error:
            warn_of_fault("cuda", cause_of(error))

    def _parse(self, requests: Sequence[Request]) -> list[Parse]:
        if not requests:
            return []
        if self.engine.place.device != "cpu":
            try:
                return self._timed(self.engine, requests)
            except InputError:
                raise
            except Exception as error:
                self._recover_from(error)
            return self._timed(self._host, requests)
        return self._timed(self.engine, requests)

    def _recover_from(self, error: Exception) -> None:
        """Memory may be free again for the next window. Another fault will not pass."""
        if is_out_of_memory(error):
            return
        device = self.engine.place.device
        if self._settings.device != "auto":
            raise InputError(f"the device {device} failed: {cause_of(error)}") from error
        warn_of_fault(device, cause_of(error))
        self.engine = self._host

    def _timed(self, engine: Engine, requests: Sequence[Request]) -> list[Parse]:
        started = working_time()
        parses = engine.parse(requests)
        seconds = working_time() - started
        self.backends |= {str(engine.place)}
        if self._left_open and self.may_use_gpu:
            rate = sum(len(request.tokens) for request in requests) / seconds
            self._best_rates[engine] = max(rate, self._best_rates.get(engine, 0.0))
            self._windows[engine] += 1
            slower = self._best_rates[engine] < self._best_rates.get(self._host, 0.0)
            if slower and self._windows[engine] >= _TRIAL_WINDOWS:
                self.engine = self._host
        return parses
