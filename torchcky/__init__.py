"""A fast batched tensor parser for probabilistic context-free grammars.

The names in `__all__` are the public interface; every submodule is private. They are imported on
first use, because torch takes longer to load than most commands take to run.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

_HOMES = {
    "DensePCFG": "torchcky.distributions.dense",
    "InputError": "torchcky.errors",
    "LowRankPCFG": "torchcky.distributions.low_rank",
    "Parse": "torchcky.search.results",
    "Parser": "torchcky.parser",
    "SpanCRF": "torchcky.distributions.span_crf",
    "Tree": "torchcky.trees.tree",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from torchcky.errors import InputError as InputError


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchcky' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
