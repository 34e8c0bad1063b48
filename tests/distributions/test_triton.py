"""The modules' Triton kernels against their torch operations, and what a step launches."""

import importlib
from collections import Counter
from math import inf, nan

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.distributions.models import noise
from torchcky import DensePCFG, LowRankPCFG, SpanCRF
from torchcky.distributions import devices

ERRORS = {torch.float32: 2e-5, torch.float64: 1e-11}


def independent(terms, *others, **options):
    return LowRankPCFG(terms, None, *others, **options)


def with_kernels(monkeypatch):
    monkeypatch.setattr(devices, "uses_triton", lambda device: True)


def results(make, inputs, device="cpu", second_order=False):
    inputs = [tensor.to(device).requires_grad_() for tensor in map(torch.clone, inputs)]
    distribution = make(*inputs)
    value = distribution.marginals if second_order else distribution.log_partition
    gradients = torch.autograd.grad(value, inputs, noise(1, value.shape)[0].to(value))
    return [tensor.detach().cpu().double() for tensor in (value, *gradients)]


def assert_agree(make, inputs, dtype, device, monkeypatch, **options):
    inputs = [tensor.to(dtype) for tensor in inputs]
    expected = results(make, [tensor.double() for tensor in inputs], **options)
    assert expected[1].abs().max() > 1e-3
    with_kernels(monkeypatch)
    found = results(make, inputs, device, **options)
    assert_close(found, expected, atol=ERRORS[dtype], rtol=ERRORS[dtype])
    return expected[0]


@pytest.mark.parametrize("dtype", ERRORS)
def test_span_crf_with_padding_large_scores_and_no_parse(triton_device, monkeypatch, dtype):
    (scores,), lengths = noise(0, (4, 5, 5, 35), absent=0.3), [5, 1, 3, 2]
    scores[0, 1, 2] = scores[3, 0, 0] = -inf
    scores[1, :, 1:] = scores[2, :, 3:] = scores[:, 1, 0] = nan
    scores[2] += 1e6 if dtype == torch.float32 else 0
    totals = assert_agree(
        lambda x: SpanCRF(x, lengths), [scores], dtype, triton_device, monkeypatch
    )
    assert totals.isfinite().tolist() == [True, True, True, False]


def test_span_crf_beyond_one_tile_of_spans_and_of_splits(triton_device, monkeypatch):
    module = importlib.import_module("torchcky.distributions.span_crf.triton")
    monkeypatch.setattr(module, "_TILE", {"tile_spans": 4, "tile_terms": 4})
    assert_agree(SpanCRF, noise(0, (1, 7, 7)), torch.float32, triton_device, monkeypatch)


@pytest.mark.parametrize(("dtype", "count"), [(torch.float32, 33), (torch.float64, 2)])
def test_dense_pcfg_with_span_scores_and_absent_rules(triton_device, monkeypatch, dtype, count):
    symbols = count + 2
    inputs = noise(0, (2, 5, 2), (count,), (2, 5, 5, symbols))
    inputs += noise(1, (2, count, symbols, symbols), absent=0.2)
    inputs[2][0, 1, 2] = -inf

    def make(terms, roots, spans, rules):
        return DensePCFG(terms, rules, roots, [5, 2], span_scores=spans)

    assert_agree(make, inputs, dtype, triton_device, monkeypatch)


def test_a_sum_that_underflows_is_found_and_repeated_in_float64(triton_device, monkeypatch):
    rules = torch.full((3, 4, 4), -inf)
    # Only symbol 2 leads to the root, and it lies far below symbol 1.
    rules[1, 3, 3], rules[2, 3, 3], rules[2, 0, 0], rules[0, 3, 2] = 0, -200, 0, 0
    inputs = [torch.zeros(1, 3, 1), rules, torch.tensor([0, -inf, -inf])]
    assert assert_agree(DensePCFG, inputs, torch.float32, triton_device, monkeypatch) == -200


@pytest.mark.parametrize(
    ("make", "dtype", "shapes"),
    [
        (LowRankPCFG, torch.float32, [(1, 4, 2), (2, 3), (4, 3), (4, 3), (2,)]),
        (independent, torch.float64, [(2, 3, 2), (259, 257), (2, 259, 257), (257,)]),
    ],
    ids=["with-parents", "more-symbols-than-a-tile"],
)
def test_low_rank_pcfg(triton_device, monkeypatch, make, dtype, shapes):
    assert_agree(make, noise(0, *shapes), dtype, triton_device, monkeypatch)


@pytest.mark.parametrize(
    ("make", "shapes"),
    [
        (SpanCRF, [(1, 4, 4, 2)]),
        (DensePCFG, [(1, 4, 2), (2, 4, 4), (2,)]),
        (independent, [(1, 3, 2), (4, 2), (4, 2), (2,)]),
    ],
)
def test_the_second_order_pass(triton_device, monkeypatch, make, shapes):
    inputs = noise(0, *shapes)
    assert_agree(make, inputs, torch.float32, triton_device, monkeypatch, second_order=True)


def test_a_device_whose_kernels_fail_is_reported_once(triton_device, monkeypatch, caplog):
    module = importlib.import_module("torchcky.distributions.span_crf.triton")
    device = torch.device(triton_device)
    assert devices.triton_works.__wrapped__(device)
    monkeypatch.setattr(module, "launch", lambda *_, **__: None)
    try:
        devices.triton_works.cache_clear()
        assert not devices.triton_works(device)
        assert not devices.triton_works(device)
    finally:
        devices.triton_works.cache_clear()
    assert caplog.text.count("wrong answers") == 1


class Launches(TorchDispatchMode):
    """Counts the operations that would be launched: not views, and not allocations."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.counts["torch"] += not (function.is_view or "empty" in function.name())
        return function(*args, **kwargs or {})

    def record(self, kernel, grid, **arguments):
        self.counts["triton"] += 1


@pytest.mark.parametrize(
    ("make", "shapes", "for_a_width"),
    [
        (SpanCRF, lambda size: [(2, size, size, 3)], {}),
        (DensePCFG, lambda size: [(2, size, 2), (2, 4, 4), (2,)], {"triton": 5, "torch": 7}),
        (
            LowRankPCFG,
            lambda size: [(2, size, 2), (2, 3), (4, 3), (4, 3), (2,)],
            {"triton": 4, "torch": 11},
        ),
    ],
)
def test_launches_for_each_width_forward_and_backward(monkeypatch, make, shapes, for_a_width):
    pytest.importorskip("triton")
    with_kernels(monkeypatch)

    def launches(size):
        inputs, mode = [each.requires_grad_() for each in noise(0, *shapes(size))], Launches()
        for name in ("span_crf", "pcfg"):
            monkeypatch.setattr(f"torchcky.distributions.{name}.triton.launch", mode.record)
        with mode:
            torch.autograd.grad(make(*inputs).log_partition.sum(), inputs)
        return mode.counts

    assert launches(5)["triton"] >= 2
    assert launches(6) - launches(5) == Counter(for_a_width)
