"""Everything that can be asked about sentences under coarse-to-fine search."""

from functools import cached_property

from torchcky.backends.protocol import Resources
from torchcky.errors import InputError
from torchcky.grammar.flatten import flatten
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent import LatentGrammar
from torchcky.search.coarse_to_fine.search import CoarseToFine
from torchcky.search.plain import GivenTags, PlainSolver, Sentences, root_label
from torchcky.search.rendering import Labelling
from torchcky.search.results import Answer
from torchcky.search.settings import Settings


class RefinedSolver:
    def __init__(
        self,
        model: Grammar | LatentGrammar,
        settings: Settings,
        resources: Resources,
        backend_name: str,
    ) -> None:
        self._model, self._settings = model, settings
        self._arguments = settings, resources, backend_name
        self._search = CoarseToFine(model, *self._arguments)
        root = root_label(model) if isinstance(model, Grammar) else model.labels[model.start]
        self.labelling = Labelling(self._search.labels, root)
        self.longest = settings.max_length

    @cached_property
    def _flat(self) -> PlainSolver:
        model = self._model
        return PlainSolver(
            model if isinstance(model, Grammar) else flatten(model), *self._arguments
        )

    @property
    def tag_labels(self) -> frozenset[str]:
        return self._flat.tag_labels

    def solve(self, sentences: Sentences, tags: GivenTags, extras: bool) -> list[Answer]:
        answers = [
            Answer(tree, "ok" if status == "ok" else "coarse", warnings=(note,) if note else ())
            for tree, status, note in self._search.outcomes(sentences, tags)
        ]
        failed = [row for row, answer in enumerate(answers) if not len(answer.best.nodes)]
        if failed:
            solver = self._flat
            partial = solver.with_fragments(answers, sentences, solver.encode(sentences, tags))
            for row in failed:
                tree = self.labelling.adopt(partial[row].best, solver.labelling)
                answers[row] = partial[row]._replace(best=tree)
        settings = self._settings
        if not extras or not (settings.inside or settings.count or settings.kbest):
            return answers
        flat = self._flat
        batch = flat.encode(sentences, tags)
        if settings.kbest:
            answers = [
                answer._replace(
                    ranked=[self.labelling.adopt(tree, flat.labelling) for tree in trees]
                )
                for answer, trees in zip(answers, flat.ranked(batch), strict=True)
            ]
        return flat.with_sums(answers, batch)


def make_refined_solver(
    model: Grammar | LatentGrammar, settings: Settings, resources: Resources, backend_name: str
) -> RefinedSolver | PlainSolver:
    if isinstance(model, Grammar) or settings.search in ("auto", "coarse-to-fine"):
        return RefinedSolver(model, settings, resources, backend_name)
    if settings.decode == "max-rule":
        raise InputError(f"max-rule decoding does not work with the search {settings.search}")
    return PlainSolver(flatten(model), settings, resources, backend_name)
