"""From NLTK's grammar objects, without importing NLTK."""

import math
from typing import Any

import numpy as np

from torchcky.errors import InputError
from torchcky.formats.unknown_words import with_own_unknown_word
from torchcky.grammar.checks import refuse_divergence
from torchcky.grammar.grammar import Grammar
from torchcky.grammar.rules import Rule, Word, from_rules


def _name(nonterminal: Any) -> str:
    if isinstance(nonterminal, dict):
        raise InputError("feature grammars are not supported")
    return str(nonterminal.symbol())


def rule_of(production: Any) -> Rule:
    children = tuple(
        _name(child) if hasattr(child, "symbol") else Word(str(child)) for child in production.rhs()
    )
    weight = production.prob() if hasattr(production, "prob") else 1.0
    if not weight >= 0:
        raise InputError(f"the weight of {production} is not a number of 0 or more")
    return Rule(_name(production.lhs()), children, math.log(weight) if weight else -math.inf)


def from_nltk(grammar: Any) -> Grammar:
    """The `Grammar` of an `nltk.CFG` or `nltk.PCFG`."""
    if not (hasattr(grammar, "productions") and hasattr(grammar, "start")):
        raise TypeError(f"expected an nltk.CFG or nltk.PCFG, not {type(grammar).__name__}")
    productions = grammar.productions()
    weighted = any(hasattr(production, "prob") for production in productions)
    merge = np.logaddexp if weighted else np.maximum
    converted = from_rules(map(rule_of, productions), _name(grammar.start()), merge)
    refuse_divergence(converted, weighted)
    return with_own_unknown_word(converted)
