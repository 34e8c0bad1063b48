"""What a run does to each window, here or on a worker: tokens, then parses, then text."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import repeat
from typing import TYPE_CHECKING, NamedTuple

from torchcky.corpus.prefetch import Prefetch
from torchcky.corpus.windows import MAX_SENTENCE, Window
from torchcky.search.request import Request
from torchcky.search.settings import Settings
from torchcky.text.words import split_tagged, split_words

if TYPE_CHECKING:
    from torchcky.formats.kinds import Model
    from torchcky.search.results import Parse
    from torchcky.text.tokens import Tokenised

FORMATS = ("ptb", "jsonl", "tagged")

_UNREAD = f"not parsed: it has over {MAX_SENTENCE:,} characters"


@dataclass(frozen=True, kw_only=True)
class Job:
    """Everything but the model and the input that decides what a run writes."""

    settings: Settings
    format: str = "ptb"
    unlabelled_root: bool = False
    text: bool = False
    tokenize: bool = False
    tagged: bool = False
    encoding: str | None = None

    @property
    def is_raw(self) -> bool:
        """Whether the input is yet to be tokenised."""
        return self.text or self.tokenize


class Answers(NamedTuple):
    """The outcome of one window."""

    data: bytes
    """A line of UTF-8 for each line of the window."""
    statuses: list[str]
    warnings: list[tuple[int, str]]
    """Each with its line."""
    grammar_warnings: tuple[str, ...]
    backends: frozenset[str]
    """Those that have done work for the run so far."""


class Sentences(NamedTuple):
    window: Window
    requests: list[Request]
    tokenised: list["Tokenised"] | None = None


class Answerer:
    """A job in three stages, which may work on different windows at once."""

    def __init__(self, model: "Model", job: Job, gpu: int = 0) -> None:
        from torchcky.corpus.records import Printer
        from torchcky.grammar.grammar import Grammar
        from torchcky.search.dispatch import Dispatcher

        self._job = job
        # Words are looked up as they are read, so that the kernels need not wait for that.
        self._looked_up: Callable[[Sequence[str]], Sequence[str]] = (
            model.lexicon.look_up.ahead if isinstance(model, Grammar) else lambda words: words
        )
        self._engine = Dispatcher(model, job.settings, gpu)
        self._printer = Printer(job.format, job.unlabelled_root, job.is_raw, job.settings)
        self.grammar_warnings = tuple(self._engine.warnings)

    def read(self, window: Window) -> Sentences:
        lines, ready = [line or "" for line in window.lines], self._looked_up
        if self._job.tagged:
            items = map(split_tagged, lines)
            return Sentences(window, [Request(ready(words), tags) for words, tags in items])
        if not self._job.is_raw:
            return Sentences(window, [Request(ready(split_words(line))) for line in lines])
        from torchcky.text.tokens import tokenize

        starts = [place.character for place in window.places] or repeat(0)
        tokenised = list(map(tokenize, lines, starts))
        return Sentences(window, [Request(ready(one.tokens)) for one in tokenised], tokenised)

    def parse(self, sentences: Sentences) -> tuple[Window, list["Parse"]]:
        from torchcky.search.results import located

        parses = self._engine.parse(sentences.requests)
        if sentences.tokenised:
            parses = list(map(located, parses, sentences.tokenised))
        return sentences.window, parses

    def write(self, parsed: tuple[Window, list["Parse"]]) -> tuple[Window, Answers]:
        window, parses = parsed
        numbers = window.line_numbers()
        texts = self._printer.render(numbers, parses)
        statuses: list[str] = [parse.status for parse in parses]
        warnings = []
        for row, parse in enumerate(parses):
            if window.lines[row] is None:
                texts[row], statuses[row] = self._printer.render_unread(numbers[row]), "too_long"
                warnings.append((numbers[row], _UNREAD))
            elif parse.warnings:
                warnings += [(numbers[row], warning) for warning in parse.warnings]
        data = "\n".join([*texts, ""]).encode(errors="replace")
        return window, Answers(
            data=data,
            statuses=statuses,
            warnings=warnings,
            grammar_warnings=self.grammar_warnings,
            backends=self._engine.backends,
        )

    def answer(self, windows: Iterable[Window]) -> Generator[tuple[Window, Answers], None, None]:
        """Given a second core or a GPU, one window is read and one written while one is parsed."""
        from torchcky.backends.choice import usable_cores

        if not self._engine.may_use_gpu and (self._job.settings.threads or usable_cores()) == 1:
            yield from map(self.write, map(self.parse, map(self.read, windows)))
            return
        with (
            closing(Prefetch(map(self.read, windows))) as sentences,
            closing(Prefetch(map(self.parse, sentences))) as parses,
        ):
            yield from map(self.write, parses)
