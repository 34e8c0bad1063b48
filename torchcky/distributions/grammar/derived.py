"""From a `Parser`'s parameters to all that depends on them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcky.distributions.arguments import check_scores, check_shape
from torchcky.distributions.grammar.recurrence import Machinery
from torchcky.distributions.grammar.weights import Trainable, Weights
from torchcky.distributions.log_space import finite_or_zero, widest
from torchcky.grammar.arrays import Floats
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.search.engine import Engine
from torchcky.search.settings import Settings


class Derived:
    """Holds for one state of the parameters, and is thrown away when they change."""

    def __init__(self, trainable: Trainable, parameters: Mapping[str, Tensor]) -> None:
        present = []
        for (name, parameter), loaded in zip(parameters.items(), trainable.weights, strict=True):
            check_shape(name, parameter, ["rule"], {"rule": len(loaded)})
            check_scores(name, parameter, "rule")
            present.append(unrounded(parameter, loaded, parameter.dtype).numpy())
        self._trainable = trainable
        self._changed = not all(map(np.array_equal, present, trainable.weights))
        self._weights = Weights(*present) if self._changed else trainable.weights
        self._snapshots = [parameter.detach().clone() for parameter in parameters.values()]
        self.engines: dict[Settings, Engine] = {}
        self.machinery: Machinery | None = None

    def holds_for(self, parameters: Mapping[str, Tensor]) -> bool:
        """Compares values, since an edit through `.data` leaves no other trace."""
        return all(
            (new.dtype, new.device) == (old.dtype, old.device) and torch.equal(new, old)
            for new, old in zip(parameters.values(), self._snapshots, strict=True)
        )

    @cached_property
    def model(self) -> Grammar | LatentGrammar:
        if not self._changed:
            return self._trainable.model
        model = self._trainable.model_with(self._weights)
        return replace(model, provenance=model.provenance | {"weights": "changed after loading"})

    @cached_property
    def grammar(self) -> Grammar:
        trainable = self._trainable
        return trainable.grammar_with(self._weights) if self._changed else trainable.grammar

    def follow(self, parameters: Mapping[str, Tensor]) -> list[Tensor]:
        """Copies of the weights that the backends use, whose gradients go to the parameters."""
        tensors = []
        for weights, parameter in zip(self._weights, parameters.values(), strict=True):
            exact = torch.tensor(weights, dtype=widest(parameter.device), device=parameter.device)
            if parameter.requires_grad:
                finite = finite_or_zero(parameter)
                exact = exact + (finite - finite.detach())
            tensors.append(exact)
        return tensors


def unrounded(parameter: Tensor, loaded: Floats, dtype: torch.dtype) -> Tensor:
    """Float64 values: the `loaded` ones wherever the parameter is their rounding to `dtype`."""
    present = parameter.detach().cpu().double()
    exact = torch.tensor(loaded, dtype=torch.float64, device="cpu")
    return torch.where(present == exact.to(dtype), exact, present)
