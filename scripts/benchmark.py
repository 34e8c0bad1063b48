"""Exact Viterbi parsing, from text in to trees out, start-up apart: speed, memory and peer ratio.

On a GPU, or with another backend, the scores are first checked against the CPU's. No file is
needed, so `--device cuda` is all that a GPU owner need give.
"""

import math
import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
import inputs
import measuring

from torchcky.errors import InputError
from torchcky.formats.loading import load_model
from torchcky.search.engine import Engine
from torchcky.search.settings import BACKENDS, SEARCHES, Settings

SAMPLE_REPEATS = 200
TOLERANCE = 2e-3


class Measurement(NamedTuple):
    backend: str
    speed: float
    host_megabytes: float
    device_megabytes: float
    scores: list[float]


def measure(grammar: Path, lines: list[str], settings: Settings, rounds: int) -> Measurement:
    engine = Engine(load_model(grammar), settings)
    seconds, parses = measuring.time_parsing(engine, lines, rounds)
    on_device = 0.0
    if engine.place.device.startswith("cuda"):
        import torch

        on_device = torch.cuda.max_memory_allocated(engine.place.device) / 1e6
    return Measurement(
        str(engine.place),
        len(lines) / seconds,
        measuring.peak_megabytes(),
        on_device,
        [parse.logprob for parse in parses],
    )


def check_scores(found: list[float], expected: list[float]) -> None:
    for number, (score, reference) in enumerate(zip(found, expected, strict=True), 1):
        if not math.isclose(score, reference, rel_tol=0, abs_tol=TOLERANCE):
            sys.exit(f"sentence {number} scores {score}, and {reference} by the CPU's own search")


@click.command(help=__doc__)
@inputs.grammars_argument
@inputs.sentences_option
@click.option("--lines", type=int, help="Take a sample of about so many.")
@click.option("--search", "searches", multiple=True, default=["auto"], type=click.Choice(SEARCHES))
@click.option("--threads", "thread_counts", multiple=True, default=[1], help="May be repeated.")
@click.option("--device", default="cpu", show_default=True)
@click.option("--backend", default="auto", type=click.Choice(BACKENDS))
@click.option("--peer", help="A one-thread command that reads standard input; {} is the grammar.")
@click.option("--peer-lines", default=100, show_default=True, help="The size of the peer's sample.")
@measuring.rounds_option
def main(
    grammars: tuple[Path, ...],
    sentences: Path,
    lines: int | None,
    searches: tuple[str, ...],
    thread_counts: tuple[int, ...],
    device: str,
    backend: str,
    peer: str | None,
    peer_lines: int,
    rounds: int,
) -> None:
    text = measuring.sentences_in(sentences) * (SAMPLE_REPEATS if sentences == inputs.SAMPLE else 1)
    text = measuring.spread_sample(text, lines) if lines else text
    names = ["Grammar", "Search", "Backend", "Threads", "Sentences/s", "Peak MB"]
    measuring.print_header(*names, *(["Peer's sentences/s", "Ratio"] if peer else []))
    for grammar in grammars:
        theirs = reference = None
        if peer:
            command = peer.replace("{}", shlex.quote(str(grammar)))
            theirs = measuring.peer_speed(command, measuring.spread_sample(text, peer_lines))
        for search in searches:
            for threads in thread_counts:
                settings = Settings(search=search, threads=threads, device=device, backend=backend)
                ours = measuring.in_new_process(measure, grammar, text, settings, rounds)
                if ours.backend != "numba on cpu":
                    on_cpu = replace(settings, device="cpu", backend="numba", threads=None)
                    reference = reference or measuring.in_new_process(
                        measure, grammar, text, on_cpu, 1
                    )
                    check_scores(ours.scores, reference.scores)
                memory = f"{ours.host_megabytes:,.0f}"
                memory += (
                    f" + {ours.device_megabytes:,.0f} on device" if ours.device_megabytes else ""
                )
                row = [measuring.name_of(grammar), search, ours.backend, threads]
                row += [f"{ours.speed:,.1f}", memory]
                measuring.print_row(
                    row + ([f"{theirs:.2f}", f"{ours.speed / theirs:.1f}"] if theirs else [])
                )
        if reference:
            print(f"All {len(text):,} scores are within {TOLERANCE} of the CPU's.", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
