import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcky.grammar import look_up, signatures
from torchcky.grammar.lexicon import Lexicon

WORDS = ["owls", "``", "''", "UNK", "UNK-INITC", "UNK-CAPS"]
SENTENCES = [["Voles", "Voles", "owls"], [], ['"', "owls", '"', '"']]
EXPECTED = [
    [[4, -1], [5, -1], [0, 3], [-1, -1]],
    [[-1, -1]] * 4,
    [[1, 3], [0, 3], [2, 3], [2, 3]],
]


def make_lexicon():
    entries = np.arange(len(WORDS))
    return Lexicon.from_items(WORDS, entries, 0 * entries, 0.0 * entries, "berkeley", backoff=0.1)


def test_remembered_words_get_the_same_entries():
    lexicon = make_lexicon()
    lexicon.encode(SENTENCES)
    for same in (
        make_lexicon(),
        lexicon,
        copy.deepcopy(lexicon),
        pickle.loads(pickle.dumps(lexicon)),
    ):
        assert same.encode(SENTENCES)[0].tolist() == EXPECTED


def test_words_looked_up_ahead_are_not_trusted_by_another_lexicon():
    lexicon, other = make_lexicon(), look_up.LookUp({"owls": 7}, "none", backs_off=False)
    ahead = list(map(lexicon.look_up.ahead, SENTENCES))
    assert list(map(list, ahead)) == SENTENCES
    assert lexicon.encode(ahead)[0].tolist() == EXPECTED
    assert lexicon.encode([ahead[0][1:]])[0].tolist() == [[[4, -1], [0, 3]]]
    assert other.entries(ahead[:1])[:, 0].tolist() == [-1, -1, 7]


def test_what_is_remembered_is_bounded(monkeypatch):
    monkeypatch.setattr(look_up, "_MOST_REMEMBERED", 3)
    words = look_up.LookUp({"7": 0}, "none", backs_off=False)
    found = words.entries([[*"_0123456", "x" * 99, *"787"]])
    assert found[:, 0].tolist() == [-1] * 9 + [0, -1, 0]
    assert list(words._later) == ["6", "7", "8"]
    words.entries([[*"_abcd"]])
    assert list(words._later) == ["7", "b", "c", "d"]


@pytest.mark.parametrize("scheme", signatures.BY_ENDINGS)
@given(st.lists(st.text("abA1-é", min_size=1, max_size=5), min_size=1, max_size=30))
def test_words_that_end_alike_still_get_their_own_classes(scheme, tokens):
    classes = [signatures.classes_of(scheme, token, False, tokens)[0] for token in tokens]
    index = {word: entry for entry, word in enumerate(sorted({*tokens, *classes}))}
    words = look_up.LookUp(index, scheme, backs_off=True)
    found = words.entries([["start", *tokens]])[1:]
    assert found.tolist() == [[index[a], index[b]] for a, b in zip(tokens, classes, strict=True)]


@pytest.mark.parametrize(("scheme", "backoff"), [(signatures.ANY_CASE, 1), ("cased", -1)])
def test_a_first_word_that_stands_for_its_lower_case_form_backs_off_with_it(scheme, backoff):
    words = look_up.LookUp({"steps": 0, "UNK-LOWER": 1}, scheme, backs_off=True)
    assert words.entries([["Steps"]]).tolist() == [[0, backoff]]
