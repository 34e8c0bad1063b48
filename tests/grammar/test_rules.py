import pytest

from tests.formats.models import LECTURE, grammar_of
from torchcky.errors import InputError
from torchcky.grammar import rules
from torchcky.grammar.checks import grammar_warnings
from torchcky.grammar.rules import Rule, Word, from_rules, to_rules


def test_long_rules_share_the_helpers_of_their_prefixes():
    grammar = grammar_of("S -> A B C D | A B C A\nD -> A B A\nA -> 'a'")
    assert grammar.labels.count("") == 2
    assert len(grammar.binary) == 5


def test_helpers_never_take_a_name_of_the_users():
    names = [f"{'@' * marks}{number}" for marks in (1, 2) for number in range(30)]
    given = [Rule("S", (*names[:3], Word("a"))), *[Rule(name, (Word(name),)) for name in names]]
    grammar = from_rules(given)
    assert len(set(grammar.symbols)) == len(grammar.symbols)
    assert set(to_rules(grammar)) == set(given)


def test_a_rule_of_thousands_of_children_comes_back_whole():
    rule = Rule("S", tuple(Word(str(number % 7)) for number in range(3000)), -1.0)
    assert list(to_rules(from_rules([rule]))) == [rule]


@pytest.mark.parametrize(("bound", "cause"), [("MOST_RULES", "rules"), ("MOST_SYMBOLS", "symbols")])
def test_reading_stops_at_the_bounds_on_size(monkeypatch, bound, cause):
    monkeypatch.setattr(rules, bound, 5)
    with pytest.raises(InputError, match=f"over 5 {cause}"):
        grammar_of(LECTURE)


def test_unreachable_and_undefined_symbols_draw_warnings():
    assert grammar_warnings(grammar_of(LECTURE)) == []
    unreachable, undefined = grammar_warnings(grammar_of("S -> N 'x' Vp\nN -> 'a'\nVP -> 'b' N N"))
    assert "for VP are unreachable" in unreachable
    assert "uses Vp but" in undefined
