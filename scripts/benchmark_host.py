"""Times all that the host does when a GPU parses, from text in to text out. It needs no GPU.

The `torch` backend first parses on the CPU, slowly, and what it downloads is recorded. The `triton`
backend then runs on tensors that hold no values, as if on an infinitely fast card: downloads come
from the recording, and each launch and each torch call is charged a fixed cost. Sentences that the
device leaves to the CPU are parsed there, and count. Times are CPU time, on one thread.
"""

import hashlib
import json
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import click
import inputs
import numpy as np
import torch
from measuring import EXISTING, rounds_option
from numpy.typing import NDArray
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchcky.backends.device import transfer
from torchcky.backends.device.spans import Spans
from torchcky.backends.device.transfer import Download, Placement
from torchcky.cli.main import collect_less_often
from torchcky.corpus.job import Answerer, Job
from torchcky.corpus.windows import Input
from torchcky.formats.loading import load_model
from torchcky.search.large.solver import is_large
from torchcky.search.settings import Settings

CARD_BYTES = 32 << 30
Recording = dict[str, NDArray]
"""Each sentence's part of each tensor of a download, under the name `digest-number`."""


class Traffic(TorchDispatchMode):
    """Counts what goes to the device and back, and keeps its work off the host's clock."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()
        self._excused = 0.0

    def clock(self) -> float:
        return time.process_time() - self._excused

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        started = time.process_time()
        yield
        self._excused += time.process_time() - started

    def __torch_dispatch__(self, call: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        started = time.process_time()
        result = call(*args, **(kwargs or {}))
        if any(isinstance(item, torch.Tensor) and item.is_meta for item in tree_leaves(result)):
            self.counts["calls"] += not call.is_view
            if call is torch.ops.aten._to_copy.default and args[0].is_cpu:
                self.counts["bytes"] += args[0].nbytes
            self._excused += time.process_time() - started
        return result


@contextmanager
def downloads(
    traffic: Traffic, answer: Callable[[Download, list[str], NDArray], list[NDArray]]
) -> Iterator[None]:
    """Has `answer` wait for each download, given its sentences' digests and lengths."""
    lay_out, queue = Spans.__init__, Download.__init__
    latest: list[tuple[NDArray, Spans]] = []
    batches: dict[Download, tuple[NDArray, Spans]] = {}

    def note_spans(spans: Spans, entries: NDArray, *rest: Any) -> None:
        lay_out(spans, entries, *rest)
        latest[:] = [(entries, spans)]

    def note_download(download: Download, *tensors: torch.Tensor) -> None:
        queue(download, *tensors)
        (batches[download],) = latest
        traffic.counts.update(batches=1, bytes=sum(tensor.nbytes for tensor in tensors))

    def wait(download: Download) -> list[NDArray]:
        with traffic.off_the_clock():
            traffic.counts["waits"] += 1
            entries, spans = batches.pop(download)
            rows = zip(spans.host_members, spans.host_lengths, strict=True)
            digests = [
                hashlib.sha1(entries[row, :size].tobytes()).hexdigest() for row, size in rows
            ]
            return answer(download, digests, spans.host_lengths)

    with (
        mock.patch.object(Spans, "__init__", note_spans),
        mock.patch.multiple(Download, __init__=note_download, wait=wait),
    ):
        yield


def parse(
    grammar: str | None, path: Path, settings: Settings, traffic: Traffic
) -> tuple[float, list[bytes]]:
    """The seconds and the output lines. One line first loads the kernels and the tables."""
    answerer = Answerer(load_model(grammar), Job(settings=settings))
    list(answerer.answer([Input(path, None).take(1)]))
    traffic.counts.clear()
    started = traffic.clock()
    text = b"".join(answers.data for _, answers in answerer.answer(Input(path, None).windows()))
    return traffic.clock() - started, text.splitlines()


def record(grammar: str | None, path: Path) -> Recording:
    recording, real_wait, traffic = {}, Download.wait, Traffic()

    def keep(download: Download, digests: list[str], lengths: NDArray) -> list[NDArray]:
        arrays = real_wait(download)
        for number, array in enumerate(arrays):
            # The first axis runs over sentences or over words.
            ends = lengths.cumsum()[:-1] if len(array) > len(lengths) else len(lengths)
            for digest, part in zip(digests, np.split(array, ends), strict=True):
                recording[f"{digest}-{number}"] = part
        return arrays

    with downloads(traffic, keep):
        parse(grammar, path, Settings(device="cpu", backend="torch"), traffic)
    return recording


def replay(
    grammar: str | None, path: Path, recording: Recording
) -> tuple[float, list[bytes], Counter[str]]:
    from triton.runtime.interpreter import InterpretedFunction

    traffic = Traffic()

    def recall(download: Download, digests: list[str], lengths: NDArray) -> list[NDArray]:
        arrays = []
        for number, (shape, _, _) in enumerate(download._layouts):
            parts = [recording[f"{digest}-{number}"] for digest in digests]
            array, row = np.zeros(shape, parts[0].dtype), 0
            for part in parts:
                # Later axes are padded to the longest sentence of a batch.
                shared = tuple(map(slice, map(min, part.shape, shape)))
                array[row:][shared], row = part[shared], row + len(part)
            arrays.append(array)
        return arrays

    def launcher(kernel: Any, grid: Any) -> Callable[..., None]:
        return lambda **arguments: traffic.counts.update(launches=1)

    def on_the_card(device: torch.device, dtype: torch.dtype) -> Placement:
        return Placement(torch.device("meta"), dtype)

    settings = Settings(device="cpu", backend="triton", threads=1, max_memory=CARD_BYTES)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(InterpretedFunction, "__getitem__", launcher))
        stack.enter_context(mock.patch.object(transfer, "Placement", on_the_card))
        stack.enter_context(downloads(traffic, recall))
        stack.enter_context(traffic)
        return *parse(grammar, path, settings, traffic), traffic.counts


@click.command(help=__doc__)
@click.argument("sentences", type=EXISTING, default=inputs.sentences)
@click.option("-g", "--grammar", help="By default the English model.")
@click.option(
    "--launch-cost", default=40.0, show_default=True, help="Microseconds a Triton launch."
)
@click.option("--call-cost", default=10.0, show_default=True, help="Microseconds a torch call.")
@click.option(
    "--recording",
    "kept",
    type=click.Path(path_type=Path),
    help="A file that keeps the recording, for later runs on the same sentences and grammar.",
)
@rounds_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def main(
    sentences: Path,
    grammar: str | None,
    launch_cost: float,
    call_cost: float,
    kept: Path | None,
    rounds: int,
    as_json: bool,
) -> None:
    # Only with this does the package give Triton any device but a GPU.
    os.environ["TRITON_INTERPRET"] = "1"
    collect_less_often()  # As the command does.
    if is_large(load_model(grammar)):
        raise click.UsageError("a grammar this large is parsed on the CPU")
    recording = dict(np.load(kept)) if kept and kept.exists() else record(grammar, sentences)
    if kept and not kept.exists():
        with kept.open("wb") as file:
            np.savez(file, allow_pickle=False, **recording)

    host_seconds = cpu_seconds = float("inf")
    for _ in range(rounds):
        seconds, lines, counts = replay(grammar, sentences, recording)
        seconds += (launch_cost * counts["launches"] + call_cost * counts["calls"]) / 1e6
        host_seconds = min(host_seconds, seconds)
        seconds, expected = parse(grammar, sentences, Settings(device="cpu", threads=1), Traffic())
        cpu_seconds = min(cpu_seconds, seconds)
    figures = {
        "sentences": len(lines),
        "host_ceiling": len(lines) / host_seconds,
        "cpu_thread": len(lines) / cpu_seconds,
        "ratio": cpu_seconds / host_seconds,
        **{
            f"{name}_per_batch": counts[name] / counts["batches"]
            for name in ("waits", "launches", "calls")
        },
        "bytes_per_sentence": counts["bytes"] / len(lines),
        "launch_cost_us": launch_cost,
        "call_cost_us": call_cost,
        "same_trees": sum(map(bytes.__eq__, lines, expected)),
    }
    figures = {name: round(value, 1) for name, value in figures.items()}
    rows = (f"{name.replace('_', ' ')}: {value:,}" for name, value in figures.items())
    click.echo(json.dumps(figures) if as_json else "\n".join(rows))


if __name__ == "__main__":
    main()
