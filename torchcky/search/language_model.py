"""A grammar as a language model. Each use makes its tables when it is first needed."""

from functools import cached_property

from torchcky.backends.protocol import Resources
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.language.model import Language
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.search.prefix.predictor import Predictor
from torchcky.search.sampling.sampler import Sampler


class LanguageModel:
    def __init__(
        self,
        model: Grammar | LatentGrammar,
        max_length: int,
        resources: Resources,
        backend_name: str,
    ) -> None:
        self.language, self.max_length = Language(model), max_length
        self._resources, self._backend_name = resources, backend_name
        self.warnings = self.language.warnings

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.language, self.max_length, self._resources, self._backend_name)

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.language)
