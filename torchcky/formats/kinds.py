"""The kinds of model, each to and from the bytes of its checkpoint."""

from torchcky.errors import InputError
from torchcky.formats.checkpoint import pack_grammar, unpack_grammar
from torchcky.formats.container import Container, pack
from torchcky.formats.latent_checkpoint import pack_latent, unpack_latent
from torchcky.formats.neural_checkpoint import pack_neural, unpack_neural
from torchcky.grammar.checks import ready
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.neural.model import NeuralModel, needs_grammar

AnyGrammar = Grammar | LatentGrammar
Model = AnyGrammar | NeuralModel

_WITH_EMPTY_RULES = "grammar+empty"
"""A kind of its own, so that a release that knows no empty rules refuses it."""


def require_grammar(model: Model, asker: str) -> AnyGrammar:
    """`asker` is the command, the option or the method that has no use for a neural model."""
    if isinstance(model, NeuralModel):
        raise needs_grammar(asker)
    return model


def model_to_bytes(model: Model) -> bytes:
    if isinstance(model, Grammar):
        kind = _WITH_EMPTY_RULES if model.empty else "grammar"
        return pack(kind, pack_grammar(model), model.provenance)
    if isinstance(model, NeuralModel):
        return pack("neural", pack_neural(model), model.provenance)
    return pack("latent", pack_latent(model), model.provenance)


def model_from_bytes(data: bytes) -> Model:
    return unpack_model(Container(data))


def unpack_model(container: Container) -> Model:
    if container.kind == "latent":
        return unpack_latent(container)
    if container.kind == "neural":
        return unpack_neural(container)
    if container.kind not in ("grammar", _WITH_EMPTY_RULES):
        raise InputError(f"this is a torchcky file of kind {container.kind!r}, not a model")
    return ready(unpack_grammar(container))
