"""The explicit second-order passes, against autograd through the plain recurrences."""

from math import inf, nan

import pytest
import torch
from torch.testing import assert_close

from tests.distributions.models import noise
from torchcky import DensePCFG, LowRankPCFG, SpanCRF
from torchcky.distributions import gradients

LENGTHS = [11, 2, 7]
KINDS = {
    "few-labels": (SpanCRF, [(3, 11, 11, 3)]),
    "many-labels": (SpanCRF, [(3, 11, 11, 37)]),
    "dense": (DensePCFG, [(3, 11, 3), (3, 2, 5, 5), (2,)]),
    "dense-kernels": (DensePCFG, [(3, 11, 2), (17, 19, 19), (3, 17)]),
    "low-rank": (LowRankPCFG, [(3, 11, 3), (2, 4), (3, 5, 4), (5, 4), (2,)]),
    "independent": (
        lambda terms, *others, **options: LowRankPCFG(terms, None, *others, **options),
        [(3, 11, 3), (5, 2), (5, 2), (2,)],
    ),
}


def gradients_of(loss, name, dtype, by_autograd):
    """A gradient that must itself be differentiable is left to autograd."""
    make, shapes = KINDS[name]
    inputs = [each.to(dtype).requires_grad_() for each in noise(0, *shapes, absent=0.03)]
    mask = noise(1, (3, 11, 11))[0] > -1.7
    distribution = make(*inputs, LENGTHS, mask=mask | torch.eye(11, dtype=torch.bool))
    return torch.autograd.grad(loss(distribution, inputs), inputs, create_graph=by_autograd)


def on_marginals(distribution, _):
    marginals = distribution.marginals
    return (marginals * noise(2, marginals.shape)[0]).sum()


def on_entropy(distribution, _):
    return distribution.entropy().double() @ torch.tensor([1.0, 3.0, -2.0]).double()


def on_gradients(distribution, inputs):
    total = distribution.log_partition.clamp_min(-100).square().sum() / 100
    return sum(
        each.square().sum() for each in torch.autograd.grad(total, inputs, create_graph=True)
    )


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("loss", [on_marginals, on_entropy, on_gradients])
def test_the_pass_needs_no_autograd_and_agrees_with_it(name, loss, monkeypatch):
    expected = gradients_of(loss, name, torch.float64, by_autograd=True)
    assert all(each.abs().max() > 1e-3 for each in expected)
    monkeypatch.delattr(gradients, "_plain_hessian_product")
    for dtype, error in ((torch.float64, 1e-10), (torch.float32, 1e-4)):
        found = gradients_of(loss, name, dtype, by_autograd=False)
        assert_close(found, expected, atol=error, rtol=error, check_dtype=False)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("junk", [nan, inf])
def test_a_loss_may_send_anything_back_to_padding_and_masked_spans(name, junk):
    def with_junk(distribution, _):
        marginals = distribution.marginals
        closed = noise(1, (3, 11, 11))[0].triu(1) <= -1.7
        closed |= torch.arange(11) >= torch.tensor(LENGTHS)[:, None, None]
        return (marginals * noise(2, marginals.shape)[0].masked_fill(closed[..., None], junk)).sum()

    found, expected = (
        gradients_of(loss, name, torch.float32, False) for loss in (with_junk, on_marginals)
    )
    assert_close(found, expected)
