"""Everything that can be asked about sentences under coarse-to-fine search."""

from collections.abc import Sequence
from functools import cached_property

from torchcky.backends.protocol import Resources
from torchcky.errors import InputError
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.flatten import flatten
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.search.coarse_to_fine.schedule import UNPRUNED, Schedule
from torchcky.search.coarse_to_fine.search import CoarseToFine, Outcome
from torchcky.search.confidence import with_confidence
from torchcky.search.plain import PlainSolver, root_label
from torchcky.search.rendering import Labelling
from torchcky.search.request import Request
from torchcky.search.results import Answer
from torchcky.search.settings import Settings


class CoarseToFineSolver:
    """Trees come from the pruned forest. Sums, counts and the best derivations are exact."""

    def __init__(
        self,
        model: Grammar | LatentGrammar,
        settings: Settings,
        resources: Resources,
        backend_name: str,
        schedule: Schedule | None = None,
    ) -> None:
        self._model, self._settings = model, settings
        self._arguments = settings, resources, backend_name
        self._search = search = CoarseToFine(model, settings, resources, schedule)
        self._outcomes = search.outcomes
        is_latent = isinstance(model, LatentGrammar)
        # These are read from a forest, and unpruned forests fit no fixed room.
        needs_forests = (settings.kbest and search.max_rule) or (settings.confidence and is_latent)
        if backend_name != "numba" and search.schedule.seed_threshold and not needs_forests:
            from torchcky.search.coarse_to_fine.device.search import DeviceSearch

            self._outcomes = DeviceSearch(search, resources, backend_name).outcomes
        root = root_label(model) if isinstance(model, Grammar) else model.labels[model.start]
        self.labelling = Labelling(search.labels, root)
        self.tag_labels = search.tag_labels
        self._ranks_derivations = bool(settings.kbest) and not search.max_rule
        self._exact_confidence = settings.confidence and (self._ranks_derivations or not is_latent)
        self._uses_flat = (
            settings.inside or settings.count or self._ranks_derivations or self._exact_confidence
        )
        self.longest = (
            min(search.longest, self._flat.longest) if self._uses_flat else search.longest
        )

    @cached_property
    def _flat(self) -> PlainSolver:
        model = self._model
        grammar = model if isinstance(model, Grammar) else flatten(model)
        return PlainSolver(grammar, *self._arguments)

    @cached_property
    def _fragments(self) -> PlainSolver:
        if isinstance(self._model, Grammar):
            return self._flat
        return PlainSolver(self._search.unsplit, *self._arguments)

    def solve(self, requests: Sequence[Request], extras: bool) -> list[Answer]:
        if any(request.scores_spans for request in requests):
            answers = self._flat.solve(requests, extras)
            return [answer.adopted(self.labelling, self._flat.labelling) for answer in answers]
        answers = list(map(self._answer, requests, self._outcomes(requests)))
        if extras and self._uses_flat:
            batch = self._flat.encode(requests)
            if self._ranks_derivations:
                for row, trees in enumerate(self._flat.ranked(batch)):
                    ranked = [self.labelling.adopt(tree, self._flat.labelling) for tree in trees]
                    answers[row] = Answer(ranked[0], "ok", ranked=ranked) if trees else answers[row]
            answers = self._flat.with_sums(answers, batch)
            if self._exact_confidence:
                answers = self._flat.with_confidence(answers, requests, self.labelling)
        if failed := [row for row, answer in enumerate(answers) if not len(answer.best.nodes)]:
            solver = self._fragments
            partial = solver.with_fragments(answers, requests, solver.encode(requests))
            for row in failed:
                tree = self.labelling.adopt(partial[row].best, solver.labelling)
                answers[row] = partial[row]._replace(best=tree)
        return answers

    def _answer(self, request: Request, outcome: Outcome) -> Answer:
        best, status, fallback, runners_up, marginals = outcome
        ranked = [best, *runners_up] if len(best.nodes) else []
        answer = Answer(
            best,
            status,
            ranked=ranked if self._settings.kbest else None,
            warnings=(fallback,) if fallback else (),
        )
        if marginals is None:
            return answer
        return with_confidence(answer, request.tokens, self.labelling, marginals.__getitem__)


def make_coarse_to_fine_solver(
    model: Grammar | LatentGrammar, settings: Settings, resources: Resources, backend_name: str
) -> CoarseToFineSolver | PlainSolver:
    if isinstance(model, Grammar) or settings.search in ("auto", "coarse-to-fine"):
        return CoarseToFineSolver(model, settings, resources, backend_name)
    if settings.decode != "max-rule":
        return PlainSolver(flatten(model), settings, resources, backend_name)
    if settings.search == "exhaustive":
        return CoarseToFineSolver(model, settings, resources, backend_name, UNPRUNED)
    raise InputError(f"max-rule decoding does not work with the search {settings.search}")
