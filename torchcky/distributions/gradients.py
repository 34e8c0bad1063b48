"""Explicit passes as autograd functions, with plain autograd behind them for higher orders.

The gradient of a log partition is a set of expected counts, which an outside pass finds in the
memory of a chart. A gradient of those counts takes a second-order pass, of a few charts. Only a
third order, or a recurrence without that pass, runs under plain autograd.
"""

import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from math import inf
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchcky.distributions.log_space import expected_score
from torchcky.distributions.recurrence import Counts, Recurrence, Scores, ScoresT, State

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keeps `torch.compile` out of a function: it would unroll a chart for every length.

    Unlike `torch.compiler.disable`, this does not import the compiler, which takes seconds.
    """
    untraced = torch._disable_dynamo(function)

    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (untraced if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    # The compiler limits its cache for each code object, so the wrappers must not share one.
    run.__code__ = run.__code__.replace(co_name=function.__qualname__)
    return wraps(function)(run)


@contextmanager
def recording() -> Iterator[None]:
    """Turns autograd on, whichever way the caller turned it off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def log_partition(recurrence: Recurrence[ScoresT], scores: ScoresT) -> Tensor:
    """[sentence], with the outside pass as its backward."""
    tensors = scores.named() if torch.is_grad_enabled() else {}
    wanted = [name for name, tensor in tensors.items() if tensor.requires_grad]
    return _LogPartition.apply(recurrence, scores, wanted, *vars(scores).values())


def expected_counts(
    recurrence: Recurrence[ScoresT],
    scores: ScoresT,
    weights: Tensor,
    wanted: Collection[str],
    state: State = None,
) -> Counts:
    """The gradients of `weights @ log_partition` for the `wanted` scores; differentiable."""
    counts = _Counts.apply(recurrence, scores, wanted, state, weights, *vars(scores).values())
    return dict(zip(wanted, counts, strict=True))


def expected_value(recurrence: Recurrence[ScoresT], scores: ScoresT, values: Counts) -> Tensor:
    """[sentence]: the expected sum of the finite `values` that a tree uses; differentiable."""
    tensors = *vars(scores).values(), *values.values()
    return _ExpectedValue.apply(recurrence, scores, values, *tensors)


def by_sentence(scores: ScoresT, sentences: int, wanted: Collection[str]) -> ScoresT:
    """Scores whose `wanted` counts are found for each sentence, even where they are shared."""
    own = {name: tensor for name, tensor in scores.named().items() if name in wanted}
    own = {name: tensor.expand(sentences, *tensor.shape[1:]) for name, tensor in own.items()}
    return replace(scores, **own)


def plain_counts(
    recurrence: Recurrence[ScoresT], scores: ScoresT, weights: Tensor, wanted: Collection[str]
) -> Counts:
    """What `Recurrence.outside` returns, by autograd."""
    with recording():
        scores = scores.map(lambda tensor: tensor.detach().clone())
        leaves = {name: getattr(scores, name).requires_grad_() for name in wanted}
        total = (recurrence.plain(scores) * weights.clone()).sum()
        return _differentiate(total, leaves, keep_graph=False)


class _LogPartition(torch.autograd.Function):
    """Autograd sees only tensors that are arguments, so the scores come field by field as well."""

    @staticmethod
    def forward(
        context: Any, recurrence: Recurrence, scores: Scores, wanted: list[str], *_: Tensor | None
    ) -> Tensor:
        total, state = recurrence.inside(scores, wanted)
        context.recurrence, context.wanted = recurrence, wanted
        _save(context, scores, total == -inf, state)
        return total

    @staticmethod
    @eager
    def backward(context: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        scores, unparsable, state = _restore(context)
        # A loss on -inf may send back anything, and it must not reach the other sentences.
        weights = weights.masked_fill(unparsable, 0)
        counts = expected_counts(context.recurrence, scores, weights, context.wanted, state)
        return None, None, None, *map(counts.get, vars(scores))


class _Counts(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        recurrence: Recurrence,
        scores: Scores,
        wanted: Collection[str],
        state: State,
        weights: Tensor,
        *_: Tensor | None,
    ) -> tuple[Tensor, ...]:
        if state is None:
            state = recurrence.inside(scores, wanted)[1]
        context.recurrence, context.wanted = recurrence, wanted
        context.set_materialize_grads(False)
        _save(context, scores, weights, state)
        counts = recurrence.outside(scores, state, weights, wanted)
        return tuple(counts[name] for name in wanted)

    @staticmethod
    @eager
    def backward(context: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        scores, weights, state = _restore(context)
        pairs = zip(context.wanted, gradients, strict=True)
        direction = {name: gradient for name, gradient in pairs if gradient is not None}
        found = _hessian_product(context.recurrence, scores, state, weights, direction)
        return None, None, None, None, *map(found.get, ["weights", *vars(scores)])


class _ExpectedValue(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, recurrence: Recurrence, scores: Scores, values: Counts, *_: Tensor | None
    ) -> Tensor:
        total, state = recurrence.inside(scores, values.keys())
        context.recurrence, ones = recurrence, torch.ones_like(total)
        _save(context, scores, values, state)
        if found := recurrence.second_order(scores, state, ones, values, wanted=()):
            return found.means.to(total.dtype)
        scores = by_sentence(scores, len(total), values.keys())
        counts = recurrence.outside(scores, state, ones, values.keys())
        return torch.stack([expected_score(counts[name], values[name]) for name in values]).sum(0)

    @staticmethod
    @eager
    def backward(context: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        recurrence, (scores, values, state) = context.recurrence, _restore(context)
        found = _hessian_product(recurrence, scores, state, weights, values)
        wanted = [name for name, tensor in values.items() if tensor.requires_grad]
        counts = expected_counts(recurrence, scores, weights, wanted, state) if wanted else {}
        return None, None, None, *map(found.get, vars(scores)), *map(counts.get, values)


def _save(context: Any, scores: Scores, *others: State) -> None:
    """Through `save_for_backward`, so that autograd frees the tensors and notices edits."""
    tensors, context.nesting = tree_flatten((vars(scores), *others))
    context.kind = type(scores)
    context.save_for_backward(*tensors)


def _restore(context: Any) -> tuple[Any, ...]:
    named, *others = tree_unflatten(context.saved_tensors, context.nesting)
    return context.kind(**named), *others


def _hessian_product(
    recurrence: Recurrence, scores: Scores, state: State, weights: Tensor, direction: Counts
) -> dict[str, Tensor]:
    """The gradients of `direction @ counts`, for the scores and the "weights" that need one."""
    wanted = [name for name, tensor in scores.named().items() if tensor.requires_grad]
    if not (direction and (wanted or weights.requires_grad)):
        return {}
    if not torch.is_grad_enabled() and (
        found := recurrence.second_order(scores, state, weights, direction, wanted)
    ):
        return found.gradients | {"weights": found.means.to(weights.dtype)}
    return _plain_hessian_product(recurrence, scores, weights, direction)


def _plain_hessian_product(
    recurrence: Recurrence, scores: Scores, weights: Tensor, direction: Counts
) -> dict[str, Tensor]:
    keep_graph = torch.is_grad_enabled()
    with recording():
        # Each is a node of its own, so that a gradient for it leaves the others fixed.
        given = scores.named() | {"weights": weights}
        variables = {name: each.view_as(each) for name, each in given.items() if each.requires_grad}
        varied = {}
        for name, step in direction.items():
            constant = given[name].detach() if name in given else torch.zeros_like(step)
            varied[name] = variables[name] if name in variables else constant.requires_grad_()
        tensors = given | variables | varied
        weights = tensors.pop("weights")
        total = (recurrence.plain(replace(scores, **tensors)) * weights).sum()
        counts = _differentiate(total, varied, keep_graph=True)
        products = ((counts[name] * step).sum() for name, step in direction.items())
        return _differentiate(sum(products, total.new_zeros(())), variables, keep_graph)


def _differentiate(
    total: Tensor, variables: Mapping[str, Tensor], keep_graph: bool
) -> dict[str, Tensor]:
    if not (variables and total.requires_grad):
        return {name: torch.zeros_like(tensor) for name, tensor in variables.items()}
    tensors = list(variables.values())
    found = torch.autograd.grad(total, tensors, create_graph=keep_graph, materialize_grads=True)
    return dict(zip(variables, found, strict=True))
