"""What every backend must do. A subclass supplies the `make_backend` fixture."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.support.grammars import random_grammar, random_sentences, reference_chart, rescore
from torchcky.backends.protocol import Batch, Resources, Threshold
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.lexicon import Lexicon

VARIANTS = ("plain", "span_mask", "span_scores", "tag_scores")


def host(array):
    return array if isinstance(array, np.ndarray) else array.numpy(force=True)


def make_batch(grammar, seed, lengths, variant):
    """A batch with NaN as padding, and each sentence's tag scores and gates for the reference."""
    random = np.random.default_rng(seed)
    batch = Batch(*grammar.lexicon.encode(random_sentences(seed, lengths)))
    count, size, symbols = len(lengths), max(lengths), len(grammar.symbols)
    tags, gates = grammar.lexicon.scores(batch.entries), np.zeros((count, size, size, symbols))
    padding = np.arange(size) >= batch.lengths[:, None]
    if variant == "tag_scores":
        tags = random.normal(size=tags.shape)
        batch = replace(batch, tag_scores=np.where(padding[..., None], np.nan, tags))
    if variant == "span_mask":
        batch = replace(batch, span_mask=random.random((count, size, size)) < 0.9)
        gates[~batch.span_mask] = -np.inf
    if variant == "span_scores":
        scores = -random.random((count, size, size, 3))
        scores[random.random(scores.shape) < 0.05] = -np.inf
        channels = (np.arange(symbols) % 4 - 1).astype(np.int32)[::-1].copy()
        gates = np.where(channels >= 0, scores[..., channels], 0)
        outside = padding[:, None] | np.tri(size, k=-1, dtype=bool)
        scores[outside] = np.nan
        batch = replace(batch, span_scores=scores, symbol_labels=channels)
    return batch, [(tags[row, :length], gates[row]) for row, length in enumerate(lengths)]


def root(grammar, tags, semiring, gates=None):
    return reference_chart(grammar, tags, semiring, gates)[0, -1, grammar.start]


def chain_grammar(weights, words):
    """`S -> A A`, and `A -> A A` and `B -> B B` with their own weights for the word `ko`."""
    names = ("S", "A", "B")
    return Grammar(
        names,
        names,
        0,
        np.array([[0, 1, 1], [1, 1, 1], [2, 2, 2]], np.int32),
        np.log(weights),
        np.zeros((0, 2), np.int32),
        np.zeros(0),
        Lexicon.from_items(["ko"], np.array([0, 0]), np.array([1, 2]), np.log(words)),
    )


def catalan(index):
    return math.comb(2 * index, index) // (index + 1)


class BackendSuite:
    """`make_backend(grammar, resources=Resources())` builds the backend under test."""

    seeds = range(6)
    lengths = (1, 2, 7, 3, 5, 5, 6, 4, 5, 5, 5, 6, 5, 4, 5, 5, 6, 5, 5, 6, 5)
    long_length = 60

    def cases(self, variant):
        for seed in self.seeds:
            grammar = random_grammar(seed, symbols=5 + seed % 3, binary=20, unary=seed % 4 * 2)
            yield grammar, *make_batch(grammar, seed, self.lengths, variant)

    @pytest.mark.parametrize("variant", VARIANTS)
    def test_viterbi_finds_a_best_tree(self, make_backend, variant):
        parsed = 0
        for grammar, batch, rows in self.cases(variant):
            for found, (tags, gates) in zip(
                make_backend(grammar).viterbi(batch), rows, strict=True
            ):
                chart = reference_chart(grammar, tags, "viterbi", gates)
                assert found.score == pytest.approx(chart[0, -1, grammar.start], abs=1e-4)
                assert found.edges == np.isfinite(chart).sum()
                if found.score == -np.inf:
                    assert len(found.nodes) == 0
                else:
                    parsed += 1
                    rescored = rescore(grammar, found.nodes, tags, gates)
                    assert rescored == pytest.approx(found.score, abs=1e-4)
        assert parsed

    @pytest.mark.parametrize("variant", VARIANTS)
    def test_inside_sums_all_trees(self, make_backend, variant):
        for grammar, batch, rows in self.cases(variant):
            expected = [root(grammar, tags, "inside", gates) for tags, gates in rows]
            assert host(make_backend(grammar).inside(batch)) == pytest.approx(expected, abs=1e-4)

    @pytest.mark.parametrize("semiring", ["viterbi", "inside"])
    def test_chart_holds_every_item(self, make_backend, semiring):
        grammar = random_grammar(1, binary=20)
        batch, rows = make_batch(grammar, 1, (4, 1, 6), "span_scores")
        charts = host(make_backend(grammar).chart(batch, semiring))
        for chart, (tags, gates) in zip(charts, rows, strict=True):
            expected = np.full(chart.shape, -np.inf)
            expected[: len(tags), : len(tags)] = reference_chart(grammar, tags, semiring, gates)
            np.testing.assert_allclose(chart, expected, atol=1e-4)

    @pytest.mark.parametrize("double", [False, True])
    @pytest.mark.parametrize("variant", ["plain", "span_mask", "span_scores"])
    def test_expectations_are_gradients(self, make_backend, variant, double):
        """Along a random direction in each kind of weight, against central differences."""
        random, step = np.random.default_rng(0), 1e-4
        tolerance = 1e-6 if double else 2e-4
        for seed in self.seeds[:3]:
            grammar = random_grammar(seed + 1, binary=20, unary=5)
            batch, rows = make_batch(grammar, seed, (5, 1, 4, 5, 2), variant)
            if batch.symbol_labels is None:
                batch = replace(batch, symbol_labels=np.arange(6, dtype=np.int32) % 4 - 1)
            found = make_backend(grammar, Resources(double=double)).expectations(batch)
            scores, *counts = map(host, found)
            for row, (tags, gates) in enumerate(rows):
                assert scores[row] == pytest.approx(
                    root(grammar, tags, "inside", gates), abs=tolerance
                )
                for kind, count in enumerate(counts):
                    direction = random.normal(size=count[row].shape)
                    if scores[row] == -np.inf:
                        assert not count[row].any()
                        continue
                    ends = [
                        self._moved(
                            grammar, tags, gates, batch.symbol_labels, kind, sign * direction
                        )
                        for sign in (step, -step)
                    ]
                    slope = (ends[0] - ends[1]) / (2 * step)
                    assert (count[row] * direction).sum() == pytest.approx(slope, abs=tolerance)

    @staticmethod
    def _moved(grammar, tags, gates, channels, kind, move):
        if kind == 0:
            grammar = replace(grammar, binary_weights=grammar.binary_weights + move)
        elif kind == 1:
            grammar = replace(grammar, unary_weights=grammar.unary_weights + move)
        elif kind == 2:
            tags = tags + move[: len(tags)]
        else:
            gates = gates + np.where(channels >= 0, move[..., channels], 0)
        return root(grammar, tags, "inside", gates)

    @pytest.mark.parametrize("word", [0.75, 1e-2, 1e-9, 1e-30])
    def test_symbols_far_apart_in_one_cell(self, make_backend, word):
        """The root needs A alone, which sinks ever further under B."""
        size = self.long_length
        grammar = chain_grammar([0.25, 0.25, 0.25], [word, 0.75])
        batch = Batch(*grammar.lexicon.encode([["ko"] * size, ["ko"] * 2]))
        best = [(size - 1) * math.log(0.25) + size * math.log(word), math.log(0.25 * word**2)]
        inside = [best[0] + math.log(catalan(size - 1)), best[1]]
        backend = make_backend(grammar)
        assert [tree.score for tree in backend.viterbi(batch)] == pytest.approx(best, rel=1e-5)
        assert host(backend.inside(batch)) == pytest.approx(inside, rel=1e-5)
        found = backend.expectations(batch)
        assert host(found.log_partition) == pytest.approx(inside, rel=1e-5)
        np.testing.assert_allclose(host(found.binary), [[1, size - 2, 0], [1, 0, 0]], rtol=2e-3)

    @pytest.mark.parametrize("with_context", [False, True])
    def test_threshold_drops_items_inside_the_fill(self, make_backend, with_context):
        random = np.random.default_rng(3)
        grammar = random_grammar(1, binary=24, unary=0)
        batch, rows = make_batch(grammar, 1, (6, 3, 6, 5), "plain")
        before, after = -random.random((2, 4, 6, 6)).astype(np.float32)
        context = -random.random((6, 6, 6)).astype(np.float32) * with_context
        floors = np.array([-9, -5, -7, -np.inf], np.float32)
        threshold = Threshold(floors, before, after, context if with_context else None)
        found = make_backend(grammar).viterbi(replace(batch, threshold=threshold))
        dropped = 0
        for row, (tags, gates) in enumerate(rows):
            size = len(tags)
            for width in range(size):
                chart = reference_chart(grammar, tags, "viterbi", gates)
                for first, last in zip(range(size - width), range(width, size), strict=True):
                    bound = before[row, first] + after[row, last] + context[first, size - 1 - last]
                    low = chart[first, last] + bound < floors[row]
                    dropped += np.isfinite(chart[first, last, low]).sum()
                    gates[first, last, low] = -np.inf
            chart = reference_chart(grammar, tags, "viterbi", gates)
            assert found[row].edges == np.isfinite(chart).sum()
            assert found[row].score == pytest.approx(chart[0, -1, 0], abs=1e-4)
        assert dropped

    def test_ties_do_not_depend_on_batch_or_threads(self, make_backend):
        grammar = random_grammar(2, binary=24, unary=6)
        grammar = replace(
            grammar,
            binary_weights=0 * grammar.binary_weights,
            unary_weights=0 * grammar.unary_weights,
        )
        batch, _ = make_batch(grammar, 0, self.lengths, "plain")
        together = make_backend(grammar, Resources(threads=2)).viterbi(batch)
        cramped = make_backend(grammar, Resources(max_memory=4000))
        for row in range(0, len(together), 3):
            (alone,) = cramped.viterbi(batch.select(np.array([row])))
            assert alone.nodes.tolist() == together[row].nodes.tolist()
        assert any(len(tree.nodes) for tree in together)

    def test_counts_are_gradients_where_span_scores_make_a_cycle_gain(self, make_backend):
        grammar = replace(
            chain_grammar([1, 1, 1], [1, 1]),
            unary=np.array([[1, 1]], np.int32),
            unary_weights=np.log([0.01]),
        )
        backend = make_backend(grammar, Resources(double=True))

        def batch(score):
            scores, channels = np.full((1, 2, 2, 1), score), np.array([-1, 0, -1], np.int32)
            entries, lengths = grammar.lexicon.encode([["ko", "ko"]])
            return Batch(entries, lengths, span_scores=scores, symbol_labels=channels)

        rise = host(backend.inside(batch(5.0001)))[0] - host(backend.inside(batch(4.9999)))[0]
        assert host(backend.expectations(batch(5.0)).spans).sum() == pytest.approx(
            rise / 2e-4, rel=1e-4
        )

    def test_grammar_without_binary_rules(self, make_backend):
        grammar = replace(
            chain_grammar([1, 1, 1], [0.5, 0.25]),
            binary=np.zeros((0, 3), np.int32),
            binary_weights=np.zeros(0),
            unary=np.array([[0, 1], [0, 2]], np.int32),
            unary_weights=np.zeros(2),
        )
        batch = Batch(*grammar.lexicon.encode([["ko"], ["ko", "ko"], ["unknown"]]))
        backend = make_backend(grammar)
        assert [tree.nodes.tolist() for tree in backend.viterbi(batch)] == [
            [[0, 1], [1, 0]],
            [],
            [],
        ]
        assert np.exp(host(backend.inside(batch))) == pytest.approx([0.75, 0, 0])
