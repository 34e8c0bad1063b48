"""Every quantity of every kind against enumeration, on each sentence of a mixed batch."""

from collections import Counter, defaultdict

import pytest
import torch
from torch.testing import assert_close

from tests.distributions.models import MODELS, model, noise
from torchcky.distributions.nodes import nodes_of

every_model = pytest.mark.parametrize("name", MODELS)
TOLERANCES = {torch.float32: 2e-5, torch.float64: 1e-10}


def enumerated(case, shape):
    """The log partition, max, entropy and marginals, differentiable by plain autograd."""
    rows = []
    for row in range(len(case.lengths)):
        derivations, scores = case.enumerate(row)
        counts = torch.zeros(len(derivations), *shape[1:3], (*shape, 1)[3], dtype=torch.float64)
        for count, derivation in zip(counts.numpy(), derivations, strict=True):
            for node in derivation.nodes:
                count[node] += 1
        logs = scores.log_softmax(0)
        best = scores.max() if derivations else scores.new_tensor(-torch.inf)
        marginals = torch.tensordot(logs.exp(), counts, 1).view(shape[1:])
        rows.append((scores.logsumexp(0), best, -(logs.exp() * logs).sum(), marginals))
    return [torch.stack(values) for values in zip(*rows, strict=True)]


def quantities(distribution):
    return [
        distribution.log_partition,
        distribution.max,
        distribution.entropy(),
        distribution.marginals,
    ]


def tree_probabilities(case, row):
    derivations, scores = case.enumerate(row)
    trees, totals = {}, defaultdict(float)
    for derivation, probability in zip(derivations, scores.softmax(0).tolist(), strict=True):
        (tree,) = derivation.shown
        trees[str(tree)] = tree
        totals[str(tree)] += probability
    return list(trees.values()), torch.tensor(list(totals.values()), dtype=torch.float64)


@every_model
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_values_and_their_gradients(name, dtype):
    case = model(name).to(dtype).requiring_grad()
    found = quantities(case())
    assert (found[2] > 0.1).sum() >= 2
    close = {"atol": TOLERANCES[dtype], "rtol": TOLERANCES[dtype]}
    for value, expected in zip(found, enumerated(case, found[-1].shape), strict=True):
        assert value.dtype == dtype
        assert_close(value.double(), expected, **close)
        (weights,) = noise(7, value.shape)
        gradients = torch.autograd.grad(value, case.inputs, weights.to(dtype), retain_graph=True)
        wanted = torch.autograd.grad(expected, case.inputs, weights, retain_graph=True)
        # Where two derivations tie for the best, either's gradient is right.
        if not (value is found[1] and name in ("parser", "dense-long")):
            assert_close(gradients, wanted, **close)


@every_model
def test_log_prob_of_every_tree(name):
    case = model(name)
    rows = [tree_probabilities(case, row) for row in range(len(case.lengths))]
    found = case().log_prob([trees[:150] for trees, _ in rows]).exp()
    for row, (_, expected) in zip(found, rows, strict=True):
        assert_close(row[: len(expected)], expected[:150])
        assert not row[len(expected) :].any()


@every_model
def test_argmax_and_topk_are_the_best_distinct_trees(name):
    case, k = model(name), 12
    distribution = case()
    for row, (trees, best) in enumerate(
        zip(distribution.topk(k), distribution.argmax, strict=True)
    ):
        derivations, scores = case.enumerate(row)
        highest = {}
        for place in scores.argsort(descending=True).tolist():
            highest.setdefault(str(derivations[place].shown[0]), scores[place].item())
        assert len(set(map(str, trees))) == len(trees)
        assert [highest[str(tree)] for tree in trees] == pytest.approx(list(highest.values())[:k])
        assert highest[str(best)] == pytest.approx(scores.max()) if trees else best is None


@every_model
def test_samples_fit_the_distribution(name):
    case, draws = model(name), 1000
    samples = case().sample(draws, generator=torch.Generator().manual_seed(0))
    for row, drawn in enumerate(samples):
        trees, probabilities = tree_probabilities(case, row)
        counts = Counter(map(str, drawn))
        assert set(counts) <= set(map(str, trees))
        assert len(drawn) == (draws if trees else 0)
        # Pearson's test, with the rarer trees pooled into bins that each expect about 25 draws.
        order = probabilities.argsort()
        bins = (probabilities[order].cumsum(0) * 40).long()
        seen = torch.tensor([counts[str(tree)] for tree in trees], dtype=torch.float64)
        expected = bins.bincount(probabilities[order] * draws)
        observed, expected = bins.bincount(seen[order])[expected > 0], expected[expected > 0]
        statistic = ((observed - expected) ** 2 / expected).sum()
        assert statistic <= len(expected) + 4 * (2 * len(expected)) ** 0.5


@every_model
def test_a_generator_repeats_its_samples(name):
    def draw(seed):
        return model(name)().sample(5, generator=torch.Generator().manual_seed(seed))

    assert draw(1) == draw(1) != draw(2)


@every_model
def test_no_tree_has_less_risk_than_mbr(name):
    case = model(name)
    distribution = case()
    marginals = enumerated(case, distribution.marginals.shape)[-1]
    for row, found in enumerate(distribution.mbr):
        trees, _ = tree_probabilities(case, row)
        shares = marginals[row].view(*marginals.shape[1:3], -1)

        def risk(tree, shares=shares):
            spans = {
                (node.first, node.last, distribution.labels.index(node.label))
                for node in nodes_of(tree)
                if node.label is not None
            }
            return sum(1 - 2 * shares[span].item() for span in spans)

        if not trees:
            assert found is None
        elif name.startswith("parser"):
            # Every word keeps a tag, so only the phrases are free.
            likely = {
                tuple(span) for span in (shares > 0.5).nonzero().tolist() if span[0] < span[1]
            }
            chart = distribution.to_chart(distribution.mbr)[row].permute(2, 0, 1).triu(1)
            assert {tuple(span) for span in chart.permute(1, 2, 0).nonzero().tolist()} == likely
            assert found.leaves() == trees[0].leaves()
        else:
            assert risk(found) <= min(map(risk, trees)) + 1e-9


@every_model
@pytest.mark.parametrize("labelled", [False, True])
def test_a_mask_keeps_the_trees_that_obey_it(name, labelled):
    case = model(name)
    shape = case().marginals.shape
    shape = (*shape, 1)[:4] if labelled else (*shape[:3], 1)
    mask = noise(5, shape)[0] > -1.2
    distribution = case.build(*case.inputs, mask=mask if labelled else mask[..., 0])
    allowed = mask.expand(-1, -1, -1, len(distribution.labels))
    for row, total in enumerate(distribution.log_partition):
        derivations, scores = case.enumerate(row)
        kept = [all(allowed[row][node] for node in each.nodes) for each in derivations]
        expected = scores[torch.tensor(kept, dtype=torch.bool)].logsumexp(0)
        if labelled or "hidden" not in name:
            assert_close(total, expected)
        else:
            assert total <= expected + 1e-9
    assert not distribution.marginals.view(allowed.shape)[~allowed].any()
    for trees in (distribution.argmax, distribution.sample()):
        assert not distribution.to_chart(trees).view(allowed.shape)[~allowed].any()
