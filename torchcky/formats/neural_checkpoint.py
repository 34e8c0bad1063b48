"""The arrays in a neural model's checkpoint. Nothing is rounded on the way in or out."""

from itertools import chain, pairwise

import numpy as np

from torchcky.formats.container import Container, Tensors, damaged, pack_strings
from torchcky.grammar.arrays import Floats, offsets_of
from torchcky.neural.model import NO_PHRASE, NeuralModel, Sizes

_LARGEST_SIZE = 1 << 20


def _narrowed(weights: Floats) -> Floats:
    with np.errstate(over="ignore"):
        narrow = weights.astype(np.float16)
    return narrow if np.array_equal(narrow, weights) else weights


def pack_neural(model: NeuralModel) -> Tensors:
    return {
        **pack_strings("encoder", [model.encoder, model.fingerprint]),
        **pack_strings("chains.labels", list(chain.from_iterable(model.chains))),
        "chains.offsets": offsets_of(np.array([len(each) for each in model.chains])),
        **pack_strings("tags", model.tags),
        "sizes": np.array(model.sizes, np.int32),
        **pack_strings("head", list(model.weights)),
        **{f"head.{name}": _narrowed(weights) for name, weights in model.weights.items()},
    }


def unpack_neural(container: Container) -> NeuralModel:
    """The shapes of the weights are checked when a head is made of them."""
    encoder, fingerprint = container.strings("encoder", 2, distinct=False)
    labels = container.strings("chains.labels", distinct=False)
    bounds = container.offsets("chains.offsets", None, len(labels)).tolist()
    chains, tags = (
        tuple(labels[begin:end] for begin, end in pairwise(bounds)),
        container.strings("tags"),
    )
    if len(chains) < 2 or chains[NO_PHRASE] or len(set(chains)) < len(chains) or not all(labels):
        raise damaged("its chains are not an empty one and then some distinct others")
    sizes = Sizes(*container.indices("sizes", (len(Sizes._fields),), _LARGEST_SIZE).tolist())
    if not (tags and all(sizes)):
        raise damaged("it has no tags, or a size of 0")
    weights = {name: container.finite(f"head.{name}") for name in container.strings("head")}
    return NeuralModel(encoder, fingerprint, chains, tags, sizes, weights, container.provenance)
