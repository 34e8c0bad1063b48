"""The block protocol on torch and Triton, against Numba."""

import numpy as np
import pytest
import torch

from tests.search.coarse_to_fine.models import random_latent
from tests.support.grammars import random_grammar, random_sentences
from torchcky.backends.protocol import Resources
from torchcky.grammar.arrays import offsets_of
from torchcky.grammar.latent.hierarchy import latent_hierarchy
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.search.coarse_to_fine.cpu.forests import prune
from torchcky.search.coarse_to_fine.forest import Words
from torchcky.search.coarse_to_fine.protocol import make_block_backend
from torchcky.search.coarse_to_fine.search import CoarseToFine
from torchcky.search.coarse_to_fine.torch import seeding
from torchcky.search.coarse_to_fine.torch.backend import TorchBlocks
from torchcky.search.request import requests_of
from torchcky.search.settings import Settings

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def random_words(hierarchy, level, lengths):
    """No tag can produce the very first word, so the first sentence has no tree."""
    shape = sum(lengths), hierarchy.levels[level].columns[-1]
    scores = np.random.default_rng(level).random(shape, np.float32) ** 3
    scores[0] = 0
    return Words(offsets_of(np.array(lengths)), scores)


def anchored_rules(forest):
    """The edges, in a form that does not depend on how items are numbered."""
    sentences = np.repeat(np.arange(len(forest.roots) - 1), np.diff(forest.roots))
    items = [*zip(sentences.tolist(), forest.items.tolist(), strict=True), ()]
    parents = np.repeat(np.arange(len(forest.items)), np.diff(forest.offsets))
    for side in (forest.edges["left"], forest.edges["right"]):
        assert (parents < side)[side >= 0].all()
    edges = zip(parents, forest.edges.tolist(), strict=True)
    return sorted(
        (items[top], rule, items[left], items[right]) for top, (rule, left, right) in edges
    )


def whole_trees(forest):
    return prune(forest, np.ones(len(forest.edges), bool))[0]


def assert_same_weights(backend, hierarchy, forest, words, threshold):
    numba, level = make_block_backend(hierarchy, "numba", Resources()), len(hierarchy.levels) - 1
    for method, extra in (("posteriors", [threshold]), ("viterbi", [])):
        found, expected = (
            getattr(one, method)(forest, level, words, *extra) for one in (backend, numba)
        )
        np.testing.assert_allclose(found[0], expected[0], atol=1e-4)
        np.testing.assert_allclose(found[1], expected[1], atol=1e-5)
        assert expected[1].any()


@pytest.mark.parametrize("threshold", [0.0, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_torch_equals_numba(seed, threshold):
    hierarchy, lengths = latent_hierarchy(random_latent(seed, zeros=0.3), []), [2, 3, 6, 1, 4]
    backend = TorchBlocks(hierarchy, Resources(DEVICE, max_memory=1 << (30 - 8 * seed)))
    coarse, fine = (random_words(hierarchy, level, lengths) for level in (0, 1))
    forest = make_block_backend(hierarchy, "numba", Resources()).seed(coarse, threshold)
    # Any tensor that is made without naming its device would land on this one, and fail.
    with torch.device("meta"):
        assert anchored_rules(backend.seed(coarse, threshold)) == anchored_rules(forest)
        assert_same_weights(backend, hierarchy, whole_trees(forest), fine, threshold)


def test_triton_equals_numba(triton_device, tall_tiles, monkeypatch):
    from torchcky.search.coarse_to_fine.triton import backend as blocks

    monkeypatch.setattr(blocks, "_TILES", {"tile_substates": 2, "tile_entries": 8, "warps": 1})
    hierarchy, lengths = latent_hierarchy(random_latent(0, zeros=0.3), []), [1, 3]
    backend = blocks.TritonBlocks(hierarchy, Resources(triton_device))
    coarse, fine = (random_words(hierarchy, level, lengths) for level in (0, 1))
    forest = make_block_backend(hierarchy, "numba", Resources()).seed(coarse, 0.05)
    assert anchored_rules(backend.seed(coarse, 0.05)) == anchored_rules(forest)
    assert_same_weights(backend, hierarchy, whole_trees(forest), fine, 0.2)


@pytest.mark.parametrize("decode", ["max-rule", "viterbi"])
@pytest.mark.parametrize("model", [random_latent(1, members=2), random_grammar(2, binary=24)])
def test_the_whole_search_finds_numbas_trees(model, decode):
    sentences = [["unknown", "ko"], *random_sentences(0, [3, 1, 5, 4])]
    found, expected = (
        CoarseToFine(model, Settings(decode=decode), Resources(device), name).outcomes(
            requests_of(sentences)
        )
        for name, device in (("torch", DEVICE), ("numba", "cpu"))
    )
    for (tree, status, *_), (expected_tree, expected_status, *_) in zip(
        found, expected, strict=True
    ):
        assert status == expected_status
        # Without substates, trees with the same rules in another order tie.
        arrange = list if isinstance(model, LatentGrammar) else sorted
        assert arrange(tree.nodes.tolist()) == arrange(expected_tree.nodes.tolist())
        assert tree.score == pytest.approx(expected_tree.score, abs=1e-3)
    assert any(len(tree.nodes) for tree, *_ in found)


def test_a_crowded_forest_alone_gets_a_higher_threshold(monkeypatch):
    hierarchy = latent_hierarchy(random_latent(0), [])
    backend, words = (
        TorchBlocks(hierarchy, Resources(DEVICE)),
        random_words(hierarchy, 0, [1, 2, 7]),
    )
    loose = backend.seed(words, 1e-6)
    monkeypatch.setattr(seeding, "EDGES_PER_WORD", 20)
    tight = backend.seed(words, 1e-6)
    before, after = (np.diff(forest.offsets[forest.roots]) for forest in (loose, tight))
    assert 0 < after[2] <= 7 * 20 < before[2]
    assert after[1] == before[1] > 0
