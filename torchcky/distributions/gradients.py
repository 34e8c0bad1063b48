"""Explicit outside passes as autograd functions, with plain autograd behind them for higher orders.

The gradient of a log partition is a set of expected counts, which an outside pass finds in the
memory of a chart. Only a gradient of those counts runs the recurrence under plain autograd.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from math import inf
from typing import Any, ParamSpec, Protocol, TypeVar

import torch
from torch import Tensor

Inputs = Sequence[Any]
"""The tensors of log scores that a recurrence reads. None stands for zeros."""
State = tuple[Any, ...]
"""Tensors, or None, that an inside pass leaves for the outside pass."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Recurrence(Protocol):
    """A dynamic program. It holds no scores itself, so that it keeps no graph alive."""

    def inside(self, inputs: Inputs, wanted: Sequence[bool]) -> tuple[Tensor, State]:
        """The log partition [sentence], in the widest float, and what `outside` needs."""

    def outside(
        self, inputs: Inputs, state: State, weights: Tensor, wanted: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        """The gradients of `weights @ log_partition` for at least the `wanted` inputs."""

    def plain(self, inputs: Inputs) -> Tensor:
        """The log partition [sentence] by operations that autograd can follow to any order."""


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


def plain_gradients(
    function: Callable[[Inputs], Tensor], inputs: Inputs, weights: Tensor, wanted: Sequence[bool]
) -> list[Tensor | None]:
    """What `Recurrence.outside` returns, by autograd through `function`."""
    with recording():
        leaves = [
            None if tensor is None else tensor.detach().clone().requires_grad_(needed)
            for tensor, needed in zip(inputs, wanted, strict=True)
        ]
        total = (function(leaves) * weights.clone()).sum()
        return _differentiate(total, leaves, wanted, keep_graph=False)


def _differentiate(
    total: Tensor, inputs: Inputs, wanted: Sequence[bool], keep_graph: bool
) -> list[Tensor | None]:
    chosen = [tensor for tensor, needed in zip(inputs, wanted, strict=True) if needed]
    if total.requires_grad:
        found = torch.autograd.grad(total, chosen, create_graph=keep_graph, materialize_grads=True)
    else:
        found = tuple(map(torch.zeros_like, chosen))
    gradients = iter(found)
    return [next(gradients) if needed else None for needed in wanted]


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, recurrence: Recurrence, wanted: list[bool], *inputs: Any) -> Tensor:
        total, state = recurrence.inside(inputs, wanted)
        context.recurrence, context.wanted = recurrence, wanted
        context.save_for_backward(total == -inf, *inputs, *state)
        return total

    @staticmethod
    @eager
    def backward(context: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        (unparsable, *saved), wanted = context.saved_tensors, context.wanted
        # A loss on -inf may send back anything, and it must not reach the other sentences.
        weights = weights.masked_fill(unparsable, 0)
        inputs, state = saved[: len(wanted)], tuple(saved[len(wanted) :])
        return None, None, *_Counts.apply(context.recurrence, state, wanted, weights, *inputs)


class _Counts(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        recurrence: Recurrence,
        state: State | None,
        wanted: list[bool],
        weights: Tensor,
        *inputs: Any,
    ) -> tuple[Tensor | None, ...]:
        if state is None:
            _, state = recurrence.inside(inputs, wanted)
        context.recurrence = recurrence
        context.set_materialize_grads(False)
        context.save_for_backward(weights, *inputs)
        counts = recurrence.outside(inputs, state, weights, wanted)
        return tuple(
            count if needed else None for count, needed in zip(counts, wanted, strict=True)
        )

    @staticmethod
    @eager
    def backward(context: Any, *directions: Tensor | None) -> tuple[Tensor | None, ...]:
        """A product of the Hessian and `directions`."""
        keep_graph = torch.is_grad_enabled()
        with recording():
            weights, *inputs = (
                _variable(tensor, direction)
                for tensor, direction in zip(
                    context.saved_tensors, (None, *directions), strict=True
                )
            )
            total = (context.recurrence.plain(inputs) * weights).sum()
            used = [direction is not None for direction in directions]
            counts = _differentiate(total, inputs, used, keep_graph=True) if any(used) else ()
            product = total.new_zeros(())
            for count, direction in zip(counts, directions, strict=False):
                if count is not None and direction is not None:
                    product = product + (count * direction).sum()
            wanted = context.needs_input_grad[3:]
            return (
                None,
                None,
                None,
                *_differentiate(product, [weights, *inputs], wanted, keep_graph),
            )


def _variable(tensor: Tensor | None, direction: Tensor | None) -> Any:
    """An input as a node of its own, so that a gradient for it leaves the other inputs fixed."""
    if tensor is None:
        return None if direction is None else torch.zeros_like(direction).requires_grad_()
    if tensor.requires_grad:
        return tensor.view_as(tensor)
    return tensor.detach().requires_grad_(direction is not None)


def log_partition(recurrence: Recurrence, inputs: Inputs) -> Tensor:
    """[sentence], with the outside pass as its backward."""
    wanted = [
        torch.is_grad_enabled() and tensor is not None and tensor.requires_grad for tensor in inputs
    ]
    return _LogPartition.apply(recurrence, wanted, *inputs)


def expected_counts(
    recurrence: Recurrence, inputs: Inputs, places: Sequence[int], weights: Tensor
) -> list[Tensor]:
    """The gradients of `weights @ log_partition` for the inputs at `places`; differentiable."""
    wanted = [place in places for place in range(len(inputs))]
    counts = _Counts.apply(recurrence, None, wanted, weights, *inputs)
    return [counts[place] for place in places]
