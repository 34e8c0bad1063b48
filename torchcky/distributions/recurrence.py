"""What a kind of distribution supplies to be differentiable: its scores and its dynamic program."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Scores:
    """The log scores that a recurrence reads. A kind adds its own tensors as fields.

    Each has a sentence axis first, of size 1 if the sentences share it.
    """

    spans: Tensor | None
    """[sentence, first, last, label], or None for zeros. Their counts are the marginals."""

    def named(self) -> dict[str, Tensor]:
        """The fields that are not None."""
        return {name: tensor for name, tensor in vars(self).items() if tensor is not None}

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{name: function(tensor) for name, tensor in self.named().items()})


ScoresT = TypeVar("ScoresT", bound=Scores)
Counts = dict[str, Tensor]
"""How often a tree is expected to use each score, by the name of its field, and in its shape."""
State = Any
"""What an inside pass leaves for the outside pass: tensors or None, in tuples, lists and dicts."""
Measure = Callable[[Tensor, Tensor], Tensor]
"""From the scores that two distributions give the parts of trees to a number for each part."""


class SecondOrder(NamedTuple):
    """What becomes of the log partition and of the counts as the scores move in a direction."""

    means: Tensor
    """[sentence]: the sum of the direction's entries that a tree is expected to use."""
    gradients: Counts
    """Those of `weights @ means`, which is the Hessian of `weights @ log_partition` times it."""


class Recurrence(ABC, Generic[ScoresT]):
    """A dynamic program. It holds no scores itself, so that it keeps no graph alive.

    `wanted` names the fields of the scores whose counts are asked for.
    """

    @abstractmethod
    def inside(self, scores: ScoresT, wanted: Collection[str]) -> tuple[Tensor, State]:
        """The log partition [sentence], in the widest float, and what `outside` needs."""

    @abstractmethod
    def outside(
        self, scores: ScoresT, state: State, weights: Tensor, wanted: Collection[str]
    ) -> Counts:
        """The gradients of `weights @ log_partition`. A sentence without a parse adds nothing."""

    def second_order(
        self,
        scores: ScoresT,
        state: State,
        weights: Tensor,
        direction: Counts,
        wanted: Collection[str],
    ) -> SecondOrder | None:
        """None leaves it to autograd, which runs `plain`."""
        return None

    @abstractmethod
    def plain(self, scores: ScoresT) -> Tensor:
        """The log partition [sentence] by operations that autograd can follow to any order."""
