import nltk
import pytest
import torch

from torchcky import Parser, SpanCRF, masks
from torchcky.distributions.nodes import nodes_of

GRAMMAR = nltk.PCFG.fromstring("""
    S -> A A A [0.5] | P A [0.3] | A P [0.2]
    P -> A A [1]
    A -> N [0.6] | V [0.4]
    N -> 'fish' [1]
    V -> 'fish' [1]
""")
SENTENCES = ["fish fish fish"]


def spans_of(tree):
    return {(node.first, node.last) for node in nodes_of(tree)}


def all_trees(mask=None):
    return SpanCRF(torch.zeros(2, 6, 6), [6, 4], mask=mask).topk(100)


@pytest.mark.parametrize("brackets", [[[(1, 3)], [(2, 3)]], [[(0, 1), (0, 4)], []]])
def test_required_brackets_keep_just_the_trees_that_have_them(brackets):
    kept = all_trees(masks.required_brackets([6, 4], brackets))
    for found, trees, wanted in zip(kept, all_trees(), brackets, strict=True):
        assert set(map(str, found)) == {
            str(each) for each in trees if spans_of(each) >= set(wanted)
        }


def test_forbidden_brackets_keep_just_the_trees_that_lack_them():
    brackets = [[(1, 3), (4, 5)], [(0, 2)]]
    kept = all_trees(masks.forbidden_brackets(torch.tensor([6, 4]), brackets))
    for found, trees, banned in zip(kept, all_trees(), brackets, strict=True):
        assert set(map(str, found)) == {str(x) for x in trees if not spans_of(x) & set(banned)}


def test_a_helper_neither_meets_a_required_bracket_nor_breaks_a_forbidden_one():
    parser = Parser.from_nltk(GRAMMAR)
    for make, expected in ((masks.required_brackets, 0.3), (masks.forbidden_brackets, 0.7)):
        distribution = parser(SENTENCES, mask=make([3], [[(0, 1)]], parser))
        assert distribution.log_partition.exp().item() == pytest.approx(expected)


def test_given_tags_leave_the_phrases_over_a_word_open():
    parser = Parser.from_nltk(GRAMMAR)
    tags = masks.given_tags([["V", None, "N"]], parser)
    distribution = parser(
        SENTENCES, mask=masks.combine(masks.required_brackets([3], [[(1, 2)]]), tags)
    )
    assert distribution.log_partition.exp().item() == pytest.approx(0.2 * 0.4 * 0.6)
    assert str(distribution.argmax[0]) == "(S (A (V fish)) (P (A (N fish)) (A (N fish))))"
    assert distribution.marginals[0, 1, 1, parser.labels.index("V")].item() == pytest.approx(0.4)


def test_an_unknown_tag_is_ignored_with_a_warning():
    with pytest.warns(UserWarning, match=r"tags\[0\]\[0\].*'QQ'"):
        mask = masks.given_tags([["QQ", "V"]], ["N", "V"])
    assert (~mask).nonzero().tolist() == [[0, 1, 1, 0]]


@pytest.mark.parametrize("brackets", [[[(0, 3)]], [[(2, 1)]], [[(-1, 1)]], []])
def test_brackets_outside_the_sentence_are_refused(brackets):
    with pytest.raises(ValueError, match="brackets"):
        masks.required_brackets([3], brackets)


def test_masks_suit_scores_that_are_padded_past_the_longest_sentence():
    spans = masks.required_brackets([4, 3], [[(1, 2)], []])
    for mask in (spans, spans[..., None].expand(-1, -1, -1, 2)):
        distribution = SpanCRF(torch.zeros(2, 7, 7, 2), [4, 3], mask=mask)
        assert distribution.log_partition.exp().tolist() == pytest.approx([2 * 2**7, 2 * 2**5])


@pytest.mark.parametrize("brackets", [[(0, 1)], [[(0.0, 1.0)]], [[(0, 1, "NP")]]])
def test_brackets_of_another_form_are_refused(brackets):
    with pytest.raises(ValueError, match=r"brackets\[0\] must be \[bracket, 2\]"):
        masks.required_brackets([3], brackets)


def test_masks_over_different_axes_do_not_combine():
    with pytest.raises(ValueError, match=r"\[1, 1, 1, 2\] and \[1, 1, 1, 3\]"):
        masks.combine(*(masks.given_tags([["a"]], list(names)) for names in ("ab", "abc")))
