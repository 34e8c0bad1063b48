"""A neural model's distribution, against enumeration of all trees."""

import copy
import math
from collections import Counter

import pytest
import torch

from tests.support.neural import every_tree
from torchcky import Parser, Tree, masks

SENTENCES = [["we", "ran"], ["owls", "hunt", "mice"], ["hide"]]
LENGTHS = [2, 3, 1]


@pytest.fixture
def parser(tiny_neural):
    return Parser(tiny_neural, threads=1)


def weighed(model, row, span_scores):
    """The trees of a sentence, their log weights [tree], and their charts [tree, ...]."""
    scores, trees, nodes = zip(*every_tree(model, SENTENCES[row]).values(), strict=True)
    charts = torch.zeros(len(trees), *span_scores.shape[1:])
    for chart, own in zip(charts, nodes, strict=True):
        for first, last, label in own:
            chart[first, last, model.labels.index(label)] += 1
    added = torch.where(charts > 0, charts * span_scores[row], 0).flatten(1).sum(1)
    return trees, torch.tensor(scores) + added, charts


def test_everything_equals_enumeration(parser, tiny_neural):
    torch.manual_seed(0)
    span_scores = torch.randn(3, 3, 3, len(parser.labels))
    span_scores[1, 1, 2, parser.labels.index("S")] = -math.inf
    found, plain = parser(SENTENCES, span_scores), parser(SENTENCES)
    for row in range(3):
        trees, weights, charts = weighed(tiny_neural, row, span_scores)
        shares, own = weights.softmax(0), weighed(tiny_neural, row, 0 * span_scores.exp())[1]
        marginals = torch.tensordot(shares, charts, 1)
        expected = {
            "log_partition": (found.log_partition, weights.logsumexp(0)),
            "max": (found.max, weights.max()),
            "marginals": (found.marginals, marginals),
            "entropy": (found.entropy(), torch.special.entr(shares).sum()),
            "kl": (found.kl(plain), (torch.xlogy(shares, shares) - shares * own).sum()),
        }
        for name, (one, other) in expected.items():
            torch.testing.assert_close(one[row], other, atol=1e-4, rtol=1e-4, msg=name)
        assert found.topk(4)[row] == [trees[place] for place in weights.topk(4).indices]
        assert found.mbr[row] == trees[(charts * (marginals - 0.5)).flatten(1).sum(1).argmax()]
        some = [list(trees[::7]) if other == row else [] for other in range(3)]
        logs = found.log_prob(some)[row]
        torch.testing.assert_close(logs, weights.log_softmax(0)[::7], atol=1e-4, rtol=1e-4)


def test_it_is_normalised_and_agrees_with_parse(parser):
    found, parses = parser(SENTENCES), list(parser.parse(SENTENCES))
    assert found.log_partition.tolist() == pytest.approx([0] * 3, abs=1e-4)
    assert found.argmax == [parse.tree for parse in parses]
    assert found.max.tolist() == pytest.approx([parse.logprob for parse in parses], abs=1e-4)


def test_a_tree_outside_the_model_has_no_probability(parser):
    texts = "(ROOT (S (N hide)))", "(NP (N hide))", "(ROOT (NP hide))"
    trees = [list(map(Tree.from_string, texts))]
    assert parser([["hide"]]).log_prob(trees).tolist() == [[-math.inf] * 3]


def test_samples_follow_the_probabilities(parser, tiny_neural):
    generator = torch.Generator().manual_seed(0)
    counts = Counter(map(str, parser(SENTENCES[:1]).sample(2000, generator=generator)[0]))
    for text, (score, *_) in every_tree(tiny_neural, SENTENCES[0]).items():
        assert counts[text] / 2000 == pytest.approx(math.exp(score), abs=0.035)


def test_masks_keep_just_the_trees_that_they_should(parser, tiny_neural):
    def kept(mask, rule):
        trees = every_tree(tiny_neural, SENTENCES[1]).values()
        mass = sum(math.exp(score) for score, _, nodes in trees if rule(nodes))
        found = parser(SENTENCES, mask=mask).log_partition.tolist()
        assert found == pytest.approx([0, math.log(mass), 0], abs=1e-4)

    for bracket in (0, 1), (1, 2):

        def has(nodes, bracket=bracket):
            return any(node[:2] == bracket for node in nodes)

        brackets = [[], [bracket], []]
        kept(masks.required_brackets(LENGTHS, brackets, parser), has)
        for given in (parser, None):
            kept(masks.forbidden_brackets(LENGTHS, brackets, given), lambda nodes: not has(nodes))
    tags = [[None] * 2, [None, "V", None], [None]]
    kept(masks.given_tags(tags, parser), lambda nodes: (1, 1, "V") in nodes)


def test_a_sentence_without_a_parse_spoils_nothing(parser):
    tag_scores = torch.zeros(3, 3, 2)
    tag_scores[1, 2] = -math.inf
    found = parser.requires_grad_()(SENTENCES, tag_scores=tag_scores)
    assert found.log_partition.tolist() == pytest.approx([2 * math.log(2), -math.inf, math.log(2)])
    assert (found.argmax[1], found.mbr[1], found.marginals[1].any()) == (None, None, False)
    found.max[0].backward()
    assert all(each.grad.isfinite().all() for each in parser.parameters() if each.grad is not None)


def test_gradients_equal_finite_differences(parser):
    parser.double()

    def results(bias, span_scores):
        arguments = SENTENCES[:1], span_scores
        found = torch.func.functional_call(parser, {"as_first_bias": bias}, arguments)
        return found.log_partition, found.entropy()

    inputs = parser.as_first_bias.clone(), torch.randn(1, 2, 2).double()
    assert torch.autograd.gradcheck(results, [each.requires_grad_() for each in inputs])


def test_training_changes_what_is_parsed_saved_and_copied(parser, tmp_path):
    gold = Tree.from_string("(ROOT (V owls) (S (NP (V hunt) (N mice))))")
    assert next(parser.parse(SENTENCES[1:2])).tree != gold
    optimiser = torch.optim.Adam(parser.requires_grad_().parameters(), lr=0.1)
    for _ in range(25):
        optimiser.zero_grad()
        parser(SENTENCES[1:2]).log_prob([gold]).neg().backward()
        optimiser.step()
    parser.save(tmp_path / "tuned")
    twins = parser, Parser.load(tmp_path / "tuned"), copy.deepcopy(parser)
    parses = [next(twin.parse(SENTENCES[1:2], threads=1)) for twin in twins]
    assert {(parse.brackets, parse.logprob) for parse in parses} == {(str(gold), parses[0].logprob)}
