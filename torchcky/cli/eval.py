"""`torchcky eval`: scores parsed trees against gold trees."""

import json
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import click

from torchcky.cli import options
from torchcky.errors import InputError
from torchcky.files.reading import is_standard_stream, unless_utf8
from torchcky.files.writing import print_lines
from torchcky.trees.scoring import brackets as scoring
from torchcky.trees.scoring.brackets import Totals
from torchcky.trees.scoring.evalb import report
from torchcky.trees.scoring.evalb.comparison import Comparison, TooManyErrors, read_tree_lines
from torchcky.trees.scoring.evalb.parameters import read_parameters
from torchcky.trees.scoring.pairing import paired_trees

_SETTINGS = {
    "brackets": "labelled, without the root, function tags and empty elements",
    "punctuation": f"removed by gold tag: {' '.join(scoring.PUNCTUATION)}",
    "equal_labels": ", ".join(map(" = ".join, scoring.SAME_LABELS.items())),
    "failures": "counted against recall; no sentence is skipped",
}
_ROWS = {
    "Sentences": "sentences",
    "Without a parse": "failed",
    "With other words": "mismatched",
    "Gold brackets": "gold",
    "Predicted brackets": "predicted",
    "Matched brackets": "matched",
    "Recall": "recall",
    "Precision": "precision",
    "Corpus F1": "f1",
    "Mean sentence F1": "sentence_f1",
    "Complete match": "complete_match",
    "Average crossing": "average_crossing",
    "No crossing": "no_crossing",
    "Tagging accuracy": "tagging_accuracy",
}


@click.command()
@click.argument("gold", type=options.PATH)
@click.argument("predicted", type=options.PATH)
@click.option(
    "--param",
    metavar="FILE.prm",
    type=options.PATH,
    help="Score and print as EVALB does with this file.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the totals as one JSON object.")
@options.encoding_option
def command(
    gold: str, predicted: str, param: str | None, as_json: bool, encoding: str | None
) -> None:
    """Score the trees in PREDICTED against those in GOLD. Either may be - for standard input.

    By default punctuation is removed by gold tag, no sentence is skipped, and a failed parse
    counts against recall.
    """
    if is_standard_stream(gold) and is_standard_stream(predicted):
        raise InputError("GOLD and PREDICTED cannot both be standard input")
    if param is None:
        _score(gold, predicted, encoding, as_json)
    else:
        _score_as_evalb(gold, predicted, param, encoding, as_json)


def _score(gold: str, predicted: str, encoding: str | None, as_json: bool) -> None:
    totals, first_mismatch = Totals(), None
    for gold_tree, tree, place in paired_trees(gold, predicted, encoding):
        totals.scores.append(scoring.score_pair(gold_tree, tree))
        if totals.scores[-1].status == "mismatched":
            first_mismatch = first_mismatch or place
    if first_mismatch:
        logging.getLogger("torchcky").warning(
            "%s: the words differ from the gold tree's; every such tree counts as a failure",
            first_mismatch,
        )
    if as_json:
        print_lines([_as_json(totals, _figures, scoring.CUTOFF_LENGTH, _SETTINGS)])
        return
    columns = [_figures(totals), _figures(totals.up_to(scoring.CUTOFF_LENGTH))]
    lines = [f"{key.replace('_', ' ').capitalize()}: {text}" for key, text in _SETTINGS.items()]
    lines += ["", f"{'all':>30}{f'len<={scoring.CUTOFF_LENGTH}':>10}"]
    for name, key in _ROWS.items():
        style = "10" if isinstance(columns[0][key], int) else "10.2f"
        lines.append(f"{name:20}" + "".join(format(column[key], style) for column in columns))
    print_lines(lines)


def _figures(totals: Totals) -> dict[str, float]:
    statuses = Counter(score.status for score in totals.scores)
    return {
        "sentences": statuses.total(),
        "failed": statuses["failed"],
        "mismatched": statuses["mismatched"],
        **totals.figures(),
    }


def _score_as_evalb(
    gold: str, predicted: str, param: str, encoding: str | None, as_json: bool
) -> None:
    parameters = read_parameters(param, unless_utf8(encoding, [param]))
    # Read first, so that a missing or corrupt file prints no part of a report.
    files = [read_tree_lines(path, unless_utf8(encoding, [path])) for path in (gold, predicted)]
    scores = Comparison(parameters, partial(click.echo, err=True)).scores(*files)
    try:
        if as_json:
            totals = Totals(list(scores))
            print_lines(
                [_as_json(totals, report.figures, parameters.cutoff_length, asdict(parameters))]
            )
        else:
            print_lines(report.report_lines(scores, parameters.cutoff_length))
    except TooManyErrors:
        raise click.exceptions.Exit(1) from None


def _as_json(
    totals: Totals,
    figures: Callable[[Totals], dict[str, float]],
    cutoff_length: int,
    settings: dict[str, Any],
) -> str:
    short = {"max_length": cutoff_length, **figures(totals.up_to(cutoff_length))}
    return json.dumps({**figures(totals), "short": short, "settings": settings}, default=sorted)
