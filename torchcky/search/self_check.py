"""Whether a device can be trusted: it must parse a tiny batch to answers that are known."""

import logging
import math
from functools import cache

from torchcky.backends.choice import HOST, Place, resolve
from torchcky.backends.protocol import Resources
from torchcky.errors import InputError
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.grammar.rules import GrammarBuilder, Word
from torchcky.search.engine import Engine
from torchcky.search.request import requests_of
from torchcky.search.settings import Settings

# Subjects are marked, so that coarse-to-fine search has a level to refine.
_RULES = {
    "S NP^S VP": 1.0,
    "VP V NP": 0.5,
    "VP VP PP": 0.3,
    "VP V": 0.2,
    "NP NP PP": 0.1,
    "NP N": 0.9,
    "NP^S N": 1.0,
    "PP P NP": 1.0,
}
_WORDS = {"N owls": 0.5, "N mice": 0.3, "N barns": 0.2, "V hunt": 1.0, "P in": 1.0}
_ANSWERS = {
    "owls hunt": ("(S (NP (N owls)) (VP (V hunt)))", 0.5 * 0.2),
    "owls hunt mice in barns": (
        "(S (NP (N owls)) (VP (VP (V hunt) (NP (N mice))) (PP (P in) (NP (N barns)))))",
        0.5 * 0.3 * 0.5 * (0.9 * 0.3) * (0.9 * 0.2),
    ),
    "mice hunt owls": ("(S (NP (N mice)) (VP (V hunt) (NP (N owls))))", 0.3 * 0.5 * (0.9 * 0.5)),
}
_POSTERIORS = 1, 3 / 4, 1
"""Of those trees. Max-rule counts one twice, for the two rules that its rival lacks, and takes the
sum of all trees in place of the tree's own probability."""
_TOLERANCE = 1e-4
_WRONG = "it gave a wrong answer in the self-check"

_log = logging.getLogger("torchcky")


def _grammar() -> Grammar:
    builder = GrammarBuilder()
    for rule, probability in _RULES.items():
        parent, *children = rule.split()
        builder.add(parent, children, math.log(probability))
    for rule, probability in _WORDS.items():
        tag, word = rule.split()
        builder.add(tag, [Word(word)], math.log(probability))
    return builder.build("S", label=lambda symbol: symbol.removesuffix("^S"))


def search_to_check(model: object, search: str) -> str:
    """The one that runs the kernels that this model will need."""
    pruned = isinstance(model, LatentGrammar) or search == "coarse-to-fine"
    return "coarse-to-fine" if pruned else "exhaustive"


def cause_of(error: Exception) -> str:
    """One line: a driver's and a compiler's messages run to many."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[0][:200]


def _prunes_rightly(place: Place) -> bool:
    """An engine would hide a device that finds no trees, as the CPU takes over those sentences."""
    from torchcky.search.coarse_to_fine.device.search import DeviceSearch
    from torchcky.search.coarse_to_fine.search import CoarseToFine

    resources = Resources(place.device)
    search = CoarseToFine(_grammar(), Settings(decode="max-rule"), resources)
    device = DeviceSearch(search, resources, place.backend)
    trees = device.first_tries(requests_of(map(str.split, _ANSWERS)))
    answers = enumerate(zip(_ANSWERS.values(), _POSTERIORS, strict=True))
    return all(
        row in trees and abs(trees[row].score - math.log(probability * posterior)) < _TOLERANCE
        for row, ((_, probability), posterior) in answers
    )


@cache
def fault_of(place: Place, search: str) -> str | None:
    """Why the search cannot be trusted there, or None if it can."""
    settings = Settings(search=search, device=place.device, backend=place.backend, threads=1)
    try:
        parses = Engine(_grammar(), settings).parse(requests_of(map(str.split, _ANSWERS)))
        for parse, (tree, probability) in zip(parses, _ANSWERS.values(), strict=True):
            close = abs(parse.logprob - math.log(probability)) < _TOLERANCE
            if parse.brackets != tree or not close or parse.warnings:
                return _WRONG
        if search == "coarse-to-fine" and place != HOST and not _prunes_rightly(place):
            return _WRONG
    except Exception as error:  # Drivers and compilers raise every kind.
        return cause_of(error)
    return None


@cache
def warn_of_fault(device: str, cause: str) -> None:
    _log.warning("the device %s cannot be used (%s), so the CPU does the work", device, cause)


def trusted_place(device: str, backend: str, search: str = "exhaustive", gpu: int = 0) -> Place:
    """As `resolve`, but a GPU must pass the self-check. If `auto` chose it, the CPU stands in."""
    place = resolve(device, backend, gpu)
    if place.device == "cpu" or (fault := fault_of(place, search)) is None:
        return place
    if device != "auto":
        raise InputError(f"the device {place.device} cannot be used: {fault}")
    warn_of_fault(place.device, fault)
    return HOST
