"""F1, speed and memory of a latent grammar, beside a peer that parses with the same one.

    python scripts/benchmark_latent.py ../shared/data/berkeley/sm5 ../shared/data/treebanks/dev.ptb
        --param ../shared/data/evalb/collins-root.prm
        --peer "java -jar BerkeleyParser-1.7.jar -gr ../shared/data/berkeley/sm5.gr"

The peer reads a sentence a line and answers each at once. Both sides run on one thread over the
same sample, text in to trees out, and the wall clock starts once each has loaded and warmed up.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from torchcky.trees.brackets import read_trees

COMMAND = (sys.executable, "-m", "torchcky")
WARMING_LINES = 20


def peak_megabytes(*arguments: str | Path) -> float:
    """Runs one of our commands."""
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True) as process:
        messages = process.stderr.read() if process.stderr else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(messages)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def f1(gold: Path, predicted: Path, parameters: Path | None) -> float:
    options = ["--param", str(parameters)] if parameters else []
    command = [*COMMAND, "eval", str(gold), str(predicted), "--json", *options]
    return float(json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["f1"])


def peer_speed(command: str, lines: list[str]) -> float:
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


def own_speeds(checkpoint: Path, samples: list[list[str]]) -> list[float]:
    # Imported late, because a child's peak memory starts from that of its parent.
    from torchcky.formats.loading import load_model
    from torchcky.search.engine import Engine
    from torchcky.search.settings import Settings

    started = time.perf_counter()
    model = load_model(checkpoint)
    print(f"loading the checkpoint: {time.perf_counter() - started:.2f} s")
    engine, speeds = Engine(model, Settings(device="cpu", threads=1)), []
    for lines in (samples[0][:WARMING_LINES], *samples):
        started = time.perf_counter()
        trees = [parse.brackets for parse in engine.parse([line.split() for line in lines])]
        speeds.append(len(trees) / (time.perf_counter() - started))
    return speeds[1:]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("grammar", type=Path, help="a dump's prefix or a checkpoint")
    parser.add_argument("gold", type=Path, help="trees, one a line")
    parser.add_argument("--param", type=Path, help="an EVALB parameter file")
    parser.add_argument("--peer", help="the peer's command")
    parser.add_argument("--every", type=int, default=8, help="the sample takes every Nth sentence")
    arguments = parser.parse_args()
    lines = [" ".join(tree.leaves()) for tree in read_trees([arguments.gold])]
    sample = lines[:: arguments.every]
    with tempfile.TemporaryDirectory() as name:
        source, trees, checkpoint = (Path(name, file) for file in ("in", "out", "m.safetensors"))
        source.write_text("".join(line + "\n" for line in lines), encoding="utf-8")
        options = ("-g", arguments.grammar, "-o", trees, "--device", "cpu", "--threads", "1")
        memory = peak_megabytes("parse", source, *options)
        score = f1(arguments.gold, trees, arguments.param)
        print(f"{len(lines):,} sentences: F1 {score:.2f}, peak memory {memory:.0f} MB")
        peak_megabytes("convert", arguments.grammar, "-o", checkpoint)
        whole, own = own_speeds(checkpoint, [lines, sample])
    print(f"all sentences: {whole:,.0f} sentences/s")
    print(f"sample of {len(sample):,}: {own:,.0f} sentences/s")
    if arguments.peer:
        peer = peer_speed(arguments.peer, sample)
        print(f"the peer on the sample: {peer:.2f} sentences/s, so ours is {own / peer:.0f} times")


if __name__ == "__main__":
    main()
