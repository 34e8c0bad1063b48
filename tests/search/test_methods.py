"""The searches of plain grammars, against a plain CKY and against each other."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.grammars import random_grammar, random_sentences, reference_chart, rescore
from torchcky.backends.choice import make_backend
from torchcky.backends.cpu.backend import NumbaBackend
from torchcky.backends.protocol import Batch, Resources
from torchcky.errors import InputError
from torchcky.grammar.lexicon import Lexicon
from torchcky.search.beam import chart as beam_chart
from torchcky.search.beam import merit
from torchcky.search.beam.search import Beam
from torchcky.search.bounded import chart as sparse_chart
from torchcky.search.bounded.bounds import Bounds
from torchcky.search.bounded.fill import BY_WIDTH, LEFT_CORNER
from torchcky.search.bounded.iterative import threshold_mask
from torchcky.search.engine import Engine
from torchcky.search.methods import make_search
from torchcky.search.settings import Settings

EXACT = [
    {"search": "rounded"},
    {"search": "iterative"},
    {"search": "iterative", "step": 2.0},
    {"search": "iterative", "bound": "context", "step": 3.0},
    {"search": "astar"},
    {"search": "astar", "bound": "context"},
]
LENGTHS = (1, 2, 3, 5, 6, 6, 7, 9)


@st.composite
def grammars(draw):
    """With pure tags among the symbols, and sometimes with weights above 1 or many ties."""
    seed = draw(st.integers(0, 10**6))
    grammar = random_grammar(seed, symbols=8, binary=40, unary=draw(st.integers(0, 8)))
    binary, unary = grammar.binary[:, 0] < 6, grammar.unary[:, 0] < 6
    weights = grammar.binary_weights[binary] * draw(st.sampled_from([1, 4, -1]))
    lexicon = grammar.lexicon
    entries = np.repeat(np.arange(3), np.diff(lexicon.offsets))
    items = np.stack([entries, lexicon.tags[lexicon.item_tags]], axis=1)
    items = np.unique(np.concatenate([items, [[0, 6], [1, 7], [2, 7]]]), axis=0)
    word_weights = np.log(np.random.default_rng(seed).uniform(0.01, 2, len(items)))
    if draw(st.booleans()):
        weights, word_weights = weights.round(), word_weights.round()
    return replace(
        grammar,
        binary=grammar.binary[binary],
        binary_weights=weights,
        unary=grammar.unary[unary],
        unary_weights=grammar.unary_weights[unary],
        lexicon=Lexicon.from_items(lexicon.words, *items.T, word_weights),
    )


def batch_of(grammar, lengths=LENGTHS):
    batch = Batch(*grammar.lexicon.encode(random_sentences(0, lengths)))
    scores = grammar.lexicon.scores(batch.entries)
    return batch, [scores[row, :length] for row, length in enumerate(lengths)]


def search(grammar, batch, backend="numba", **options):
    host = NumbaBackend(grammar, Resources())
    chosen = host if backend == "numba" else make_backend(grammar, backend)
    return make_search(chosen, lambda: host, Settings(**options))(batch)


def viterbi_outside(grammar, chart):
    size, (parents, lefts, rights) = len(chart), grammar.binary.T
    outside = np.full(chart.shape, -np.inf)
    outside[0, -1, grammar.start] = 0
    for width in range(size, 0, -1):
        for first in range(size - width + 1):
            last = first + width - 1
            cell = outside[first, last]
            for _ in grammar.symbols:
                np.maximum.at(
                    cell, grammar.unary[:, 1], cell[grammar.unary[:, 0]] + grammar.unary_weights
                )
            above = cell[parents] + grammar.binary_weights
            for split in range(first, last):
                np.maximum.at(outside[first, split], lefts, above + chart[split + 1, last, rights])
                np.maximum.at(outside[split + 1, last], rights, above + chart[first, split, lefts])
    return outside


def check_exact(grammar, found, words):
    for tree, tags in zip(found, words, strict=True):
        best = reference_chart(grammar, tags, "viterbi")[0, -1, grammar.start]
        assert tree.score == pytest.approx(best, abs=1e-4)
        if best > -np.inf:
            assert rescore(grammar, tree.nodes, tags) == pytest.approx(best, abs=1e-4)


@given(grammars())
def test_exact_searches_find_the_best_score(grammar):
    batch, words = batch_of(grammar)
    for options in EXACT:
        check_exact(grammar, search(grammar, batch, **options), words)


@settings(max_examples=5)
@given(grammars())
def test_iterative_search_on_a_backend_that_applies_thresholds(grammar):
    batch, words = batch_of(grammar, (1, 4, 6))
    for options in EXACT[1:4]:
        check_exact(grammar, search(grammar, batch, "torch", **options), words)


@settings(max_examples=60)
@given(grammars())
def test_rounded_and_iterative_search_break_ties_as_exhaustive_search_does(grammar):
    batch, _ = batch_of(grammar, (*LENGTHS, 20, 70))
    expected = [tree.nodes.tolist() for tree in search(grammar, batch, search="exhaustive")]
    for method in ("rounded", "iterative"):
        assert [tree.nodes.tolist() for tree in search(grammar, batch, search=method)] == expected


@given(grammars(), st.sampled_from(["best", "context"]))
def test_bounds_are_admissible(grammar, kind):
    batch, words = batch_of(grammar)
    bounds = Bounds(NumbaBackend(grammar, Resources()), kind, 1 << 30)
    threshold = bounds.threshold(batch, np.zeros(len(words)))
    for row, tags in enumerate(words):
        size, chart = len(tags), reference_chart(grammar, tags, "viterbi")
        bound = threshold.before[row, :size, None] + threshold.after[row, None, :size]
        if threshold.context is not None:
            bound = bound + threshold.context[:size, size - 1 :: -1]
        alive = chart > -np.inf
        assert (bound[alive] >= viterbi_outside(grammar, chart)[alive] - 1e-3).all()


@given(grammars(), st.sampled_from([0.0, 3.0]))
def test_lookahead_keeps_every_item_of_the_trees_above_its_floor(grammar, slack):
    """It keeps no fewer items than those trees have, and no more than the static bound does."""
    batch, words = batch_of(grammar)
    charts = [reference_chart(grammar, tags, "viterbi") for tags in words]
    floors = np.array([max(chart[0, -1, 0], -99) for chart in charts]) - slack - 0.01
    bounds = Bounds(NumbaBackend(grammar, Resources()), "best", 1 << 30)
    masks = threshold_mask(grammar, batch, floors, Resources())
    for row, chart in enumerate(charts):
        needed = chart + viterbi_outside(grammar, chart) > floors[row] + 0.005
        assert masks[row, : len(chart), : len(chart)][needed].all()
        floor, one = floors[row : row + 1], batch.select(np.array([row]))
        (tree,) = bounds.each_group(one, lambda group, floor=floor: group.parse(floor))
        assert needed.sum() <= tree.edges <= masks[row].sum() + 2 * len(chart)


@given(grammars(), st.sampled_from([BY_WIDTH, LEFT_CORNER]))
def test_unpruned_cross_product_fills_the_whole_chart_in_either_order(grammar, order):
    batch, words = batch_of(grammar)
    bounds = Bounds(NumbaBackend(grammar, Resources()), "best", 1 << 30)
    found = bounds.each_group(batch, lambda group: group.parse(group.totals - np.inf, order=order))
    check_exact(grammar, found, words)
    for tree, tags in zip(found, words, strict=True):
        if tree.score > -np.inf:
            assert tree.edges == np.isfinite(reference_chart(grammar, tags, "viterbi")).sum()


@given(grammars())
def test_approximate_searches_give_a_real_tree_whenever_there_is_one(grammar):
    batch, words = batch_of(grammar)
    best = search(grammar, batch, search="exhaustive")
    narrow = {"search": "beam", "beam_width": 1, "beam_margin": 0.01}
    for options in (narrow, {"search": "beam"}, {"search": "best-first"}):
        for tree, exact, tags in zip(search(grammar, batch, **options), best, words, strict=True):
            assert (tree.score > -np.inf) == (exact.score > -np.inf)
            if tree.score > -np.inf:
                assert tree.score <= exact.score + 1e-4
                assert rescore(grammar, tree.nodes, tags) == pytest.approx(tree.score, abs=1e-4)


@settings(max_examples=60)
@given(grammars())
def test_a_beam_without_limits_finds_the_best_score_by_itself(grammar):
    batch, words = batch_of(grammar)
    beam = Beam(NumbaBackend(grammar, Resources()), width=10**9, margin=1e9)
    check_exact(grammar, beam.guess(batch), words)


@pytest.mark.parametrize("method", ["iterative", "beam"])
@pytest.mark.parametrize("merit_entries", [0, 1000])
def test_what_outgrows_its_memory_falls_back_on_the_dense_kernel(
    monkeypatch, method, merit_entries
):
    monkeypatch.setattr(sparse_chart, "_MOST_ENTRIES", 4)
    monkeypatch.setattr(beam_chart, "_ENTRIES_A_WORD", 1)
    monkeypatch.setattr(merit, "_MOST_ENTRIES", merit_entries)
    grammar = random_grammar(1, binary=30)
    batch, words = batch_of(grammar, (12, 9))
    check_exact(grammar, search(grammar, batch, search=method), words)


def test_rounded_search_stays_exact_when_costs_saturate():
    grammar = random_grammar(1, binary=30)
    grammar = replace(grammar, binary_weights=grammar.binary_weights * 40 - 60)
    batch, words = batch_of(grammar, (12, 9, 3, 2))
    found = search(grammar, batch, search="rounded")
    assert -np.inf < found[0].score < -512 < found[-1].score
    check_exact(grammar, found, words)


def test_searches_of_the_cpu_are_refused_on_other_backends():
    with pytest.raises(InputError, match="numba backend only"):
        Engine(random_grammar(0), Settings(search="beam", backend="torch"))


@pytest.mark.parametrize("memory", [1000, 30_000])
def test_an_agenda_that_outgrows_the_budget_falls_back_on_the_dense_kernel(memory):
    grammar = random_grammar(1, binary=30)
    batch, words = batch_of(grammar, (20,))
    host = NumbaBackend(grammar, Resources(max_memory=memory))
    found = make_search(host, lambda: host, Settings(search="astar"))(batch)
    check_exact(grammar, found, words)
    assert (
        found[0].edges
        == host.viterbi(batch)[0].edges
        > search(grammar, batch, search="astar")[0].edges
    )
