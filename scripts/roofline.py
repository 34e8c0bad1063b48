"""Counts the work of the Triton kernels, and estimates a GPU's speed from it.

Nothing is timed. For exact Viterbi the counts follow from the grammar's tables, the sentences and
their best trees. For a latent grammar, the `torch` backend parses a sample to count its forests.
The default rates are those that NVIDIA publishes for the 40 GB A100.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest import mock

import click
import numpy as np
from measuring import EXISTING, sentences_in, spread_sample

from torchcky.backends.choice import make_backend
from torchcky.backends.device.tables import Tables, build_tables
from torchcky.backends.protocol import Batch, Resources
from torchcky.formats.loading import load_model
from torchcky.grammar.arrays import Floats, Integers
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.search.coarse_to_fine.device.search import DeviceSearch
from torchcky.search.coarse_to_fine.device.tables import FACINGS, unsplit_tables
from torchcky.search.coarse_to_fine.search import CoarseToFine
from torchcky.search.coarse_to_fine.torch import forests, seeding
from torchcky.search.request import requests_of
from torchcky.search.settings import Settings

SCORE_BYTES = 4
SECTOR_BYTES = 32
"""What a load costs when no neighbouring thread wants the rest of its sector."""
SUMMING_OPERATIONS = 14
"""For a term of a sum of logs: six plain ones, and two exponentials at a quarter of the rate."""
ENTRY_BYTES, EXPANSION_BYTES, EDGE_BYTES, SLOT_BYTES = 12, 16, 20, 12
SAMPLE = 200

Work = dict[str, Floats]
"""The mean for a sentence, by kernel: operations, bytes requested, and distinct bytes."""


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


def chart_work(tables: Tables, lengths: Integers, operations_per_term: int) -> Work:
    work: Work = defaultdict(lambda: np.zeros(3))
    units = np.array([operations_per_term / 2, SCORE_BYTES, SCORE_BYTES])
    for width in range(int(lengths.max()), 0, -1):
        spans = np.maximum(lengths - width + 1, 0).mean()
        for kernel, counts in span_counts(tables, width).items():
            work[kernel] += spans * units * counts
    return work


def viterbi_work(grammar: Grammar, batch: Batch) -> Work:
    tables = build_tables(grammar, "viterbi", False)
    work = chart_work(tables, batch.lengths, 2)
    trees = make_backend(grammar).viterbi(batch)
    terms = np.mean([traced_terms(tables, tree.nodes) for tree in trees])
    # Its loads are scattered. The few right children are taken to stay in the cache.
    work["trace"] = terms * np.array([2, 2 * SECTOR_BYTES, SECTOR_BYTES])
    return work


def coarse_to_fine_work(model: LatentGrammar, sentences: list[list[str]]) -> Work:
    search = CoarseToFine(model, Settings(), Resources())
    tables, lengths = unsplit_tables(search.hierarchy), np.array(list(map(len, sentences)))
    chart = chart_work(tables, lengths, SUMMING_OPERATIONS)
    del chart["count_edges"]
    work: Work = defaultdict(
        lambda: np.zeros(3), {"unsplit chart": sum(chart.values(), np.zeros(3))}
    )
    # The chart is read and written to transpose it, and the masses are zeroed and searched.
    chart_bytes = SCORE_BYTES * tables.row_count * np.mean(lengths * (lengths + 1) / 2)
    work["seed_forests"] += np.array([0, 4, 5]) * chart_bytes
    try_rules, fill_inside = seeding._Descent._try_rules, forests._Terms.inside

    def count_candidates(descent: Any, runs: Any, lefts: Any, *rest: Any, **options: Any) -> None:
        splits = 1 if lefts is None or options.get("one_split") else lefts.shape[1]
        candidates = splits * int(descent._table.offsets.diff()[runs].sum())
        each = np.array([SUMMING_OPERATIONS, EXPANSION_BYTES + 2 * SECTOR_BYTES, 0])
        work["seed_forests"] += candidates * each / len(sentences)
        try_rules(descent, runs, lefts, *rest, **options)

    def count_terms(terms: Any, semiring: Any) -> Any:
        pruning = semiring == "inside"
        products = len(terms.edges) * (len(FACINGS) if pruning else 1)
        own = EDGE_BYTES * len(terms.edges.unique_consecutive()) + SLOT_BYTES * len(terms.items)
        requested = products * (ENTRY_BYTES + 2 * SCORE_BYTES) + own
        counts = np.array([products * SUMMING_OPERATIONS, requested, own])
        work["prune_forests" if pruning else "decode_forests"] += counts / len(sentences)
        return fill_inside(terms, semiring)

    with (
        mock.patch.object(seeding._Descent, "_try_rules", count_candidates),
        mock.patch.object(forests._Terms, "inside", count_terms),
    ):
        DeviceSearch(search, Resources(), "torch").first_tries(requests_of(sentences))
    return work


@click.command(help=__doc__)
@click.argument("grammar_path", type=EXISTING)
@click.argument("sentences_path", type=EXISTING)
@click.option("--bandwidth", default=1555e9, show_default=True, help="Bytes a second from memory.")
@click.option("--rate", default=9.75e12, show_default=True, help="Float32 instructions a second.")
def main(grammar_path: Path, sentences_path: Path, bandwidth: float, rate: float) -> None:
    grammar = load_model(grammar_path)
    lines = sentences_in(sentences_path)
    if isinstance(grammar, Grammar):
        work = viterbi_work(grammar, Batch(*grammar.lexicon.encode(list(map(str.split, lines)))))
    elif isinstance(grammar, LatentGrammar):
        work = coarse_to_fine_work(grammar, list(map(str.split, spread_sample(lines, SAMPLE))))
    else:
        raise click.UsageError("only a grammar's work can be counted")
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
