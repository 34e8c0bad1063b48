"""`torchcky train --cycles`: its own flags, its files and its messages."""

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import click

latent_options = click.option(
    "--grammars",
    metavar="N",
    type=click.IntRange(1, 64),
    default=1,
    show_default=True,
    help="With --cycles, train a product of N grammars: more accurate, and slower to parse with.",
)


def train_latent(
    treebanks: Sequence[Path],
    output: Path,
    *,
    cycles: int,
    grammars: int,
    seed: int,
    vertical: int,
    horizontal: int | None,
    device: str,
    threads: int | None,
    encoding: str | None,
    provenance: dict[str, str],
) -> None:
    from torchcky.backends.choice import resolve, usable_cores
    from torchcky.files.writing import is_stream, refuse_overwrite
    from torchcky.formats.loading import output_files, save_model
    from torchcky.train.latent.progress import ProgressBar
    from torchcky.train.latent.training import Recipe, train
    from torchcky.train.latent.treebank import encode_trees
    from torchcky.train.treebanks import Treebanks
    from torchcky.trees.binarise import binarise

    began = time.perf_counter()
    device, _ = resolve("cpu" if device == "auto" else device)
    for path in output_files(output):
        refuse_overwrite(path, treebanks)
    resume_path = None if is_stream(output) else Path(f"{output}.resume")
    trees = Treebanks(treebanks, encoding)
    treebank = encode_trees(binarise(tree, vertical, horizontal) for tree in trees)
    recipe = Recipe(seed, grammars)
    with ProgressBar(cycles, recipe) as progress:
        model = train(
            treebank, cycles, recipe, device, threads or usable_cores(), resume_path, progress
        )
    settings = {
        "method": "split-merge",
        "cycles": cycles,
        "vertical": vertical,
        "horizontal": "inf" if horizontal is None else horizontal,
        **asdict(recipe),
    }
    described = {"data": trees.data, "settings": settings, **provenance}
    save_model(replace(model, provenance=described), output)
    if resume_path:
        resume_path.unlink(missing_ok=True)
    states = sum(int(member.substates.sum()) for member in model.members)
    click.echo(
        f"{treebank.tree_count:,} trees gave {len(model.symbols):,} symbols and {states:,} states "
        f"in {grammars} grammar{'s' * (grammars > 1)}, in {time.perf_counter() - began:.1f} s",
        err=True,
    )
