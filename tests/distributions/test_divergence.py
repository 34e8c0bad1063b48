"""`cross_entropy` and `kl` against enumeration, with gradients for both distributions."""

import copy
from dataclasses import replace
from math import inf, log

import nltk
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.distributions.models import MODELS, dense, independent, low_rank, model, noise, span_crf
from torchcky import Parser, SpanCRF

SHORT = {"lengths": (3, 2)}


def moved(case):
    """The same parts are absent, and the others have new scores."""
    steps = noise(9, *(tensor.shape for tensor in case.inputs))
    return replace(
        case, inputs=[old + 0.5 * step for old, step in zip(case.inputs, steps, strict=True)]
    )


def other_rank(case):
    terms, *factors, roots = case.inputs
    return replace(case, inputs=[terms, *(factor[..., :2] for factor in factors), roots])


def enumerated(own, other):
    """The cross entropy and the divergence."""
    rows = []
    for row in range(len(own.lengths)):
        logs, their_logs = (case.enumerate(row)[1].log_softmax(0) for case in (own, other))
        rows.append(torch.stack([-logs.exp() @ their_logs, logs.exp() @ (logs - their_logs)]))
    return torch.stack(rows).T


def assert_enumerated(own, other):
    own, other = own.requiring_grad(), other.requiring_grad()
    found = torch.stack([own().cross_entropy(other()), own().kl(other())])
    expected = enumerated(own, other)
    assert (expected[1] > 0.01).any()
    assert_close(found, expected)
    (weights,), inputs = noise(3, found.shape), own.inputs + other.inputs
    assert_close(*(torch.autograd.grad(value, inputs, weights) for value in (found, expected)))


@pytest.mark.parametrize("name", MODELS)
def test_values_and_gradients_for_both(name):
    assert_enumerated(model(name), moved(model(name)))


@pytest.mark.parametrize(
    "pair",
    [
        (dense(1, shared=True, **SHORT), dense(2, scored=True, **SHORT)),
        (low_rank(1, **SHORT), other_rank(low_rank(2, **SHORT))),
        (low_rank(1, **SHORT), independent(2, **SHORT)),
    ],
    ids=["shared-and-scored", "two-ranks", "with-and-without-parents"],
)
def test_two_of_a_kind_may_differ_in_their_inputs(pair):
    assert_enumerated(*pair)
    assert_enumerated(*pair[::-1])


@pytest.mark.parametrize("make", [span_crf, dense, low_rank, independent])
def test_gradcheck(make):
    case = make(**SHORT).requiring_grad()
    count = len(case.inputs)

    def both(*inputs):
        own, other = case.build(*inputs[:count]), case.build(*inputs[count:])
        return torch.cat([own.kl(other), own.cross_entropy(other)])

    inputs = case.inputs + moved(make(**SHORT)).requiring_grad().inputs
    torch.manual_seed(0)
    assert gradcheck(both, inputs, fast_mode=True)
    assert make is low_rank or gradgradcheck(both, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["spans", "dense", "low-rank", "independent-children", "parser"])
def test_a_tree_that_the_other_rules_out_makes_them_infinite(name):
    case = model(name).requiring_grad()
    whole = case()
    mask = torch.ones(whole.marginals.shape[:3], dtype=torch.bool)
    mask[0, 0, 1] = mask[3] = False
    part = case.build(*case.inputs, mask=mask)
    lost = whole.log_partition - part.log_partition
    assert 0 < lost[0] < lost[3] == inf
    for found in (whole.kl(part), whole.cross_entropy(part) - whole.entropy()):
        assert found.tolist() == pytest.approx([inf, 0, 0, inf])
        gradients = torch.autograd.grad(found.sum(), case.inputs, retain_graph=True)
        assert all(gradient.isfinite().all() for gradient in gradients)
    assert part.kl(whole).tolist() == pytest.approx([lost[0].item(), 0, 0, 0])


@pytest.mark.parametrize("make", [dense, low_rank, independent])
def test_an_absent_rule_counts_only_where_it_could_be_used(make):
    own, other = make(lengths=(3, 2)), make(lengths=(3, 2))
    # No left child is the first nonterminal. Two words have no use for one.
    if make is dense:
        other.inputs[1][:, :, 0] = -inf
    else:
        other.inputs[-3][:, 0] = -inf
    assert own().kl(other()).tolist() == pytest.approx([inf, 0])


def test_two_parsers_must_have_the_same_rules():
    rules = "X -> X X [0.5] | 'ko' [0.5]"
    parser, sentences = Parser.from_nltk(nltk.PCFG.fromstring(rules)), ["ko ko ko"]
    trained = copy.deepcopy(parser)
    trained.binary_weights -= 1
    assert parser(sentences).cross_entropy(trained(sentences)).item() == pytest.approx(log(2))
    closed = torch.tensor([[[1, 0, 1], [1, 1, 1], [1, 1, 1]]]) > 0
    assert parser(sentences).kl(trained(sentences, mask=closed)).item() == inf
    stranger = Parser.from_nltk(nltk.PCFG.fromstring(rules.replace("X", "Y")))
    with pytest.raises(ValueError, match="same trees"):
        parser(sentences).kl(stranger(sentences))


@pytest.mark.parametrize(
    "other",
    [SpanCRF(torch.zeros(1, 3, 3), [2]), SpanCRF(torch.zeros(1, 3, 3, 2)), torch.zeros(1, 3, 3)],
)
def test_another_kind_or_other_trees_are_refused(other):
    with pytest.raises(ValueError, match=r"other must be .* SpanCRF .*\[1, 3, 3\].*\[3\]"):
        SpanCRF(torch.zeros(1, 3, 3)).kl(other)
