"""Reading and writing Berkeley text dumps."""

import gzip
import random
from dataclasses import replace

import numpy as np
import pytest

from tests.formats.dumps import SMALL, write_files
from tests.search.coarse_to_fine.models import random_latent
from torchcky.errors import InputError
from torchcky.formats.berkeley.names import is_dump
from torchcky.formats.berkeley.reading import read_dump
from torchcky.formats.berkeley.writing import write_dump
from torchcky.grammar.latent.flatten import flatten
from torchcky.grammar.lexicon import Lexicon
from torchcky.search.engine import Engine
from torchcky.search.request import requests_of
from torchcky.search.settings import Settings


def contents(model, member=0):
    """Every weight by name. The flat grammar's marks on names are dropped."""
    flat, lexicon = flatten(model, member), model.members[member].lexicon
    names = [name.removesuffix("^any").removesuffix("^unary") for name in flat.symbols]
    rules = zip(
        [*flat.binary.tolist(), *flat.unary.tolist()],
        [*flat.binary_weights, *flat.unary_weights],
        strict=True,
    )
    found = {" ".join(names[one] for one in rule): np.exp(weight) for rule, weight in rules}
    for entry, item in zip(*lexicon.items_of(np.arange(len(lexicon.words))), strict=True):
        tag = names[lexicon.tags[lexicon.item_tags[item]]]
        found[f"{tag} '{lexicon.words[entry]}'"] = np.exp(lexicon.weights[item])
    return {name: weight for name, weight in found.items() if len(set(name.split(" "))) > 1}


EXPECTED = {
    "NP_2 @NP_0 PRP$_1": 0.25,
    "NP_0 @NP_0 PRP$_0": 0.5,
    "@NP_0 PRP$_0 ,_0": 1,
    "ROOT_0 @ROOT_0 NP_1": 0.125,
    "ROOT_0 NP_2": 0.75,
    "NP_1 A_B^NP_0": 0.5,
    "PRP$_0 'née'": 0.5,
    "PRP$_1 'née'": 0.25,
    "PRP$_0 'UNK-LC'": 1e-87,
    "PRP$_1 'UNK-LC'": 0.125,
    "PRP$_1 '[a,b]'": 0.5,
    ",_0 ','": 1,
    "A_B^NP_0 '1\N{NO-BREAK SPACE}000'": 1,
}


@pytest.mark.parametrize(
    ("encoding", "newline", "stated"),
    [
        ("utf-8", "\n", None),
        ("utf-8-sig", "\r\n", None),
        ("utf-16", "\r\n", None),
        ("latin-1", "\r", "latin-1"),
    ],
)
def test_a_dump_is_read_however_it_was_saved(tmp_path, encoding, newline, stated):
    parts = {part: "\n" + text.replace("\n", " \n") + "\n" for part, text in SMALL.items()}
    model = read_dump(write_files(tmp_path, parts, encoding, newline), stated)
    assert contents(model) == pytest.approx(EXPECTED, rel=1e-6, abs=0)
    assert model.labels == ("ROOT", "NP", "", "PRP$", ",", "A_B", "")
    assert model.members[0].splits[:, 1:4].tolist() == [[0, 0, 0], [0, 0, 1], [0, 1, 2]]


def test_a_dump_is_found_by_its_prefix_or_one_of_its_files(tmp_path):
    prefix = write_files(tmp_path, SMALL)
    plain = tmp_path / "dump.grammar"
    (tmp_path / "dump.grammar.gz").write_bytes(gzip.compress(plain.read_bytes()))
    plain.rename(tmp_path / "alone.grammar")
    for path in (prefix, tmp_path / "dump.grammar.gz"):
        assert is_dump(path)
        assert contents(read_dump(path)) == pytest.approx(EXPECTED)
    assert not is_dump(tmp_path / "alone.grammar")
    assert not is_dump(tmp_path / "absent")


@pytest.mark.parametrize("part", ["splits", "grammar", "lexicon", "words"])
def test_a_missing_file_is_named(tmp_path, part):
    prefix = write_files(tmp_path, SMALL)
    (tmp_path / f"dump.{part}").unlink()
    assert is_dump(prefix)
    with pytest.raises(InputError, match=rf"dump\.{part}: .*missing"):
        read_dump(prefix)


@pytest.mark.parametrize(
    ("part", "line", "cause"),
    [
        ("splits", "NP\t(0 (0 0))", "both tag and phrase"),
        ("splits", "X\t(0 0)", "2 levels"),
        ("splits", "X\t(0 (0 0) 1)", "not equally deep"),
        ("splits", "X\t(0 (0 0 2))", "expected substate 1"),
        ("splits", "X\t(0 (0 0)", "unfinished"),
        ("splits", "X\t(0 (0))", "unexpected"),
        ("splits", "X\t(0 (0 0)) 1", "after the tree"),
        ("splits", "X", "unfinished"),
        ("splits", "X\t" + "(0 " * 5000, "levels deep"),
        ("splits", "ROOT\t(0 (0 0 1))", "cannot be split"),
        ("grammar", "NP_0 -> NP_3 NP_0 0.5", "'NP_3' is not a substate"),
        ("grammar", "NP_0 -> NP_0 NP_0 0,5", "not a probability"),
        ("grammar", "NP_0 -> NP_0 NP_0 NaN", "not a probability"),
        ("grammar", "NP_0 -> NP_0 NP_0 -2.3", "not a probability"),
        ("grammar", "NP_0 -> NP_0 NP_0 1e999", "not a probability"),
        ("grammar", "NP_0 -> 0.5", "expected"),
        ("grammar", "NP_0 NP_0 NP_0 0.5", "expected"),
        ("lexicon", "PRP$ my [0.5]", "2 substates, but the list has 1"),
        ("lexicon", "PRP$ my [0.5, x]", "'x' is not a probability"),
        ("lexicon", "PRP$ my [0.5, 0.5", "expected"),
        ("lexicon", "QQ my [0.5]", "not in .splits"),
        ("lexicon", ", , [0.5]", "already on line 4"),
    ],
    ids=lambda value: value[:24],
)
def test_a_broken_line_is_located(tmp_path, part, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read_dump(write_files(tmp_path, SMALL | {part: SMALL[part] + line}))
    assert caught.value.file == str(tmp_path / f"dump.{part}")
    assert caught.value.line == SMALL[part].count("\n") + 1


@pytest.mark.parametrize("part", ["splits", "grammar", "lexicon"])
def test_an_empty_file_is_named(tmp_path, part):
    with pytest.raises(InputError, match=rf"dump\.{part}: there"):
        read_dump(write_files(tmp_path, SMALL | {part: ""}))


def test_a_damaged_dump_is_refused_or_parses(tmp_path):
    chance, refused = random.Random(0), 0
    for _ in range(200):
        part = chance.choice(list(SMALL))
        text, place = SMALL[part], chance.randrange(len(SMALL[part]))
        damage = chance.choice(["", *"()[],_ \n\t019-eE.@^é"])
        text = text[:place] + damage + text[place + chance.choice([0, 1, 1, 9, 999]) :]
        try:
            model = read_dump(write_files(tmp_path, SMALL | {part: text}))
        except InputError as error:
            refused += error.file is not None
        else:
            tokens = ["née", ",", "new"]
            assert Engine(model, Settings()).parse(requests_of([tokens]))[0].tree.leaves() == tokens
    assert 100 < refused < 200


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_each_member_of_a_product_is_written_and_read_back(tmp_path, suffix):
    model = random_latent(0, members=2, most_substates=7, zeros=0.3, paths=False)
    write_dump(model, tmp_path / f"out{suffix}")
    for member, prefix in enumerate(["out", "out.1"]):
        again = read_dump(tmp_path / prefix)
        assert contents(again) == pytest.approx(contents(model, member), rel=1e-7, abs=0)
        assert again.members[0].splits.tolist() == model.members[member].splits.tolist()


def test_written_lines_have_the_forms_that_other_readers_expect(tmp_path):
    write_dump(read_dump(write_files(tmp_path, SMALL)), tmp_path / "out")
    written = {part: (tmp_path / f"out.{part}").read_text("utf-8") for part in (*SMALL, "words")}
    assert written["splits"] == SMALL["splits"]
    assert "NP_2 -> @NP_0 PRP$_1 0.25\n" in written["grammar"]
    assert "PRP$_1 -> PRP$_1 1\n" in written["grammar"]
    assert "PRP$ [a,b] [0, 0.5]\n" in written["lexicon"]
    assert written["words"] == "née\nUNK-LC\n[a,b]\n,\n1\N{NO-BREAK SPACE}000\n"


def with_lexicon(words, probabilities, unknown):
    model = random_latent(0, most_substates=1)
    entries, tags = np.arange(len(words)), np.full(len(words), 4)
    lexicon = Lexicon.from_items(words, entries, tags, np.log(probabilities), unknown)
    return replace(model, members=(replace(model.members[0], lexicon=lexicon),))


def test_other_unknown_word_classes_become_berkeley_signatures(tmp_path):
    words = ["owls", "12", "UNK-LOWER", "UNK-NUMBER"]
    write_dump(with_lexicon(words, [0.4, 0.3, 0.2, 0.1], "unicode"), tmp_path / "out")
    expected = ["T owls [0.4]", "T 12 [0.3]", "T UNK [0.15]", "T UNK-LC-s [0.2]", "T UNK-NUM [0.1]"]
    assert (tmp_path / "out.lexicon").read_text().splitlines() == expected


def test_a_word_that_cannot_be_written_leaves_no_files(tmp_path):
    with pytest.raises(InputError, match="'new york'"):
        write_dump(with_lexicon(["new york"], [1.0], "none"), tmp_path / "out")
    assert not list(tmp_path.iterdir())
