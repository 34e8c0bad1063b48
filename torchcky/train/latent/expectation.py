"""What an E-step takes and gives, whichever device runs it.

The inside pass is exact. The outside pass may sample, to save most of its work: of a node's
substates whose posterior is at most the `grain`, it keeps one for each grain of their total mass,
and gives that one the whole grain. The counts stay unbiased.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torchcky.grammar.arrays import Floats
from torchcky.train.latent.blocks import Layout
from torchcky.train.latent.folds import Fold


@dataclass(frozen=True, eq=False)
class Weights:
    """Probabilities for the rules and words of one fold."""

    layout: Layout
    blocks: Floats
    words: Floats
    """[fold word, width]: P(word | substate)."""


@dataclass(frozen=True, eq=False)
class Sampling:
    grain: float
    """Above 0."""
    phases: Floats
    """[phrase]: uniform in [0, 1), the part of a grain that the mass is counted from."""


@dataclass(frozen=True, eq=False)
class Expectation:
    inside: Floats
    """[node + 1, width]: scaled so that each row sums to 1."""
    outside: Floats
    """[node + 1, width]: scaled so that its product with `inside` is the posterior."""
    blocks: Floats
    """Expected rule counts, laid out like the weights."""
    log_likelihood: float


EStep = Callable[[Fold, Weights, Sampling], Expectation]
