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
@click.option(
    "--normalise",
    "--normalize",
    is_flag=True,
    help="Scale the weights of each symbol's rules to sum to 1.",
)
@options.lexicon_option
@options.read_as_option
@options.encoding_option
def command(
    grammar: str,
    output: str,
    format: str | None,
    start: str | None,
    normalise: bool,
    lexicon: str | None,
    read_as: tuple[str, ...],
    encoding: str | None,
) -> None:
    """Write a grammar in another format.

    GRAMMAR is a checkpoint, a list of rules, or a Berkeley dump's prefix.
    """
    from torchcky.formats.loading import Reading, load_model, model_files
    from torchcky.formats.saving import output_files, save_model

    reading = Reading(lexicon, read_as, normalise)
    for file in output_files(output, format):
        refuse_overwrite(file, model_files(grammar, reading))
    model = load_model(grammar, encoding, reading)
    if start is not None:
        model = model.with_start(start)
    save_model(model, output, format)
