"""The kinds of model, each to and from the bytes of its checkpoint."""

from torchcky.errors import InputError
from torchcky.formats.checkpoint import pack_grammar, unpack_grammar
from torchcky.formats.container import Container, pack
from torchcky.formats.latent_checkpoint import pack_latent, unpack_latent
from torchcky.grammar.checks import refuse_divergence
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.model import LatentGrammar

Model = Grammar | LatentGrammar


def model_to_bytes(model: Model) -> bytes:
    if isinstance(model, Grammar):
        return pack("grammar", pack_grammar(model), model.provenance)
    return pack("latent", pack_latent(model), model.provenance)


def model_from_bytes(data: bytes) -> Model:
    return unpack_model(Container(data))


def unpack_model(container: Container) -> Model:
    if container.kind == "latent":
        return unpack_latent(container)
    if container.kind != "grammar":
        raise InputError(f"this is a torchcky file of kind {container.kind!r}, not a grammar")
    grammar = unpack_grammar(container)
    refuse_divergence(grammar)
    return grammar
