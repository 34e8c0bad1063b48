"""Finite differences, and the modes in which torch may run a model."""

import gc
import weakref

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.distributions.models import KINDS, dense, independent, low_rank, model, span_crf, sparse

every_kind = pytest.mark.parametrize("name", KINDS)
SMALL = {
    "spans": lambda: span_crf(2, absent=0.25),
    "dense": lambda: dense(4, absent=0.2, lengths=(3, 2)),
    "low-rank": lambda: low_rank(lengths=(3, 2)),
    "independent": lambda: independent(lengths=(3, 2)),
    "parser": lambda: sparse(17, scored=True, lengths=(3, 1)),
}


def finite(case, quantity):
    """A function of the finite inputs alone, without the rows that have no parse."""
    present = [tensor.isfinite() for tensor in case.inputs]

    def function(*values):
        inputs = zip(case.inputs, present, values, strict=True)
        distribution = case.build(*(old.masked_scatter(where, new) for old, where, new in inputs))
        return quantity(distribution).nan_to_num(neginf=0)

    values = zip(case.inputs, present, strict=True)
    return function, [tensor[where].requires_grad_() for tensor, where in values]


@pytest.mark.parametrize("name", SMALL)
def test_gradcheck_and_gradgradcheck(name):
    case = SMALL[name]()
    trees = case().sample(generator=torch.Generator().manual_seed(0))

    def second_order(distribution):
        return torch.cat([distribution.log_partition, distribution.log_prob(trees)])

    def everything(distribution):
        values = distribution.log_partition, distribution.entropy(), distribution.log_prob(trees)
        return torch.cat([*values, distribution.marginals.flatten()])

    torch.manual_seed(0)
    assert gradcheck(*finite(case, everything), fast_mode=True)
    assert gradgradcheck(
        *finite(case, second_order if name == "low-rank" else everything), fast_mode=True
    )


def results(distribution):
    trees = distribution.sample(generator=torch.Generator().manual_seed(0))
    return (
        distribution.log_partition,
        distribution.marginals,
        distribution.max,
        distribution.entropy(),
        distribution.log_prob(trees),
        distribution.to_chart(distribution.mbr),
    )


@every_kind
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_modes_without_gradients_give_the_same_and_no_graph(name, mode):
    case = model(name).to(torch.float32).requiring_grad()
    with mode():
        found = results(case())
    assert not any(value.requires_grad for value in found)
    expected = results(case())
    assert_close(found, expected)
    expected[1].square().sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in case.inputs)


@every_kind
def test_a_result_found_without_a_graph_does_not_hide_the_gradient(name):
    distribution = model(name).requiring_grad()()
    with torch.no_grad():
        assert not distribution.log_partition.requires_grad
    assert distribution.log_partition.requires_grad


@every_kind
def test_bfloat16_scores_under_autocast_are_summed_in_float32(name):
    case = model(name).to(torch.bfloat16)
    if name.startswith("parser"):
        case.inputs[:3] = model(name).to(torch.float32).inputs[:3]
    case, wide = case.requiring_grad(), case.to(torch.float32).requiring_grad()
    with torch.autocast("cpu", torch.bfloat16):
        found = results(case())
        found[0].sum().backward()
    expected = results(wide())
    expected[0].sum().backward()
    assert_close(found, expected)
    for narrow, full in zip(case.inputs, wide.inputs, strict=True):
        assert_close(narrow.grad, full.grad.to(narrow.dtype))


# The compiler itself raises this at any graph break, and then hides it.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")
@every_kind
def test_inside_a_compiled_model(name):
    case, graphs = model(name).to(torch.float32).requiring_grad(), []

    def loss(*inputs):
        distribution = case.build(*inputs[:-1], inputs[-1] * 2)
        scores = distribution.log_partition + distribution.log_prob(distribution.argmax)
        return scores.clamp_min(-50).sum() + distribution.marginals.square().sum()

    def backend(graph, _):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    found, expected = torch.compile(loss, backend=backend)(*case.inputs), loss(*case.inputs)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(value, case.inputs) for value in (found, expected)))
    # The model's own arithmetic is compiled, and no chart is unrolled into it.
    assert 0 < sum(len(graph.graph.nodes) for graph in graphs) < 60


@every_kind
def test_results_are_freed_without_the_garbage_collector(name):
    case = model(name).requiring_grad()
    gc.disable()
    try:
        distribution = case()
        references = [weakref.ref(value) for value in (distribution, *results(distribution))]
        del distribution
        assert not any(reference() is not None for reference in references)
    finally:
        gc.enable()


@every_kind
def test_an_unparsable_row_ignores_an_infinite_upstream_gradient(name):
    case = model(name).requiring_grad()
    mask = torch.ones(case().marginals.shape[:3], dtype=torch.bool)
    mask[2] = False
    totals = case.build(*case.inputs, mask=mask).log_partition
    assert totals[2] == -torch.inf
    found = torch.autograd.grad(totals.square().sum(), case.inputs, retain_graph=True)
    assert_close(found, torch.autograd.grad(totals[totals.isfinite()].square().sum(), case.inputs))
