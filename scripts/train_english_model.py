"""Trains the default English model, which checkpoints/README.md describes.

    python scripts/train_english_model.py train.ptb craft-train.ptb.gz -o english.safetensors

GENERAL holds GUM and MASC. A run that is stopped resumes when it is started again with the same
output.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from torchcky.formats.loading import load_model
from torchcky.formats.saving import save_model
from torchcky.grammar.arrays import Floats
from torchcky.grammar.latent.model import LatentGrammar, Refinement
from torchcky.train.treebanks import Treebanks
from torchcky.trees.tree import Tree, fold

CRAFT_STEP = 8
"""More of CRAFT would spend substates on one domain, at the cost of the others."""
LEVELS = 256
LICENCE = "CC BY-SA 4.0"
CREDIT = (
    "GUM, the Georgetown University Multilayer Corpus (Amir Zeldes and its annotators; annotations "
    "CC BY 4.0, texts CC BY or CC BY-SA); MASC, the Manually Annotated Sub-Corpus of the Open "
    "American National Corpus (anc.org; CC BY 3.0 US); CRAFT, the Colorado Richly Annotated "
    "Full-Text Corpus (University of Colorado; CC BY 3.0)"
)


def without_nml(node: Tree, children: list[Tree | str]) -> Tree:
    """MASC and CRAFT bracket the inside of noun phrases. GUM and the Penn Treebank do not."""
    kept: list[Tree | str] = []
    for child in children:
        kept += child.children if isinstance(child, Tree) and child.label == "NML" else [child]
    return Tree(node.label, kept)


def is_clause(tree: Tree) -> bool:
    """CRAFT's titles, headings and captions have labels that no other treebank has."""
    return isinstance(top := tree.children[0], Tree) and top.label == "S"


def write_trees(trees: Iterable[Tree], path: Path) -> str:
    path.write_text("".join(f"{fold(tree, without_nml)}\n" for tree in trees), encoding="utf-8")
    return str(path)


def round_logs(logs: Floats) -> Floats:
    """To evenly spaced levels, so that a checkpoint stores each in one byte."""
    step = (logs.max() - logs.min()) / (LEVELS - 1) or 1.0
    return logs.max() - np.round((logs.max() - logs) / step) * step


def round_blocks(blocks: Floats) -> Floats:
    rounded = np.zeros_like(blocks)
    rounded[blocks > 0] = np.exp(round_logs(np.log(blocks[blocks > 0], dtype=np.float64)))
    return rounded


def round_member(member: Refinement) -> Refinement:
    lexicon = replace(member.lexicon, weights=round_logs(member.lexicon.weights))
    return replace(member, binary_blocks=round_blocks(member.binary_blocks), lexicon=lexicon)


@click.command(help=__doc__)
@click.argument("general", type=click.Path(exists=True, path_type=Path))
@click.argument("craft_path", metavar="CRAFT", type=click.Path(exists=True, path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True)
@click.option("--cycles", default="5", show_default=True)
@click.option("--grammars", default="6", show_default=True)
@click.option("--threads", default="1", show_default=True)
def main(
    general: Path, craft_path: Path, output: Path, cycles: str, grammars: str, threads: str
) -> None:
    unrounded = Path(f"{output}.unrounded")
    with tempfile.TemporaryDirectory() as folder:
        craft = list(filter(is_clause, Treebanks([craft_path])))[::CRAFT_STEP]
        command = [sys.executable, "-m", "torchcky", "train", "-o", str(unrounded)]
        command.append(write_trees(Treebanks([general]), Path(folder, "gum-masc.ptb")))
        command.append(write_trees(craft, Path(folder, "craft-sample.ptb")))
        command += ["--cycles", cycles, "--grammars", grammars]
        command += ["--threads", threads, "--licence", LICENCE, "--credit", CREDIT]
        if status := subprocess.run(command).returncode:
            sys.exit(status)
    model = load_model(unrounded)
    assert isinstance(model, LatentGrammar)
    save_model(replace(model, members=tuple(map(round_member, model.members))), output)
    unrounded.unlink()


if __name__ == "__main__":
    main()
