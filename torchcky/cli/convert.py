"""`torchcky convert`."""

import click

from torchcky.cli import options
from torchcky.files.writing import refuse_overwrite


@click.command("convert")
@click.argument("grammar", type=options.PATH)
@click.option(
    "-o",
    "--output",
    metavar="OUTPUT",
    required=True,
    type=options.PATH,
    help="The file to write, or the prefix of a Berkeley dump. A last .gz, .bz2 or .xz compresses.",
)
@click.option(
    "--format",
    type=click.Choice(["checkpoint", "nltk", "bubs", "berkeley"]),
    help="[default: nltk for .cfg and .pcfg, bubs for .gr, berkeley for .grammar, else checkpoint]",
)
@click.option("--start", metavar="SYMBOL", help="Make this the start symbol.")
@options.encoding_option
def command(
    grammar: str, output: str, format: str | None, start: str | None, encoding: str | None
) -> None:
    """Write a grammar in another format.

    GRAMMAR is a checkpoint, an NLTK or BUBS grammar, or a Berkeley dump's prefix.
    """
    from torchcky.formats.loading import load_model, model_files
    from torchcky.formats.saving import output_files, save_model

    for file in output_files(output, format):
        refuse_overwrite(file, model_files(grammar))
    model = load_model(grammar, encoding)
    if start is not None:
        model = model.with_start(start)
    save_model(model, output, format)
