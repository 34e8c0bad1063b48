"""Small grammars, and ways to compare two that number their symbols differently."""

import math
from dataclasses import replace

import pytest

from torchcky.formats.rule_lists.reading import TextFile, read_rule_list
from torchcky.grammar.checks import ready
from torchcky.grammar.rules import Rule, Word, binary_rules, from_rules, to_rules
from torchcky.search.engine import Engine
from torchcky.search.request import requests_of
from torchcky.search.settings import Settings

LECTURE = """\
S -> NP VP [1.0]
PP -> P NP [1.0]
VP -> V NP [0.7] | VP PP [0.3]
NP -> NP PP [0.4] | 'kids' [0.1] | 'fish' [0.18] | 'saw' [0.04]
NP -> 'birds' [0.18] | 'binoculars' [0.1]
P -> 'with' [1.0]
V -> 'saw' [1.0]
"""
BUBS = """\
lang=UNK format=CSLU unkThresh=5 start=ROOT
# a comment
ROOT -> S^<ROOT> 0.0000
S^<ROOT> -> S^<ROOT>|<NN-VB> PRT|ADVP -0.6931
S^<ROOT> -> NN VB -0.6931
S^<ROOT>|<NN-VB> -> NN VB 0.0000
PRT|ADVP -> NN 0.0000
===== LEXICON =====
NN -> café -1.0000
NN -> UNK -2.0000
NN -> UNK-CAPS -3.0000
VB -> hunt 0.0000
# -> # 0.0000
"""

ODD_SYMBOLS = ["PRP$", ",", "-LRB-", "#", "a b", "", "@1", "A|B", "A^B", "A_24", "A$", "->", "é\\"]
ODD_WORDS = ["#", "o'er", "'\"", "'''", '"', "new york", "new_york", "", "a\nb", "\\", "東京", "->"]


def odd_grammar():
    """Names that no text format can hold, long rules, a helper, a tiny weight and provenance."""
    pairs = zip(ODD_SYMBOLS, [*ODD_WORDS, "S"], strict=True)
    grammar = from_rules(
        [
            *[Rule(symbol, (Word(word),), math.log(0.5)) for symbol, word in pairs],
            *[Rule(symbol, ("hidden",), math.log(0.5)) for symbol in ODD_SYMBOLS],
            Rule("hidden", (Word("ko"),)),
            Rule("S", tuple(ODD_SYMBOLS), math.log(3e-7)),
            Rule("S", (Word("if"), "#", Word("o'er"), ","), math.log(1 - 3e-7)),
            Rule("S", ("S", "S"), -2000.0),
        ],
        start="S",
    )
    shown = {"hidden": "", "A$": "A"}
    return replace(
        grammar,
        labels=tuple(map(shown.get, grammar.symbols, grammar.labels)),
        lexicon=replace(grammar.lexicon, unknown="unicode", backoff=0.25),
        provenance={"licence": "CC0\n«libre»", "settings": {"vertical": 2}},
    )


def grammar_of(text):
    found = read_rule_list(TextFile("grammar", text.split("\n")))
    return ready(found.grammar, found.weighted)


def weights_of(grammar):
    """From each of the user's rules to its weight, not its log."""
    return {(parent, children): math.exp(weight) for parent, children, weight in to_rules(grammar)}


def assert_same(grammar, other):
    def outline(model):
        rules = {rule[:2]: rule.weight for rule in to_rules(model)}
        parents = {parent for parent, _ in rules}
        labels = dict(zip(model.symbols, model.labels, strict=True))
        return rules, (
            {parent: labels[parent] for parent in parents},
            model.symbols[model.start],
            model.lexicon.unknown,
            model.lexicon.backoff,
            model.provenance,
            len(list(binary_rules(model))),
        )

    (rules, rest), (other_rules, other_rest) = outline(grammar), outline(other)
    assert other_rules == pytest.approx(rules, abs=1e-12)
    assert other_rest == rest


def parse(grammar, *sentences, **settings):
    engine = Engine(grammar, Settings(device="cpu", threads=1, **settings))
    return engine.parse(requests_of([sentence.split() for sentence in sentences]))
