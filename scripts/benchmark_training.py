"""Time of split-merge training on one thread, beside a peer's on the same trees, and its F1.

    python scripts/benchmark_training.py ../shared/data/treebanks/train.ptb
        --gold ../shared/data/treebanks/dev.ptb --param ../shared/data/evalb/collins-root.prm
        --peer "java -cp BerkeleyParser-1.7.jar edu.berkeley.nlp.PCFGLA.GrammarTrainer
                -treebank SINGLEFILE -path {treebank} -SMcycles {cycles} -out {output}"

Each time is the wall clock of a whole command, after ours has compiled its kernels. Berkeley's
trainer needs over a quarter of an hour at the default size: --trees and --cycles shorten the run.
"""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

from torchcky.trees.brackets import read_trees

COMMAND = (sys.executable, "-m", "torchcky")
ONE_THREAD = ("--device", "cpu", "--threads", "1")
WARMING_TREES = 20


def run(command: Sequence[str | Path]) -> tuple[float, str]:
    """The seconds that a command takes, and what it prints."""
    started = time.perf_counter()
    finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode:
        sys.exit(finished.stderr or f"{command[0]} ended with status {finished.returncode}")
    return time.perf_counter() - started, finished.stdout


def write_lines(lines: Iterable[object], path: Path) -> Path:
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def train(treebank: Path, cycles: int, model: Path) -> float:
    return run([*COMMAND, "train", treebank, "--cycles", str(cycles), "-o", model, *ONE_THREAD])[0]


def f1(model: Path, gold: Path, parameters: Path | None, folder: Path) -> float:
    sentences = (" ".join(tree.leaves()) for tree in read_trees([gold]))
    source, parses = write_lines(sentences, folder / "sentences"), folder / "parses"
    run([*COMMAND, "parse", source, "-g", model, "-o", parses, *ONE_THREAD])
    options = ["--param", str(parameters)] if parameters else []
    return float(json.loads(run([*COMMAND, "eval", gold, parses, "--json", *options])[1])["f1"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("treebank", type=Path)
    parser.add_argument("--trees", type=int, help="train on only this many")
    parser.add_argument("--cycles", type=int, default=5)
    parser.add_argument("--gold", type=Path, help="held-out trees, to score our grammar on")
    parser.add_argument("--param", type=Path, help="an EVALB parameter file")
    parser.add_argument("--peer", help="a command with {treebank}, {cycles} and {output} in it")
    arguments = parser.parse_args()
    trees = list(islice(read_trees([arguments.treebank]), arguments.trees))
    with tempfile.TemporaryDirectory() as name:
        folder, model = Path(name), Path(name, "model.safetensors")
        train(write_lines(trees[:WARMING_TREES], folder / "few.ptb"), 1, model)
        treebank = write_lines(trees, folder / "trees.ptb")
        seconds = train(treebank, arguments.cycles, model)
        print(f"{len(trees):,} trees, {arguments.cycles} cycles: {seconds:.1f} s", flush=True)
        if arguments.gold:
            print(f"F1: {f1(model, arguments.gold, arguments.param, folder):.2f}", flush=True)
        if arguments.peer:
            places = {"treebank": treebank, "cycles": arguments.cycles, "output": folder / "peer"}
            peer_seconds, _ = run([word.format(**places) for word in shlex.split(arguments.peer)])
            print(f"the peer: {peer_seconds:.1f} s, {peer_seconds / seconds:.1f} times as long")


if __name__ == "__main__":
    main()
