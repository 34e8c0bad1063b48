"""The pruned distribution against enumeration, with pruning off and on."""

import copy
from collections import Counter
from functools import partial

import numpy as np
import pytest
import torch
from torch.func import functional_call

import torchcky
from tests.search.coarse_to_fine.models import all_trees, nodes_of, random_latent, tree_weights
from tests.search.coarse_to_fine.test_exactness import ALL_LEVELS
from tests.support.grammars import random_sentences
from torchcky import masks
from torchcky.distributions.pruned import product
from torchcky.search.coarse_to_fine.search import CoarseToFine
from torchcky.search.rendering import build_tree

LENGTHS = [3, 1, 4, 2]
SENTENCES = random_sentences(0, LENGTHS)


@pytest.fixture
def nothing_pruned(monkeypatch):
    monkeypatch.setattr(product, "CoarseToFine", partial(CoarseToFine, schedule=ALL_LEVELS))


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def span_noise(parser, seed=0):
    return noise(len(LENGTHS), 4, 4, len(parser.labels), seed=seed)


def enumerated(model, distribution, row, span_scores):
    """The trees of a sentence, their nodes as charts, and their weights [member, tree]."""
    words = SENTENCES[row]
    derivations = all_trees(model, len(words))
    trees = [build_tree(np.array(nodes_of(model, d)), model.labels, words) for d in derivations]
    charts = torch.stack(
        [
            distribution.to_chart([tree if at == row else None for at in range(len(LENGTHS))])[row]
            for tree in trees
        ]
    ).double()
    weights = [tree_weights(model, m, words, derivations) for m in range(len(model.members))]
    gains = torch.where(charts > 0, charts * span_scores[row], 0).sum((1, 2, 3))
    return trees, charts, torch.tensor(np.array(weights)) * gains.exp()


@pytest.mark.usefixtures("nothing_pruned")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("members", "substates"), [(1, 3), (3, 11)])
def test_it_is_the_mean_of_the_members_distributions(members, substates, dtype):
    model = random_latent(1, members, substates, zeros=0.1)
    parser = torchcky.Parser(model).to(dtype)
    scores = span_noise(parser)
    scores[2, 1, 2, parser.labels.index("A")] = -torch.inf
    found = parser(SENTENCES, scores.to(dtype), prune=True)
    close = partial(torch.testing.assert_close, check_dtype=False, rtol=0)
    tolerance = 2e-5 if dtype == torch.float32 else 1e-9
    for row in range(len(LENGTHS)):
        trees, charts, weights = enumerated(model, found, row, scores)
        shares = (weights / weights.sum(1, keepdim=True)).mean(0)
        close(found.log_partition[row], weights.sum(1).log().mean(), atol=tolerance)
        close(found.marginals[row], torch.tensordot(shares, charts, 1), atol=tolerance)
        expected = Counter()
        for tree, share in zip(trees, shares.tolist(), strict=True):
            expected[str(tree)] += share
        some = list(expected)[:: len(expected) // 20 + 1]
        lists = [[torchcky.Tree.from_string(t) for t in some if at == row] for at in range(4)]
        probabilities = found.log_prob(lists)[row].exp()
        close(probabilities.tolist(), [expected[tree] for tree in some], atol=tolerance)


@pytest.mark.usefixtures("nothing_pruned")
@pytest.mark.parametrize("given_tags", [False, True])
def test_one_grammar_gives_what_the_flat_one_does_and_its_gradients(given_tags):
    parser = torchcky.Parser(random_latent(2, zeros=0.2)).double().requires_grad_()
    spans = span_noise(parser).requires_grad_()
    tags = noise(4, 4, len(parser.tags)).requires_grad_() if given_tags else None
    mask = masks.required_brackets(LENGTHS, [[], [], [(1, 2)], []], parser)
    leaves = [spans, parser.binary_weights, parser.unary_weights]
    leaves.append(tags if given_tags else parser.lexicon_weights)

    def results(prune):
        trees = parser(SENTENCES, spans, mask, tags, prune=prune)
        other = parser(SENTENCES, spans.flip(0), None, tags, prune=prune)
        values = [trees.log_partition, trees.marginals, trees.entropy(), trees.kl(other)]
        values += [trees.log_prob(parser(SENTENCES).argmax).nan_to_num(neginf=0)]
        losses = [(value * noise(*value.shape)).sum() for value in values]
        gradients = [torch.autograd.grad(loss, leaves, retain_graph=True) for loss in losses]
        assert other.kl(trees).isinf().tolist() == [False, False, True, False]
        return values, gradients, trees.mbr

    (*found, trees), (*expected, exact_trees) = results(True), results(False)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)
    assert trees == exact_trees


@pytest.mark.usefixtures("nothing_pruned")
def test_the_entropies_of_a_product_are_the_means_of_its_members():
    model = random_latent(3, members=2)
    parser = torchcky.Parser(model).double()
    own, theirs = span_noise(parser), span_noise(parser, seed=1)

    def results(parser, prune):
        one, other = (parser(SENTENCES, scores, prune=prune) for scores in (own, theirs))
        return torch.stack([one.entropy(), one.cross_entropy(other), one.kl(other)])

    alone = [type(model)(**{**vars(model), "members": (member,)}) for member in model.members]
    expected = sum(results(torchcky.Parser(each).double(), False) for each in alone) / 2
    torch.testing.assert_close(results(parser, True), expected, rtol=0, atol=1e-6)
    with pytest.raises(ValueError, match="same kind"):
        parser(SENTENCES, prune=True).kl(torchcky.Parser(alone[0]).double()(SENTENCES, prune=True))


@pytest.mark.parametrize("quantity", ["log_partition", "marginals", "entropy", "log_prob"])
def test_gradcheck_over_a_pruned_forest(quantity):
    parser = torchcky.Parser(random_latent(1, members=2, most_substates=2)).double()
    trees = parser(SENTENCES, prune=True).argmax

    def value(spans, tags, unary):
        arguments = SENTENCES, spans, None, tags
        found = functional_call(parser, {"unary_weights": unary}, arguments, {"prune": True})
        if quantity == "log_prob":
            return found.log_prob(trees)
        return found.entropy() if quantity == "entropy" else getattr(found, quantity)

    inputs = span_noise(parser), noise(4, 4, len(parser.tags)), parser.unary_weights.clone()
    inputs = [each.requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(value, inputs, fast_mode=True)
    if quantity == "log_partition":
        assert torch.autograd.gradgradcheck(value, inputs, fast_mode=True)


def test_float32_gradients_equal_those_of_float64():
    def gradients(dtype):
        parser = torchcky.Parser(random_latent(1, 3, 9)).to(dtype).requires_grad_()
        spans = span_noise(parser).to(dtype).requires_grad_()
        loss = parser(SENTENCES, spans, prune=True).log_partition @ noise(4).to(dtype)
        return torch.autograd.grad(loss, [spans, *parser.parameters()])

    found, expected = gradients(torch.float32), gradients(torch.float64)
    torch.testing.assert_close(found, expected, check_dtype=False, rtol=0, atol=1e-5)
    assert all(gradient.any() for gradient in found)


def test_pruning_leaves_a_distribution_over_the_trees_that_parse_ranks():
    parser, sentences = torchcky.Parser(random_latent(0, 2, 6)), random_sentences(0, [4, 12, 2])
    found, parses = parser(sentences, prune=True), list(parser.parse(sentences, kbest=2))
    assert found.argmax == [parse.tree for parse in parses]
    assert found.topk(2)[1] == [tree for tree, _ in parses[1].kbest]
    torch.testing.assert_close(found.max - found.log_partition, found.log_prob(found.argmax))
    short = parser(sentences[:1], prune=True)
    (kept,) = short.topk(10_000)
    assert 1 < len(kept) < len(all_trees(random_latent(0, 2, 6), 4))
    assert short.log_prob([kept]).exp().sum().item() == pytest.approx(1, abs=2e-3)


@pytest.mark.usefixtures("nothing_pruned")
def test_samples_fit_the_distribution():
    parser, draws = torchcky.Parser(random_latent(1, members=2)), 600
    found = parser(SENTENCES[3:], span_noise(parser)[3:, :2, :2].float(), prune=True)
    (drawn,) = found.sample(draws, generator=torch.Generator().manual_seed(0))
    counts = Counter(map(str, drawn))
    expected = draws * found.log_prob([list(map(torchcky.Tree.from_string, counts))])[0].exp()
    assert len(counts) > 2
    assert expected.sum() > 0.97 * draws
    assert ((torch.tensor(list(counts.values())) - expected).abs() < 4 * expected.sqrt() + 2).all()


@pytest.mark.parametrize("how", ["mask", "scores", "huge scores"])
def test_pruning_sees_masks_and_span_scores(how):
    parser, (words,) = torchcky.Parser(random_latent(0, 2, 6)), random_sentences(0, [9])
    scores = torch.zeros(1, 9, 9)
    scores[0, 2, 5] = -25
    assert parser([words], scores, prune=True).marginals[0, 2, 5].sum() == 0
    if how == "mask":
        found = parser(
            [words], scores, masks.required_brackets([9], [[(2, 5)]], parser), prune=True
        )
    else:
        scores = -scores if how == "scores" else -4e4 * scores
        found = parser([words], scores, prune=True)
    assert found.marginals[0, 2, 5].sum() > 0.999
    assert found.to_chart(found.argmax)[0, 2, 5].any()


def test_a_sentence_without_a_tree_leaves_the_others_alone():
    parser = torchcky.Parser(random_latent(0, members=2)).requires_grad_()
    found, alone = (parser(each, prune=True) for each in (["zzz ko", "ko mu ko"], ["ko mu ko"]))
    assert found.log_partition.tolist() == [-torch.inf, alone.log_partition.item()]
    assert found.argmax[0] is found.sample()[0] is found.mbr[0] is None
    assert not found.marginals[0].any()
    assert found.entropy()[0] == 0
    found.log_partition.sum().backward()
    assert parser.binary_weights.grad.isfinite().all()
    nothing = parser(["zzz"], prune=True)
    assert (nothing.argmax, nothing.mbr, nothing.max.item()) == ([None], [None], -torch.inf)


def test_changed_weights_are_pruned_with_and_a_used_parser_can_be_copied():
    parser = torchcky.Parser(random_latent(0))
    before = parser(SENTENCES, prune=True).log_partition
    parser = copy.deepcopy(parser)
    parser.binary_weights.data += 1
    gained = parser(SENTENCES, prune=True).log_partition - before
    assert gained.tolist() == pytest.approx([length - 1 for length in LENGTHS], abs=1e-4)
