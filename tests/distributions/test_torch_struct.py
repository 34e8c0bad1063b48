"""Values and gradients beside torch-struct's, at sizes that enumeration cannot reach."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.distributions.models import full_rules, noise
from torchcky import DensePCFG, LowRankPCFG, SpanCRF

torch_struct = pytest.importorskip("torch_struct")
pytestmark = pytest.mark.filterwarnings("ignore:.*arg_constraints")

CLOSE = {"atol": 1e-4, "rtol": 1e-4}


def scores(*shapes):
    return [tensor.float().requires_grad_() for tensor in noise(0, *shapes)]


def assert_same(ours, theirs, inputs):
    weights = torch.arange(1.0, len(ours) + 1)
    assert_close(ours, theirs, **CLOSE)
    gradients = [torch.autograd.grad(x, inputs, weights, retain_graph=True) for x in (ours, theirs)]
    assert_close(*gradients, **CLOSE)


@pytest.mark.parametrize("labels", [1, 7, 16, 37])
def test_span_crf_equals_tree_crf(labels):
    (spans,), lengths = scores((4, 21, 21, labels)), torch.tensor([21, 2, 1, 17])
    ours, theirs = SpanCRF(spans, lengths), torch_struct.TreeCRF(spans, lengths)
    assert_same(ours.log_partition, theirs.partition, spans)
    assert_same(ours.max, theirs.max, spans)
    assert_close(ours.marginals, theirs.marginals, **CLOSE)
    assert_close(ours.entropy(), theirs.entropy, **CLOSE)
    best = theirs.argmax.detach()
    assert_close(ours.to_chart(ours.argmax), best)
    assert_close(ours.log_prob(best), theirs.log_prob(best), **CLOSE)
    assert_close(ours.log_prob(ours.argmax), ours.log_prob(best))


@pytest.mark.parametrize(("nonterminals", "preterminals"), [(3, 5), (16, 1), (19, 2)])
def test_dense_pcfg_equals_sent_cfg(nonterminals, preterminals):
    symbols, lengths = nonterminals + preterminals, torch.tensor([9, 2, 6])
    inputs = scores((3, 9, preterminals), (3, nonterminals, symbols, symbols), (3, nonterminals))
    ours, theirs = DensePCFG(*inputs, lengths), torch_struct.SentCFG(inputs, lengths)
    assert_same(ours.log_partition, theirs.partition, inputs)
    assert_same(ours.max, theirs.max, inputs)
    terms, _, _, by_width = theirs.marginals
    assert_close(ours.marginals.diagonal(0, 1, 2).mT[..., nonterminals:], terms, **CLOSE)
    for width in range(2, 10):
        found = ours.marginals.diagonal(width - 1, 1, 2).mT[..., :nonterminals]
        assert_close(found, by_width[:, width - 2, : 10 - width], **CLOSE)


def test_the_kernels_equal_the_torch_passes_under_masks_and_shared_rules():
    lengths, mask = [9, 2, 6], noise(1, (3, 9, 9, 35))[0] > -1
    mask[1] = False
    rules = noise(2, (33, 35, 35), absent=0.9)
    for make, inputs in (
        (DensePCFG, [*noise(0, (3, 9, 2)), *rules, *noise(0, (33,))]),
        (SpanCRF, noise(0, (3, 9, 9, 35))),
    ):
        narrow = [tensor.float().requires_grad_() for tensor in inputs]
        found = make(*narrow, lengths, mask=mask).log_partition
        expected = make(*(tensor.double() for tensor in narrow), lengths, mask=mask).log_partition
        assert found.isfinite().any()
        assert_same(found, expected.float(), narrow)


@pytest.mark.parametrize("labels", [1, 5, 16, 23])
@pytest.mark.parametrize("spread", [1, 40])
def test_span_kernels_ignore_padding_at_any_scale_and_alignment(labels, spread):
    # No sentence but the first begins on a cache line, unless there are 16 labels.
    spans, offsets = scores((3, 5, 5, labels), (3, 5, 5, 1))
    lengths, shifted = torch.tensor([4, 5, 1]), spans + spread * offsets
    within = (torch.arange(5) < lengths[:, None])[:, None].expand(3, 5, 5).triu()
    junk = torch.tensor([math.nan, math.inf, 1e4, -math.inf, 0])[:, None]
    ours = SpanCRF(torch.where(within[..., None], shifted, junk), lengths)
    theirs = torch_struct.TreeCRF(shifted.double(), lengths)
    assert_same(ours.log_partition, theirs.partition.float(), [spans])
    assert not ours.marginals[~within].any()


def test_low_rank_pcfg_equals_sent_cfg_on_the_full_tensor():
    terms, *factors, roots = inputs = scores((2, 8, 4), (2, 3, 5), (2, 7, 5), (2, 7, 5), (2, 3))
    lengths = torch.tensor([5, 8])
    theirs = torch_struct.SentCFG((terms, full_rules(*factors), roots), lengths)
    assert_same(LowRankPCFG(*inputs, lengths).log_partition, theirs.partition, inputs)
