"""Counts the work of the Triton kernels in exact Viterbi, and estimates a GPU's speed from it.

Nothing is timed. The counts follow from the grammar's tables, the sentences and their best trees.
The default rates are those that NVIDIA publishes for the 40 GB A100.
"""

from collections import defaultdict
from pathlib import Path

import click
import numpy as np
from measuring import EXISTING, sentences_in

from torchcky.backends.choice import make_backend
from torchcky.backends.device.tables import Tables, build_tables
from torchcky.backends.protocol import Batch
from torchcky.formats.loading import load_model
from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.grammar import Grammar

SCORE_BYTES = 4
SECTOR_BYTES = 32
"""What a load costs when no neighbouring thread wants the rest of its sector."""


def span_counts(tables: Tables, width: int) -> dict[str, tuple[int, int, int]]:
    """For one span, by kernel: operations, scores loaded and stored, and distinct such scores."""
    symbols, pairs = len(tables.symbol_rows), len(tables.pairs)
    links, later_rows = len(tables.links.columns), tables.row_count - symbols
    terms = children = 0
    for group, splits in zip(tables.pair_groups, (1, 1, width - 1), strict=True):
        terms += splits * (group.stop - group.start)
        children += splits * sum(len(np.unique(side)) for side in tables.pairs[group].T)
    rules, tags = len(tables.rules.columns), len(tables.tag_rows)
    binary = {
        "join_pairs": (2 * terms, 2 * terms + pairs, children + pairs),
        "multiply, binary rules": (2 * rules, rules + symbols, pairs + symbols),
    }
    return {
        **(
            binary if width > 1 else {"multiply, words": (2 * tags, tags + symbols, tags + symbols)}
        ),
        "multiply, unary closure": (2 * links, links + later_rows, 2 * later_rows),
        "count_edges": (2 * symbols, symbols, symbols),
    }


def traced_terms(tables: Tables, nodes: Integers) -> int:
    """The rules times the splits that are tried along one tree."""
    terms, widths, rule_counts = 0, [], tables.rules.sizes
    for symbol, arity in nodes[::-1].tolist():
        if arity == 0:
            widths.append(1)
        elif arity == 2:
            widths.append(widths.pop() + widths.pop())
            terms += int(rule_counts[symbol]) * (widths[-1] - 1)
    return terms


def count_work(grammar: Grammar, batch: Batch) -> dict[str, Floats]:
    """The mean for a sentence, by kernel: operations, bytes requested, and distinct bytes."""
    tables, units = build_tables(grammar, "viterbi", False), np.array([1, SCORE_BYTES, SCORE_BYTES])
    work: dict[str, Floats] = defaultdict(lambda: np.zeros(3))
    for width in range(int(batch.lengths.max()), 0, -1):
        spans = np.maximum(batch.lengths - width + 1, 0).mean()
        for kernel, counts in span_counts(tables, width).items():
            work[kernel] += spans * units * counts
    trees = make_backend(grammar).viterbi(batch)
    terms = np.mean([traced_terms(tables, tree.nodes) for tree in trees])
    # Its loads are scattered. The few right children are taken to stay in the cache.
    work["trace"] = terms * np.array([2, 2 * SECTOR_BYTES, SECTOR_BYTES])
    return work


@click.command(help=__doc__)
@click.argument("grammar_path", type=EXISTING)
@click.argument("sentences_path", type=EXISTING)
@click.option("--bandwidth", default=1555e9, show_default=True, help="Bytes a second from memory.")
@click.option("--rate", default=9.75e12, show_default=True, help="Float32 instructions a second.")
def main(grammar_path: Path, sentences_path: Path, bandwidth: float, rate: float) -> None:
    grammar = load_model(grammar_path)
    if not isinstance(grammar, Grammar):
        raise click.UsageError("a latent grammar is not parsed exhaustively")
    sentences = [line.split() for line in sentences_in(sentences_path)]
    work = count_work(grammar, Batch(*grammar.lexicon.encode(sentences)))
    work["total"] = operations, requested, distinct = np.sum(list(work.values()), axis=0)
    click.echo("| Kernel | Operations, M | Requested, MB | Distinct, MB |\n|---|--:|--:|--:|")
    for kernel, counts in work.items():
        click.echo(f"| {kernel} | {' | '.join(f'{count / 1e6:.2f}' for count in counts)} |")
    click.echo("\n| Limit (an estimate) | Sentences/s |\n|---|--:|")
    for limit, speed in (
        ("arithmetic", rate / operations),
        ("memory, if caches serve every repeated load of a launch", bandwidth / distinct),
        ("memory, if they serve none", bandwidth / requested),
    ):
        click.echo(f"| {limit} | {float(f'{speed:.2g}'):,.0f} |")


if __name__ == "__main__":
    main()
