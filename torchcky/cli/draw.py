"""`torchcky draw`."""

from collections.abc import Iterable, Iterator

import click

from torchcky.cli import options
from torchcky.cli.treebank_options import skip_bad_option
from torchcky.errors import InputError
from torchcky.files.compression import format_suffix
from torchcky.files.writing import atomic_write, refuse_overwrite
from torchcky.text.words import split_words
from torchcky.trees.drawing import svg as drawing
from torchcky.trees.drawing.reading import trees_to_draw
from torchcky.trees.drawing.text import tree_text
from torchcky.trees.treebank.reader import TreebankReader

_FORMATS = {".svg": "svg", ".html": "html", ".htm": "html", ".txt": "text"}
_UNDRAWN = (".png", ".pdf", ".jpg", ".jpeg", ".gif", ".eps", ".ps")
_LONGEST_CHART = 100


def _format_of(output: str) -> str | None:
    suffix = format_suffix(output)
    if suffix in _UNDRAWN:
        raise InputError("pictures are text, .svg or .html", output)
    return _FORMATS.get(suffix)


def _chart(
    words: list[str], grammar: str | None, margin: float | None, encoding: str | None
) -> drawing.Drawing:
    if not 1 <= len(words) <= _LONGEST_CHART:
        raise InputError(f"--chart draws a sentence of 1 to {_LONGEST_CHART} words")
    from torchcky.parser import Parser
    from torchcky.trees.drawing.chart import chart_drawing

    parser = Parser.load(grammar, encoding=encoding)
    trees = parser([words])
    if not trees.log_partition.isfinite().all():
        raise InputError("the sentence has no parse, so its chart has no marginals")
    mask = None
    if margin is not None:
        # The slack keeps rounding from pruning the best tree itself.
        mask = parser.threshold_mask([words], float(trees.max[0]) - margin - 1e-3)[0]
    return chart_drawing(words, trees.marginals[0], parser.labels, mask)


def _pieces(figures: Iterable[tuple[list[str], drawing.Drawing]], format: str) -> Iterator[str]:
    if format == "html":
        yield from drawing.html_page(figures)
    else:
        yield drawing.svg_document(picture for _, picture in figures)


@click.command("draw")
@click.argument("trees", required=False, type=options.PATH)
@click.option(
    "-o",
    "--output",
    metavar="OUTPUT",
    default="-",
    type=options.PATH,
    help="The file to write.  [default: standard output]",
)
@click.option(
    "--format",
    type=click.Choice(["text", "svg", "html"]),
    help="[default: by the suffix of OUTPUT; else text, or svg for --chart]",
)
@click.option("--chart", metavar="SENTENCE", help="Draw this sentence's span marginals instead.")
@options.grammar_option
@click.option(
    "--prune",
    metavar="NATS",
    type=click.FloatRange(0, 1e6),
    help="With --chart, mark what a threshold this far under the best parse prunes.",
)
@skip_bad_option
@options.encoding_option
def command(
    trees: str | None,
    output: str,
    format: str | None,
    chart: str | None,
    grammar: str | None,
    prune: float | None,
    skip_bad: bool,
    encoding: str | None,
) -> None:
    """Draw trees as text, SVG or HTML.

    TREES is a file or folder of brackets or NEGRA export, or the jsonl of `parse`, whose
    --confidence shades the labels. The default is standard input.
    """
    format = format or _format_of(output)
    reader = TreebankReader(encoding, keep_functions=True, skip_bad=skip_bad, empty_nodes=True)
    pieces: Iterator[str]
    if chart is not None:
        from torchcky.formats.loading import model_files

        if trees is not None or format == "text":
            raise click.UsageError("--chart takes no TREES, and draws SVG or HTML.")
        refuse_overwrite(output, model_files(grammar))
        words = split_words(chart)
        pieces = _pieces([(words, _chart(words, grammar, prune, encoding))], format or "svg")
    elif grammar is not None or prune is not None:
        raise click.UsageError("-g and --prune need --chart.")
    else:
        refuse_overwrite(output, [trees or "-"])
        found = trees_to_draw(reader, trees)
        if format in ("svg", "html"):
            drawing.require_svgling()
            figures = ((tree.leaves(), drawing.draw_tree(tree, sure)) for tree, sure in found)
            pieces = _pieces(figures, format)
        else:
            pieces = (tree_text(tree, sure) + "\n" for tree, sure in found)
    with atomic_write(output) as file:
        for piece in pieces:
            file.write(piece.encode())
            if output == "-":
                file.flush()
    reader.report([trees])
