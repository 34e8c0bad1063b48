"""`convert` and `info`."""

import nltk
import pytest

from tests.cli.commands import OWLS, saved, torchcky
from tests.formats.models import BUBS, LECTURE, assert_same, odd_grammar, parse
from torchcky.formats.kinds import model_to_bytes
from torchcky.formats.loading import load_model

TREES = "(ROOT (S (NP (N owls)) (VP (V hunt) (NP (N mice)))))\n(ROOT (S (NP (N mice)) (V run)))\n"


def converted(source, *names):
    for name in names:
        assert torchcky("convert", source, "-o", source.with_name(name)).status == 0
        source = source.with_name(name)
    return source


@pytest.mark.parametrize(
    "names", [["a.pcfg"], ["a.gr"], ["a.cfg.xz", "b.gr.gz", "c.safetensors.gz", "d.pcfg"]]
)
@pytest.mark.parametrize(
    "source",
    [model_to_bytes(odd_grammar()), BUBS, LECTURE, "S -> T | 'a' S 'b' | 'c'\nT -> S"],
    ids=["odd", "bubs", "lecture", "unweighted cycle"],
)
def test_nothing_is_lost(tmp_path, source, names):
    path = saved(tmp_path, "source", source)
    assert_same(load_model(path), load_model(converted(path, *names)))


def test_nltk_reads_what_is_written_for_odd_names(tmp_path):
    path = converted(saved(tmp_path, "source", model_to_bytes(odd_grammar())), "a.pcfg")
    theirs = nltk.PCFG.fromstring(path.read_text("utf-8"))
    (tree,) = nltk.ViterbiParser(theirs).parse(["if", "ko", "o'er", "ko"])
    assert (len(tree), tree.prob()) == (4, pytest.approx(0.25 * (1 - 3e-7), rel=1e-12))


@pytest.mark.parametrize(
    ("text", "name", "kind"),
    [
        (LECTURE, "a.pcfg", nltk.PCFG),
        ("S -> 'a' [1]", "a.pcfg", nltk.PCFG),
        ("S -> 'a' S S | 'b'", "a.cfg", nltk.CFG),
    ],
)
def test_nltk_gets_its_own_productions_back(tmp_path, text, name, kind):
    path = converted(saved(tmp_path, "source", text), "between.gr", name)
    before, after = kind.fromstring(text), kind.fromstring(path.read_text())
    assert (set(after.productions()), after.start()) == (set(before.productions()), before.start())


def test_weights_that_nltk_would_refuse_draw_a_warning(tmp_path):
    outcome = torchcky(
        "convert", saved(tmp_path, "g", "S -> 'a' [2]"), "-o", "-", "--format", "nltk"
    )
    assert outcome.lines == ["%start S", "S -> 'a' [2.0]"]
    assert "do not sum to 1" in outcome.errors


def test_bubs_gets_the_labels_from_the_names_alone(tmp_path):
    assert (
        torchcky(
            "train",
            saved(tmp_path, "trees", TREES.replace("(V run)", "(V run) (. .)")),
            "-o",
            tmp_path / "m",
        ).status
        == 0
    )
    lines = converted(tmp_path / "m", "a.gr").read_text().splitlines(keepends=True)
    bare = saved(tmp_path, "bare.gr", "".join(line for line in lines if not line.startswith("# ")))
    (result,) = parse(load_model(bare), "mice run .")
    assert result.brackets == "(ROOT (S (NP (N mice)) (V run) (. .)))"


@pytest.mark.parametrize("name", ["a.grammar", "a.grammar.gz", "a.gr", "a.pcfg"])
def test_a_latent_grammar_scores_the_same_in_every_form(tmp_path, name):
    dump = {
        "splits": "S\t(0 0 1)\nN\t(0 0)\n",
        "grammar": "S_0 -> N_0 N_0 1.0\nS_1 -> N_0 N_0 0.5\nS_1 -> S_0 N_0 0.5\n"
        "ROOT_0 -> S_0 0.25\nROOT_0 -> S_1 0.75\n",
        "lexicon": "N ko [1.0]\n",
        "words": "ko\n",
    }
    for part, text in dump.items():
        saved(tmp_path, f"dump.{part}", text)
    model = load_model(converted(tmp_path / "dump", "model.safetensors", name))
    (result,) = parse(model, "ko ko", inside=True)
    assert result.brackets == "(ROOT (S (N ko) (N ko)))"
    assert result.inside == pytest.approx(-0.4700036, abs=1e-5)
    overwriting = torchcky("convert", tmp_path / "dump", "-o", tmp_path / "dump.grammar")
    assert overwriting.is_refusal("also an input")


def test_a_failed_conversion_leaves_the_output_alone(tmp_path):
    source, output = saved(tmp_path, "g.pcfg", OWLS), saved(tmp_path, "kept.grammar", "precious")
    assert torchcky("convert", source, "-o", source).is_refusal("also an input")
    assert torchcky("convert", source, "-o", output).is_refusal("only a latent grammar")
    assert torchcky("convert", tmp_path / "absent", "-o", output).is_refusal("absent: No such file")
    assert (source.read_text(), output.read_text()) == (OWLS, "precious")


def test_the_start_symbol_can_be_stated_and_is_shown(tmp_path):
    source = saved(tmp_path, "g.pcfg", "V -> 'hunt' [1]\n" + OWLS.replace("V -> 'hunt' [1]\n", ""))
    first = torchcky("info", source)
    assert ["start:", "V"] in [line.split() for line in first.lines]
    assert "S, N are unreachable" in first.errors
    assert torchcky("convert", source, "-o", tmp_path / "s", "--start", "S").status == 0
    stated = torchcky("info", tmp_path / "s")
    assert ["start:", "S"] in [line.split() for line in stated.lines]
    assert stated.errors == ""
    assert torchcky("parse", "-g", source, "--start", "S", stdin="owls hunt").lines == [
        "(S (N owls) (V hunt))"
    ]
    assert torchcky("parse", "-g", source, "--start", "Z", stdin="owls hunt").is_refusal("'Z'")


def test_info_names_the_backend_the_version_and_the_provenance(tmp_path):
    path = saved(tmp_path, "model", model_to_bytes(odd_grammar()))
    text = " ".join(torchcky("info", path, "--device", "cpu").output.split())
    for wanted in ("backend: numba on cpu", "format version 1", "CC0 «libre»", "vertical 2"):
        assert wanted in text
    assert "1 binary, 0 unary" in torchcky("info", saved(tmp_path, "g", OWLS)).output


@pytest.fixture
def latent(tmp_path):
    trees = saved(tmp_path, "trees", "(S (PRT|ADVP (N% up)) (A^B here))")
    assert torchcky("train", trees, "--cycles", 0, "-o", tmp_path / "model").status == 0
    return tmp_path / "model"


def test_a_dump_keeps_odd_labels_or_says_that_it_cannot(latent):
    outcome = torchcky("convert", latent, "-o", dump := latent.with_name("a.grammar"))
    assert outcome.errors.endswith("cannot hold the label A^B, which becomes A%5EB\n")
    assert set(load_model(dump).labels) == {"ROOT", "S", "PRT|ADVP", "N%", "A%5EB"}


@pytest.mark.parametrize("suffix", [".gz", ".xz"])
def test_a_named_file_is_read_with_the_parts_that_are_compressed_alike(latent, suffix):
    dump = converted(latent, f"a.grammar{suffix}")
    for part in ("grammar", "lexicon", "splits", "words"):
        assert latent.with_name(f"a.{part}{suffix}").is_file()
        saved(latent.parent, f"a.{part}", "left from another dump")
    assert "PRT|ADVP" in load_model(dump).labels


def test_a_dump_cannot_go_to_standard_output(latent):
    assert torchcky("convert", latent, "-o", "-", "--format", "berkeley").is_refusal("four files")


def test_a_dump_whose_lexicon_was_cut_draws_a_warning(latent):
    dump = converted(latent, "a.grammar")
    assert torchcky("info", dump).errors == ""
    lines = dump.with_suffix(".lexicon").read_text().splitlines()
    dump.with_suffix(".lexicon").write_text(lines[0])
    assert "no rules or words for A%5EB, so a file may be cut" in torchcky("info", dump).errors


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("S -> N[NUM=sg] 'hunts'", "grammar:1: [NUM=sg] looks like a feature"),
        ("N -> 'owls' [0.5] 'mice' [0.5]", "grammar:1: a second weight"),
    ],
)
def test_a_common_slip_in_a_grammar_is_explained(tmp_path, text, cause):
    assert torchcky("info", saved(tmp_path, "grammar", text)).is_refusal(cause)
