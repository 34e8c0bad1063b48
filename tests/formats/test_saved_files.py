"""Grammars as people save them, and as accidents damage them."""

import random

import pytest

from tests.cli.commands import saved
from tests.files.variants import TYPED, damaged
from tests.formats.models import BUBS, LECTURE, assert_same, odd_grammar
from torchcky.errors import InputError
from torchcky.formats.bubs import write_bubs
from torchcky.formats.kinds import model_from_bytes, model_to_bytes
from torchcky.formats.loading import load_model
from torchcky.formats.nltk_text import write_nltk

TEXTS = {"nltk": "# «owls»\n%start S\n" + LECTURE.replace("fish", "café"), "bubs": BUBS}
WRITTEN = [write_nltk, write_bubs]


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("variant", TYPED)
def test_a_saved_variant_gives_the_clean_grammar(tmp_path, kind, variant):
    clean = load_model(saved(tmp_path, "clean", TEXTS[kind]))
    assert "café" in clean.lexicon.words
    assert_same(clean, load_model(saved(tmp_path, "variant", TYPED[variant](TEXTS[kind]))))


def test_a_stated_encoding_settles_a_doubt(tmp_path):
    path = saved(tmp_path, "grammar", "S -> 'сова'".encode("koi8-r"))
    assert load_model(path, "koi8-r").lexicon.words == ("сова",)


def _loads(path):
    """Whether it loads. If so it makes a valid checkpoint, and if not the error names it."""
    try:
        grammar = load_model(path)
    except InputError as error:
        assert error.file == str(path)
        assert "\n" not in str(error)
        return False
    assert_same(grammar, model_from_bytes(model_to_bytes(grammar)))
    return True


@pytest.mark.parametrize("kind", TEXTS)
def test_damaged_bytes_give_a_grammar_or_a_located_error(tmp_path, kind):
    outcomes = {_loads(saved(tmp_path, "grammar", data)) for data in damaged(TEXTS[kind], 300)}
    assert outcomes == {True, False}


@pytest.mark.parametrize("write", WRITTEN)
def test_misplaced_pieces_give_a_grammar_or_a_located_error(tmp_path, write):
    generator, outcomes = random.Random(0), set()
    original = "\n".join(write(odd_grammar())).split(" ")
    for _ in range(200):
        pieces = original.copy()
        pieces[generator.randrange(len(pieces))] = generator.choice(original)
        outcomes.add(_loads(saved(tmp_path, "grammar", " ".join(pieces))))
    assert outcomes == {True, False}
