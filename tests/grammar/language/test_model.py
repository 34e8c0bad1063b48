import math
from dataclasses import replace

import numpy as np
import pytest

from tests.formats.models import grammar_of
from torchcky.errors import InputError
from torchcky.grammar.language.model import Language
from torchcky.grammar.language.partition import log_partition


@pytest.mark.parametrize(
    ("text", "total"),
    [
        ("S -> S S [0.25] | 'ko' [0.75]", 1),
        ("S -> S S [0.5] | 'ko' [0.5]", 1),
        ("S -> S S [0.5] | T [0.5]\nT -> T T [0.5] | 'ko' [0.5]", 1),
        ("S -> S S [0.6] | 'ko' [0.4]", 2 / 3),
        ("S -> S S [0.1] | 'ko' [2]", (1 - math.sqrt(0.2)) / 0.2),
        ("S -> S S [0.125] | 'ko' [2]", 4),
        ("S -> S 'ko' [0.999] | 'ko' [3]", 3000),
        ("S -> 'ko' [0.5] | T [0.5]\nT -> T T [1]", 0.5),
        ("S -> 'ko' [1]\nT -> T T [1] | 'ko' [1]", 1),
        ("S -> 'ko' [1] | T U [1]\nT -> T T [1] | 'ko' [1]", 1),
    ],
)
def test_the_partition_function_has_its_closed_form(text, total):
    grammar = grammar_of(text)
    assert math.exp(log_partition(grammar)[grammar.start]) == pytest.approx(total, rel=1e-6)
    assert bool(Language(grammar).warnings) == (total != 1)


def test_totals_may_lie_beyond_the_range_of_a_float():
    rules = [f"N{level} -> N{level + 1} N{level + 1}" for level in range(12)]
    grammar = grammar_of("\n".join([*rules, "N12 -> 'ko' | 'mu'"]))
    assert log_partition(grammar)[grammar.start] == pytest.approx(2**12 * math.log(2))


@pytest.mark.parametrize(
    "text",
    [
        "S -> S S [0.26] | 'ko' [1]",
        "S -> S S [0.5001] | 'ko' [0.5]",
        "S -> S 'ko' [1] | 'ko' [0.5]",
        "S -> S S | 'ko'",
    ],
)
def test_a_grammar_that_diverges_is_refused(text):
    with pytest.raises(InputError, match="diverges"):
        Language(grammar_of(text))


def test_a_grammar_without_sentences_is_refused():
    with pytest.raises(InputError, match="has no sentences"):
        Language(grammar_of("S -> S 'ko' [1]"))


def test_listed_words_share_what_their_class_lends_them():
    text = "S -> N V [1]\nN -> 'ko' [0.8] | 'UNK' [0.2]\nV -> 'mu' [1] | 'UNK' [0.6]"
    grammar = grammar_of(text)
    lexicon = replace(grammar.lexicon, unknown="berkeley", backoff=0.5)
    language = Language(replace(grammar, lexicon=lexicon))
    lexicon = language.worded.lexicon
    found = np.exp(lexicon.scores(lexicon.encode([["ko", "mu", "zorblet"]])[0][0]))
    expected = (np.array([[0.8, 0], [0, 1], [0.2, 0.6]]) + np.array([0.1, 0.3]) / 3) / [1.1, 1.9]
    np.testing.assert_allclose(found, expected)
    assert language.warnings == ["the grammar's smoothed lexicon is renormalised to sum to 1"]
