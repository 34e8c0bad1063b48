"""Bodenstab's table: baseline, parent-annotated and lexicalised grammars by size, F1 and time.

The published figures are from Nathan Bodenstab, "Efficient Implementation of the CKY Algorithm".
Each grammar is parsed exactly by `torchcky parse`, on one thread, in a process of its own.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

from torchcky.formats.loading import load_model
from torchcky.grammar.grammar import Grammar
from torchcky.train.treebanks import Treebanks
from torchcky.trees.brackets import read_trees
from torchcky.trees.scoring import corpus_f1

# The flags of `torchcky train`, then the published rules, F1 and seconds a sentence.
GRAMMARS = {
    "Baseline": (["--vertical", "1"], "64,000 | 72.5 | 0.3"),
    "Parent": (["--vertical", "2"], "812,000 | 78.2 | 1.5"),
    "Lexical": (["--lexicalize"], "4,050,000 | 86.1 | 44.3"),
}


def torchcky(*arguments: str | Path) -> tuple[float, float]:
    """The wall seconds and the peak megabytes of a command."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "torchcky", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        errors = process.stderr.read() if process.stderr else ""
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise click.ClickException(errors.strip())
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def rule_count(path: Path) -> int:
    grammar = load_model(path)
    assert isinstance(grammar, Grammar)
    return len(grammar.binary) + len(grammar.unary) + len(grammar.lexicon.weights)


@click.command(help=__doc__)
@click.argument("train", type=click.Path(exists=True))
@click.argument("test", type=click.Path(exists=True))
@click.option(
    "--every",
    default=16,
    show_default=True,
    type=click.IntRange(min=1),
    help="Test on every Nth tree.",
)
def main(train: str, test: str, every: int) -> None:
    gold = list(Treebanks([test]))[::every]
    click.echo(
        f"Ours: trained on {Path(train).name}, tested on {len(gold):,} trees of {Path(test).name}; "
        "start-up is left out of the times.\nBodenstab: the Penn Treebank's WSJ sections 2-21 and "
        "24, in Java on a 3 GHz Xeon; his parent grammar is smoothed.\n\n"
        "| Grammar | Rules | F1 | Seconds a sentence | Peak MB | His rules | F1 | Seconds |\n"
        "|---|---|---|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        model, first, text, output = (Path(folder, name) for name in ("m", "first", "text", "out"))
        lines = [" ".join(tree.leaves()) + "\n" for tree in gold]
        first.write_text(min(lines, key=len), "utf-8")
        text.write_text("".join(lines), "utf-8")
        for name, (flags, published) in GRAMMARS.items():
            torchcky("train", train, "-o", model, *flags)
            parse = (
                "parse",
                "-g",
                str(model),
                "-o",
                str(output),
                "--threads",
                "1",
                "--device",
                "cpu",
            )
            torchcky(*parse, first)  # This fills the cache of compiled code.
            start_up, _ = torchcky(*parse, first)
            seconds, megabytes = torchcky(*parse, text)
            f1 = corpus_f1(gold, list(read_trees(output)))
            click.echo(
                f"| {name} | {rule_count(model):,} | {f1:.1f} "
                f"| {(seconds - start_up) / len(gold):.2g} | {megabytes:,.0f} | {published} |"
            )


if __name__ == "__main__":
    main()
