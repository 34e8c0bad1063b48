"""Each way of writing a grammar, with a parse whose probability is worked out by hand."""

import math
from typing import NamedTuple

import nltk
import pytest

from tests.cli.commands import saved, torchcky
from tests.formats.models import grammar_of, parse
from torchcky import Parser
from torchcky.formats.loading import Reading, load_described

OWLS_HUNT = "(S (Bird owls) (Act hunt))"


class Shape(NamedTuple):
    rules: str
    probability: float = 0.9 * 0.4 * 0.7
    tree: str = OWLS_HUNT
    sentence: str | None = None
    lexicon: str | None = None
    said: str = "a rule list"


def written(form):
    """One grammar in a `form` with the fields parent, children and weight."""
    rules = [
        ("S", "Bird Act", 0.9),
        ("S", "Act", 0.1),
        ("Bird", "owls", 0.4),
        ("Bird", "larks", 0.6),
        ("Act", "hunt", 0.7),
        ("Act", "sing", 0.3),
    ]
    return "".join(form.format(*rule) + "\n" for rule in rules)


COURSE = """\
# Weights are odds.
0.5\tS\tdo Noun hunt ?   # a question
2\tS\tNoun PUNC''
3\tNoun\towls
1\tNoun\t#
0.25\tPUNC''\t''
1\tROOT\tS
"""
HASHED = """\
TOP
S -> Bird Act' # 0.5
TOP -> S # 1.0
Act' -> hunt # 0.25
Act' -> 's # 0.75
Bird -> <unk> # 0.1
"""
COLLINS = """\
8 NONTERMINAL NP
4 NONTERMINAL S
4 NONTERMINAL VP
6 UNARYRULE NP owls
2 UNARYRULE NP _RARE_
1 UNARYRULE VP NP
3 BINARYRULE VP VP NP
4 BINARYRULE S NP VP
"""
BINARISED = "S -> Bird S|<,,''> 0.5\nS|<,,''> -> , '' 1\n"
PUNCTUATION = "Bird owls 0.25\n, , 1\n'' '' 0.5\n'' ' 0.5\n# # 1\nBird 'n' 0.5\nBird 3 0.25\n"
DISCO = "S|<,,Act>\t,\tAct\t01\t3/12\nS\tBird\tS|<,,Act>\t01\t1/2\nROOT\tS\t0\t4/4\n"
DISCO_WORDS = """\
hunt\tAct 3/7.01\tBird 0.01/12.5
#\tBird 2/12.5
,\t, 5/5
_UNK-CAP\tBird 1/12.5
_UNK-LC\tAct 1/7.01
"""

SHAPES = {
    "weight first": Shape(COURSE, 0.5 * 3, "(ROOT (S do (Noun owls) hunt ?))", said="start ROOT"),
    "quotes as names": Shape(COURSE, 2 * 0.25, "(ROOT (S (Noun #) (PUNC'' '')))", said="counts"),
    "weight before arrow": Shape(written("{2} {0} -> {1}"), said="weights first"),
    "tight arrow": Shape(f"Grammar\n{written('{2} {0}->{1}')}Lexicon\n", said="as headings: 2"),
    "priors": Shape(written("{2} 1 5 {0} --> {1}"), said="further numbers ignored"),
    "weight at the arrow": Shape(written("{0} ({2}) -> {1}")),
    "bare weight at the arrow": Shape(written("{0} {2} -> {1}")),
    "tight weight at the arrow": Shape(written("{0}[{2}]->{1}")),
    "indexed symbols": Shape(
        "S -> N(1) V(1)\nN(1) -> a\nV(1) -> b", 1, "(S (N-LRB-1-RRB- a) (V-LRB-1-RRB- b))"
    ),
    "further column": Shape(
        written("{2}\t{0}\t{1}").replace("Bird Act", "Bird Act\t2"), said="further numbers ignored"
    ),
    "some priors": Shape("S --> Bird Act\n2 1 Bird --> owls\n0.5 Act --> hunt\n1 1 1 Act --> 7", 1),
    "weight last": Shape(written("{0} -> {1} {2}"), said="weights last"),
    "no arrow": Shape(written("{0} {1} {2}"), said="no arrow"),
    "weight second": Shape(written("{0} {2} {1}")),
    "semicolon": Shape("Act -> X ; 0\nS ; 1.0\n" + written("{0} -> {1} ; {2}"), said="after `;`"),
    "several starts": Shape("Act ; 0.75\nS ; 0.25\n" + written("{0} -> {1} ; {2}"), 0.25 * 0.252),
    "hash": Shape(HASHED, 0.0125, "(TOP (S (Bird wrens) (Act' hunt)))", said="unknown word <unk>"),
    "hash and quotes": Shape(
        "S -> Bird Act # 1\nBird -> 'owls' # 0.5\nAct -> 'hunt' # 0.25", 0.125
    ),
    "round brackets": Shape(
        "S → Bird Act (0.8)  # a comment\nBird -> owls  # 0.1 once\nAct → hunt (0.5)",
        0.4,
        said="weight 1 for 1 of the rules",
    ),
    "colons": Shape("S -> Bird Act : 0.8 | hunt : 0.05\nBird -> owls : 0.5\nAct -> hunt:1", 0.4),
    "bars open lines": Shape(
        "S -> hunt : 0.2\n| Bird Act : 0.8\nBird -> larks : 0.5\n  | owls : 0.5\nAct -> hunt : 1",
        0.4,
    ),
    "two places": Shape(
        "[0.8] S -> Bird Act\nBird -> owls [0.4] | larks [0.6]\nAct -> hunt [0.50]", 0.16
    ),
    "fields": Shape(
        "[S] ||| [Bird] [Act] ||| -0.2231\n[Bird] ||| owls ||| -1\n[Act] ||| hunt ||| 0",
        math.exp(-1.2231),
        said="natural logs",
    ),
    "BNF": Shape(
        '<S> ::= <a bird> "hunt"\n<a bird> ::= "larks"\n  | "owls"',
        1,
        "(S (a_bird owls) hunt)",
        said="symbols in `<>`",
    ),
    "yacc": Shape("S : Bird Act\n  ;\nBird : 'larks'\n  | 'owls'\n  ;\nAct : 'hunt' ;", 1),
    "Prolog": Shape(
        "% A DCG.\ns --> bird, act.\nbird --> [owls].\nact --> [hunt].", 1, OWLS_HUNT.lower()
    ),
    "letters": Shape("S -> aSb | AB\nA -> a | ε\nB -> b", 1, "(S a (S (A ) (B b)) b)"),
    "digits": Shape("S -> 0 S 1\nS -> 2", 1, "(S 0 (S 2) 1)"),
    "enclosed": Shape("S->[Bird Act] : 1\nBird->[_owls] : 0.5\nAct->[_hunt] : 0.5", 0.25),
    "curly quotes": Shape("S → Bird Act [1]\nBird → ‘owls’ [0.5]\nAct → ‘hunt’ [0.5]", 0.25),
    "spreadsheet": Shape("parent;children;weight\n" + written("{0};{1};{2}").replace(".", ",")),
    "quoted cells": Shape(written('"{2}"\t"{0}"\t"{1}"')),
    "last delimiters": Shape(written("{0},{1},{2},")),
    "block comments": Shape(written("{2} {0} --> {1}  (* as in S -> NP *)")),
    "counts too": Shape(written("{0}\t{1}\t12\t{2}"), said="numbers before them ignored"),
    "percentages": Shape("S -> Bird Act 90%\nBird -> owls 2/5\nAct -> hunt 7e-1"),
    "named start": Shape("start: S\nTOP -> S S 1\n" + written("{0} -> {1} {2}")),
    "start by use": Shape("Bird -> owls\nAct -> hunt\nS -> Bird Act", 1),
    "Collins": Shape(COLLINS, 2 / 8 * 1 / 4, "(S (NP wrens) (VP NP))", said="unknown word _RARE_"),
    "lexicon": Shape(
        BINARISED,
        0.5 * 0.25 * 0.5,
        "(S (Bird owls) (S|<,,''> (, ,) ('' '')))",
        lexicon=PUNCTUATION,
        said="and a lexicon",
    ),
    "disco-dop": Shape(
        DISCO,
        1 / 2 * 2 / 12.5 * 3 / 12 * 3 / 7.01,
        "(ROOT (S (Bird #) (S|<,,Act> (, ,) (Act hunt))))",
        lexicon=DISCO_WORDS,
    ),
    "disco-dop's classes": Shape(
        "S\tAct\tBird\t01\t1/1\n",
        1 / 7.01 * 1 / 12.5,
        "(S (Act see) (Bird Wren))",
        lexicon=DISCO_WORDS,
    ),
    "bare tags": Shape(
        "S-->Bird Act ?\nS-->Adverb Act",
        1,
        "(S (Bird owls) (Act hunt) ?)",
        lexicon="owls Bird\nhunt Act Bird",
    ),
    "listed words": Shape(
        "S -> Bird Act\nBird -> larks, owls\nAct -> hunt,sing", 1, said="lists of"
    ),
    "listed in a lexicon": Shape("S -> Bird Act", 1, lexicon="Bird,larks,owls\nAct,hunt,sing,fly"),
    "bitpar": Shape("3 S Bird Act\n", 3 * 2 * 5, lexicon="owls\tBird 2\nhunt\tBird 1 Act 5\n"),
    "printed by NLTK": Shape(
        "NP|<JJ-NN> -> JJ NN [1.0]\nNP -> DT NP|<JJ-NN> [0.5]\nDT -> 'a' [1.0]\n"
        "JJ -> 'o\\'er' [0.5]\nNN -> '1\\\\/2' [1.0]",
        0.25,
        "(NP (DT a) (NP|<JJ-NN> (JJ o'er) (NN 1\\/2)))",
    ),
    "escaped quote": Shape("S -> 'o\\'er' '\\' [0.5]", 0.5, "(S o'er \\ )", "o'er \\", said="NLTK"),
    "unknown word": Shape("S -> 'UNK' [0.25] | 'ko' [0.75]", 0.25, "(S mu)", said="NLTK"),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_a_shape_is_read_and_described(tmp_path, shape):
    lexicon = shape.lexicon and saved(tmp_path, "words", shape.lexicon)
    grammar, description = load_described(saved(tmp_path, "g", shape.rules), None, Reading(lexicon))
    sentence = shape.sentence or " ".join(nltk.Tree.fromstring(shape.tree).leaves())
    (result,) = parse(grammar, sentence)
    assert (result.status, result.brackets) == ("ok", shape.tree)
    assert math.exp(result.logprob) == pytest.approx(shape.probability, rel=1e-5)
    assert shape.said in description


@pytest.mark.parametrize("quote", ["", "'"])
@pytest.mark.parametrize(
    "rules", ["Opener ->", "Opener -> 'so' |", "Opener -> ε", "Opener -> ''", "Opener -> epsilon"]
)
def test_each_spelling_of_an_empty_right_hand_side(rules, quote):
    text = f"S -> Opener 'hunt'\n{rules}".replace("'hunt'", f"{quote}hunt{quote}")
    (result,) = parse(grammar_of(text.replace("'so'", f"{quote}so{quote}")), "hunt", count=True)
    assert (result.brackets, result.count) == ("(S (Opener ) hunt)", 1)


@pytest.mark.parametrize("form", ["{0} -> {1} {2}", "{2}\t{0}\t{1}", "{0} -> {1} # {2}"])
def test_the_words_of_a_treebank_stay_words(form):
    odd = ["#", "|", "%", "//", "''", "'s", "'n'", '"', "3", "0.5", ";", "epsilon", "a|b", "[", "="]
    if "#" in form:
        odd.remove("a|b")
    words = [*odd, *(f"word{letter}{other}" for letter in "abcdefgh" for other in "abcdefgh")]
    rules = [("S", "X X", 1.0), *(("X", word, 0.0125) for word in words)]
    grammar = grammar_of("\n".join(form.format(*rule) for rule in rules))
    assert (set(grammar.lexicon.words), grammar.empty) == (set(words), None)
    assert grammar.lexicon.weights == pytest.approx([math.log(0.0125)] * len(words))


def test_a_grammar_without_words_parses_tagged_input(tmp_path):
    grammar = saved(tmp_path, "tags.pcfg", "S -> NP VBZ [1]\nNP -> DT NN [1]")
    options = "--tagged", "--format", "jsonl"
    outcome = torchcky("parse", "-g", grammar, *options, stdin="the/DT owl/NN hunts/VBZ\n")
    (record,) = outcome.records
    assert (record["tree"], record["logprob"]) == ("(S (NP (DT the) (NN owl)) (VBZ hunts))", 0)
    assert "tags for --tagged" in outcome.errors


def test_what_nltk_prints_of_an_induced_grammar_reads_back(tmp_path):
    tree = nltk.Tree.fromstring(
        "(S (`` ``) (NP (DT the) (JJ o'er) (# #) (NN 1\\/2)) (VP (VB '\"x) (, ,) ('' '')))"
    )
    tree.chomsky_normal_form(vertMarkov=1)
    theirs = nltk.induce_pcfg(nltk.Nonterminal("S"), tree.productions())
    parser = Parser.load(saved(tmp_path, "printed", str(theirs)), start=theirs.start())
    (result,) = parser.parse([tree.leaves()])
    assert (result.tree.to_nltk(), result.logprob) == (tree, 0)
