"""F1, speed and memory of a latent grammar, beside a peer that parses with the same one.

The peer reads a sentence a line and answers each at once. Both sides run on one thread over the
same sample, text in to trees out, and the wall clock starts once each has loaded and warmed up.
"""

import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import inputs
from commands import TORCHCKY, parameters_option, run, score_model, sentences_of
from measuring import time_parsing, timed

from torchcky.formats.loading import load_model
from torchcky.search.engine import Engine
from torchcky.search.settings import Settings

WARMING_LINES = 20


def warm_peer_speed(command: str, lines: list[str]) -> float:
    """Sentences a second, in a process that has answered some already: a JVM starts slowly."""
    pipe = subprocess.PIPE
    with subprocess.Popen(shlex.split(command), stdin=pipe, stdout=pipe, encoding="utf-8") as peer:
        assert peer.stdin is not None and peer.stdout is not None
        for some in (lines[:WARMING_LINES], lines):
            started = time.perf_counter()
            for line in some:
                print(line, file=peer.stdin, flush=True)
                if not peer.stdout.readline():
                    sys.exit("the peer ended before it had answered every line")
        return len(lines) / (time.perf_counter() - started)


@click.command(help=__doc__)
@inputs.latent_argument
@inputs.treebank_argument("gold", "dev.ptb")
@parameters_option
@click.option("--peer", help="The peer's command.")
@click.option(
    "--every", type=click.IntRange(min=1), default=8, help="The sample takes every Nth sentence."
)
def main(grammar: Path, gold: Path, parameters: Path | None, peer: str | None, every: int) -> None:
    lines = sentences_of(gold)
    f1, parsing = score_model(grammar, gold, parameters)
    memory = parsing.peak_megabytes
    click.echo(f"{len(lines):,} sentences: F1 {f1:.2f}, peak memory {memory:.0f} MB")
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Path(folder, "model.safetensors")
        run(*TORCHCKY, "convert", grammar, "-o", checkpoint)
        seconds, model = timed(lambda: load_model(checkpoint))
    click.echo(f"loading the checkpoint: {seconds:.2f} s")
    engine, sample = Engine(model, Settings(device="cpu", threads=1)), lines[::every]
    whole, own = (len(some) / time_parsing(engine, some, 1)[0] for some in (lines, sample))
    click.echo(f"all sentences: {whole:,.0f} sentences/s")
    click.echo(f"sample of {len(sample):,}: {own:,.0f} sentences/s")
    if peer:
        theirs = warm_peer_speed(peer, sample)
        click.echo(f"the peer on it: {theirs:.2f} sentences/s, so ours is {own / theirs:.0f} times")


if __name__ == "__main__":
    main()
