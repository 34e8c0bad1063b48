import math

import pytest
import torch

from torchcky import DensePCFG, LowRankPCFG, SpanCRF, Tree

SPANS, TERMS, RULES, ROOTS = map(torch.zeros, [(2, 3, 3, 4), (2, 3, 2), (2, 1, 3, 3), (2, 1)])
PAIR = Tree.from_string("(0 (1 a) (2 b))")


def holding(tensor, value, *place):
    tensor = tensor.clone()
    tensor[place] = value
    return tensor


def low_rank(*shapes):
    return LowRankPCFG(TERMS, *map(torch.zeros, shapes), ROOTS)


MISTAKES = {
    r"span_scores .*\[sentence, first, last, label\].*not \[3, 3\]": lambda: SpanCRF(
        SPANS[0, 0, :, :3]
    ),
    r"span_scores .*first=3, last=3.*not \[2, 3, 2, 4\]": lambda: SpanCRF(SPANS[:, :, :2]),
    r"span_scores .*not list": lambda: SpanCRF([[0.0]]),
    r"span_scores .*nan at \[1, 0, 2, 3\]": lambda: SpanCRF(holding(SPANS, math.nan, 1, 0, 2, 3)),
    r"span_scores .*inf at \[0, 1, 1, 0\]": lambda: SpanCRF(holding(SPANS, math.inf, 0, 1, 1)),
    r"lengths \[sentence\].*1 to 3, not \[3, 4\]": lambda: SpanCRF(SPANS, [3, 4]),
    r"lengths \[sentence\].*not \[0, 3\]": lambda: DensePCFG(TERMS, RULES, ROOTS, [0, 3]),
    r"lengths .*whole": lambda: SpanCRF(SPANS, [1.5, 3]),
    r"lengths .*\[sentence=2\], not \[1\]": lambda: SpanCRF(SPANS, [3]),
    r"mask .*boolean": lambda: SpanCRF(SPANS, mask=SPANS),
    r"mask .*label=4": lambda: SpanCRF(SPANS, mask=SPANS[..., :2] == 0),
    r"labels .*label=4": lambda: SpanCRF(SPANS, labels="aabc"),
    r"labels .*strings": lambda: SpanCRF(SPANS, labels=[1, 2, 3, 4]),
    r"labels .*empty": lambda: SpanCRF(SPANS, labels=["", "a", "b", "c"]),
    r"words .*strings": lambda: SpanCRF(SPANS, words=torch.ones(2, 3)),
    r"words .*\[3, 3\]": lambda: SpanCRF(SPANS, words=["a", "b"]),
    r"terms .*\[sentence, position, preterminal\]": lambda: DensePCFG(TERMS[0], RULES, ROOTS),
    r"terms .*nan at \[0, 2, 0\]": lambda: DensePCFG(holding(TERMS, math.nan, 0, 2), RULES, ROOTS),
    r"rules .*symbol=3, symbol=3": lambda: DensePCFG(TERMS, RULES[..., :2], ROOTS),
    r"rules .*sentence=2": lambda: DensePCFG(TERMS, torch.zeros(3, 1, 3, 3), ROOTS),
    r"rules .*nan": lambda: DensePCFG(TERMS, holding(RULES, math.nan, 1), ROOTS),
    r"rules is on meta": lambda: DensePCFG(TERMS, RULES.to("meta"), ROOTS),
    r"roots .*nonterminal=1": lambda: DensePCFG(TERMS, RULES, torch.zeros(2, 2)),
    r"rights .*symbol=3, rank=5": lambda: low_rank((1, 5), (3, 5), (3, 4)),
    r"k must": lambda: SpanCRF(SPANS).topk(0),
    r"count must": lambda: SpanCRF(SPANS).sample(1.5),
    r"trees .*sentence=2": lambda: SpanCRF(SPANS).log_prob([PAIR]),
    r"trees\[1\] .*3 words": lambda: SpanCRF(SPANS, [2, 3]).log_prob([PAIR, PAIR]),
    r"trees .*label '2'": lambda: SpanCRF(SPANS[..., :2], [2, 2]).log_prob([PAIR, None]),
    r"trees\[0\] is not binary": lambda: SpanCRF(SPANS, [2, 2]).log_prob([Tree("0", [PAIR])] * 2),
    r"trees\[0\] .*not a binary tree": lambda: SpanCRF(SPANS).log_prob(SPANS),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_the_argument_and_its_axes(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("label", [0, 17, 39])
def test_one_bad_score_among_many_labels_is_found(value, label):
    with pytest.raises(ValueError, match=rf"\[0, 1, 2, {label}\]"):
        SpanCRF(holding(torch.zeros(1, 3, 3, 40), value, 0, 1, 2, label))


def test_scores_that_change_before_the_first_result_are_read_again():
    scores = torch.zeros(1, 2, 2)
    distribution = SpanCRF(scores)
    scores += 1
    assert distribution.log_partition.item() == 3


def test_a_result_that_is_changed_in_place_leaves_the_others_alone():
    distribution = DensePCFG(TERMS.double(), RULES, ROOTS, [2, 2])
    distribution.log_partition.div_(2)
    assert distribution.log_prob([PAIR, PAIR]).tolist() == pytest.approx([math.log(1 / 4)] * 2)


def test_trees_take_the_given_labels_and_words():
    scores = torch.zeros(1, 2, 2, 2)
    scores[0, 0, 1, 1] = 1
    (tree,) = SpanCRF(scores, labels=["W", "S"], words=[["owls", "hunt"]]).argmax
    assert str(tree) == "(S (W owls) (W hunt))"


def test_a_symbol_out_of_its_place_has_no_probability():
    trees = [PAIR, Tree.from_string("(0 (0 a) (2 b))")]
    found = DensePCFG(TERMS, RULES, ROOTS, [2, 2]).log_prob(trees)
    assert found.tolist() == pytest.approx([math.log(1 / 4), -math.inf])


def test_scores_may_be_strided_and_are_left_as_they_were():
    scores = torch.randn(4, 5, 5, 2, generator=torch.Generator().manual_seed(0)).permute(3, 1, 2, 0)
    before = scores.clone()
    assert torch.equal(SpanCRF(scores).marginals, SpanCRF(scores.contiguous()).marginals)
    assert torch.equal(scores, before)
    assert not scores.requires_grad
