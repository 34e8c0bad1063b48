"""Faults of numerics, batching and autograd that other libraries have had."""

import gc
import math

import nltk
import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.distributions.models import dense, low_rank, noise, span_crf, sparse
from torchcky import DensePCFG, LowRankPCFG, Parser, SpanCRF, Tree

A = nltk.PCFG.fromstring("X -> X X [0.25] | 'ko' [0.75]")
KINDS = pytest.mark.parametrize("kind", ["spans", "dense", "low-rank", "parser"])


def grammar_a(kind, lengths, padding=0.0):
    """X -> X X [0.25] | 'ko' [0.75], and the zeros that each node's score is added from."""
    size, quarter = max(lengths), math.log(0.25)
    within = (torch.arange(size) < torch.tensor(lengths)[:, None])[:, None].expand(-1, size, -1)
    spans = torch.where(within.triu(), 0.0, padding).requires_grad_()
    terms = torch.where(within[:, 0, :, None], math.log(0.75), padding)
    if kind == "spans":
        weights = torch.where(torch.eye(size, dtype=torch.bool), math.log(0.75), quarter)
        return SpanCRF(spans + weights, lengths), spans
    if kind == "parser":
        return Parser.from_nltk(A)([["ko"] * n for n in lengths], spans, tag_scores=terms), spans
    if kind == "dense":
        rules = [torch.full((1, 2, 2), quarter)]
    else:
        rules = [torch.full((1, 1), quarter), torch.zeros(2, 1), torch.zeros(2, 1)]
    make = DensePCFG if kind == "dense" else LowRankPCFG
    return make(terms, *rules, torch.zeros(1), lengths, span_scores=spans), spans


def inside_of_a(words):
    trees = math.comb(2 * words - 2, words - 1) // words
    return math.log(trees) + (words - 1) * math.log(0.25) + words * math.log(0.75)


def test_absent_rules_and_an_unparsable_row_give_finite_gradients():
    rules = torch.full((1, 3, 3), -math.inf)
    rules[0, 1, 2] = 0
    owls, hunt = [math.log(0.5), -math.inf], [-math.inf, 0]
    inputs = torch.tensor([[owls, hunt], [hunt, owls]]), rules, torch.zeros(1)
    distribution = DensePCFG(*(tensor.requires_grad_() for tensor in inputs))
    assert distribution.log_partition.tolist() == pytest.approx([math.log(0.5), -math.inf])
    assert distribution.argmax == [Tree.from_string("(0 (1 0) (2 1))"), None]
    distribution.log_partition[0].backward()
    assert_close(inputs[0].grad, torch.stack([torch.eye(2), torch.zeros(2, 2)]))
    assert torch.equal(rules.grad == 0, rules == -math.inf)
    assert_close(rules.grad.sum(), torch.tensor(1.0))


@KINDS
def test_scores_of_a_million_leave_probabilities_in_range(kind):
    large = (1e6 + noise(0, (1, 6, 6))[0]).float()

    def make(spans):
        if kind == "spans":
            return SpanCRF(spans)
        if kind == "parser":
            return Parser.from_nltk(A)(["ko " * 6], spans)
        shapes = [(1, 2, 2)] if kind == "dense" else [(1, 1), (2, 1), (2, 1)]
        inputs = map(torch.zeros, [(1, 6, 1), *shapes, (1,)])
        return (DensePCFG if kind == "dense" else LowRankPCFG)(*inputs, span_scores=spans)

    found, exact = make(large), make(large.double() - 1e6)
    trees, close = exact.topk(42), {"atol": 1e-5, "rtol": 1e-5, "check_dtype": False}
    assert_close(found.marginals, exact.marginals, **close)
    assert_close(found.log_prob(trees), exact.log_prob(trees), **close)
    assert found.entropy().item() == pytest.approx(exact.entropy().item(), abs=0.05)
    assert found.argmax == exact.argmax


@KINDS
@pytest.mark.parametrize("padding", [0.0, 1e4, math.nan])
def test_padding_changes_nothing_and_gets_no_gradient(kind, padding):
    lengths = [1, 3, 7]
    distribution, spans = grammar_a(kind, lengths, padding)
    expected = list(map(inside_of_a, lengths))
    if kind in ("dense", "low-rank"):
        expected[0] = -math.inf
    assert distribution.log_partition.tolist() == pytest.approx(expected)
    distribution.log_partition.sum().backward(retain_graph=True)
    (distribution.entropy().sum() + distribution.marginals.square().sum()).backward()
    for row, length in enumerate(lengths):
        alone, own = grammar_a(kind, [length])
        (alone.log_partition + alone.entropy() + alone.marginals.square().sum()).backward()
        assert_close(spans.grad[row], torch.nn.functional.pad(own.grad[0], (0, 7 - length) * 2))
        assert distribution.argmax[row] == alone.argmax[0]


class Allocations(TorchDispatchMode):
    """The most bytes that the results of torch's operations hold at one time."""

    def __init__(self):
        super().__init__()
        self.alive, self.peak = {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and not function.is_view:
            storage = result.untyped_storage()
            self.alive[StorageWeakRef(storage)] = storage.nbytes()
            self.alive = {key: size for key, size in self.alive.items() if not key.expired()}
            self.peak = max(self.peak, sum(self.alive.values()))
        return result


@KINDS
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_repeated_marginals_keep_nothing_alive(kind, mode):
    references = []
    gc.disable()
    try:
        for _ in range(5):
            with mode():
                marginals = grammar_a(kind, [20])[0].marginals
            assert marginals.grad_fn is None
            assert marginals.sum() == pytest.approx(39, abs=1e-3)
            references.append(StorageWeakRef(marginals.untyped_storage()))
        assert all(reference.expired() for reference in references[:-1])
    finally:
        gc.enable()


def test_forward_and_backward_need_a_few_charts_of_memory():
    shapes = (8, 60, 40), (40, 80, 80), (40,)
    inputs = [tensor.float().requires_grad_() for tensor in noise(0, *shapes)]
    with Allocations() as allocations:
        DensePCFG(*inputs).log_partition.sum().backward()
    chart = 8 * 60 * 60 * 80 * 4
    assert chart < allocations.peak < 10 * chart
    assert inputs[1].grad.sum() == pytest.approx(8 * 59, rel=1e-4)


def test_thousands_of_symbols_never_build_the_rule_tensor():
    shapes = (1, 5, 2000), (1000, 8), (3000, 8), (3000, 8), (1000,)
    inputs = [tensor.float().requires_grad_() for tensor in noise(0, *shapes)]
    with Allocations() as allocations:
        distribution = LowRankPCFG(*inputs)
        distribution.log_prob(distribution.sample()).backward()
        assert len(distribution.mbr[0].leaves()) == 5
    # One parent's rules alone would take 36 MB.
    assert allocations.peak < 10_000_000
    assert inputs[1].grad.any()


@KINDS
def test_a_k_above_the_count_gives_every_tree_once(kind):
    (trees,) = grammar_a(kind, [4])[0].topk(9)
    assert len(trees) == len(set(map(str, trees))) == 5


@KINDS
def test_forty_words_have_a_best_tree_a_probability_and_a_top_fifty(kind):
    distribution, _ = grammar_a(kind, [40])
    best = 39 * math.log(0.25) + 40 * math.log(0.75)
    assert distribution.max.item() == pytest.approx(best)
    assert distribution.log_partition.item() == pytest.approx(inside_of_a(40))
    (trees,) = distribution.topk(50)
    assert len(set(map(str, trees))) == 50
    assert distribution.log_prob([trees[:3]])[0].tolist() == pytest.approx(
        [best - inside_of_a(40)] * 3
    )


@KINDS
def test_a_loss_on_one_marginal_reaches_the_span_scores(kind):
    distribution, spans = grammar_a(kind, [3])
    marginal = distribution.marginals[0, 0, 1].sum()
    marginal.backward()
    assert marginal.item() == pytest.approx(0.5)
    assert_close(spans.grad[0], torch.tensor([[0, 0.25, 0], [0, 0, -0.25], [0, 0, 0]]))


@KINDS
def test_every_decoder_gives_a_labelled_tree_for_two_words(kind):
    distribution, _ = grammar_a(kind, [2])
    text = {"spans": "(0 (0 0) (0 1))", "parser": "(X (X ko) (X ko))"}.get(kind, "(0 (1 0) (1 1))")
    decoded = distribution.argmax, distribution.mbr, distribution.sample(), *distribution.topk(3)
    assert decoded == ([Tree.from_string(text)],) * 4
    assert distribution.log_prob(decoded[0]).item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("make", [span_crf, dense, low_rank, lambda: sparse(17, scored=True)])
@pytest.mark.parametrize("spread", [30, 300, 3000])
def test_symbols_further_apart_than_a_float_reaches(make, spread):
    case = make()
    scaled = [-1] if len(case.inputs) == 4 else range(len(case.inputs))
    for place in scaled:
        case.inputs[place] = case.inputs[place] * spread
    case = case.to(torch.float32).requiring_grad()
    expected = torch.stack([case.enumerate(row)[1].logsumexp(0) for row in range(4)])
    found = case().log_partition
    assert_close(found, expected.float())
    gradients = (torch.autograd.grad(total.sum(), case.inputs) for total in (found, expected))
    assert_close(*gradients, atol=2e-3, rtol=0)
    with torch.inference_mode():
        assert_close(
            case().marginals, case.to(torch.float64)().marginals.float(), atol=2e-3, rtol=0
        )


@pytest.mark.parametrize("gap", [80, 200, 2000])
def test_the_only_parse_may_use_a_symbol_far_below_its_cell(gap):
    rules = torch.full((3, 4, 4), -math.inf)
    # Symbols 1 and 2 each cover any words, but 2 pays for each, and only 2 leads to the root.
    rules[1, 3, [1, 3]], rules[2, 3, [2, 3]], rules[0, 3, 2] = 0, -gap, 0
    roots = torch.tensor([0, -math.inf, -math.inf])
    distribution = DensePCFG(torch.zeros(1, 6, 1), rules.requires_grad_(), roots)
    assert distribution.log_partition.item() == pytest.approx(-4 * gap)
    distribution.log_partition.backward()
    assert rules.grad[2, 3, 2:].tolist() == pytest.approx([3, 1])
    assert distribution.sample() == distribution.argmax == distribution.mbr
