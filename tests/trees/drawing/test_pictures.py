import re
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.cli.commands import CATALAN, OWLS, saved, torchcky
from torchcky.errors import InputError
from torchcky.trees.drawing.chart import draw_chart
from torchcky.trees.drawing.outline import DEEPEST, columns
from torchcky.trees.drawing.reading import trees_to_draw
from torchcky.trees.drawing.text import tree_text
from torchcky.trees.tree import Tree
from torchcky.trees.treebank.reader import TreebankReader

OWL = "(S (NP (DT The) (NN owl)) (VP hunts))"
MARKUP = ["<script>alert</script>", "&amp;", '"', "]]>", "<!--"]
MARKED_UP = "(<b> " + " ".join(f"(X {word})" for word in MARKUP) + ")"


@pytest.fixture
def svgling():
    pytest.importorskip("svgling")


def texts_of(svg, tag="text"):
    return [
        element.text or "" for element in ElementTree.fromstring(svg).iterfind(f".//{{*}}{tag}")
    ]


def test_text_is_the_default():
    assert torchcky("draw", stdin=OWL).lines == [
        "       S",
        "   ┌───┴────┐",
        "   NP       │",
        " ┌─┴──┐     │",
        " DT   NN    VP",
        " │    │     │",
        "The  owl  hunts",
        "",
    ]


def test_words_stay_under_their_tags_whatever_their_width():
    tree = Tree("LONG-LABEL", [Tree("A", ["東京都"]), Tree("B", ["e\u0301"]), Tree("C", ["\x1b"])])
    *_, tags, _, words = tree_text(tree).splitlines()
    assert columns(words[: words.index("e")]) == tags.index("B")
    assert words.endswith("\\x1b")


def test_svg_holds_each_label_and_word_as_text(svgling, tmp_path):
    trees = saved(tmp_path, "trees", f"{OWL}\n{MARKED_UP}\n(())\n(X a\x01b)\n")
    assert torchcky("draw", trees, "-o", tmp_path / "trees.svg").status == 0
    assert texts_of((tmp_path / "trees.svg").read_text()) == [
        *["S", "NP", "DT", "The", "NN", "owl", "VP", "hunts", "<b>"],
        *[text for word in MARKUP for text in ("X", word)],
        *["(no parse)", "X", "a\\x01b"],
    ]


def test_the_page_is_self_contained_and_words_never_become_markup(svgling, tmp_path):
    assert torchcky("draw", "-o", tmp_path / "page.html", stdin=f"{OWL}\n{MARKED_UP}").status == 0
    tags, texts, reader = [], [], HTMLParser()
    reader.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    reader.handle_data = texts.append
    reader.feed((tmp_path / "page.html").read_text())
    assert [tag for tag, _ in tags].count("figure") == 2
    assert not any(tag == "script" or {"src", "href"} & set(attributes) for tag, attributes in tags)
    assert {*MARKUP, " ".join(MARKUP), "<b>"} <= set(texts)


@pytest.mark.parametrize("format", ["text", "svg"])
def test_a_very_deep_tree_keeps_all_its_words(svgling, format):
    deep = "".join(f"(X w{level} " for level in range(2000)) + ")" * 2000
    outcome = torchcky("draw", "--format", format, stdin=deep)
    shown = " ".join(texts_of(outcome.output)) if format == "svg" else outcome.lines[-2]
    assert [word for word in shown.split() if word != "X"] == Tree.from_string(deep).leaves()
    assert f"over {DEEPEST} levels" in outcome.errors


def test_a_notebook_gets_svg(svgling):
    assert "hunts" in texts_of(Tree.from_string(OWL)._repr_svg_())


def test_without_svgling_only_text_is_drawn(monkeypatch):
    monkeypatch.setitem(sys.modules, "svgling", None)
    assert torchcky("draw", "--format", "html", stdin=OWL).is_refusal("torchcky[draw]")
    assert torchcky("draw", stdin=OWL).status == 0
    assert Tree.from_string(OWL)._repr_svg_() is None


def test_mistakes_spare_the_output(tmp_path):
    output, grammar = saved(tmp_path, "kept.txt", "precious"), saved(tmp_path, "g", OWLS)
    assert torchcky("draw", "-o", output, stdin=f"{OWL}\n(S").is_refusal("<stdin>:2")
    assert torchcky("draw", output, "-o", output).is_refusal("also an input")
    assert torchcky("draw", "-o", tmp_path / "a.png", stdin=OWL).is_refusal(".svg or .html")
    assert torchcky("draw", "--prune", 1, stdin=OWL).is_refusal("need --chart")
    assert torchcky("draw", "--chart", " ").is_refusal("1 to 100 words")
    assert torchcky("draw", "--chart", "hunt owls", "-g", grammar).is_refusal("no parse")
    assert output.read_text() == "precious"


def test_a_chart_shows_marginals_and_what_was_pruned():
    marginals, mask = np.full((4, 4, 2), np.nan), np.ones((4, 4, 2), bool)
    marginals[:2, :2] = 0
    marginals[0, 1] = 0.25, 0.75
    mask[0, 0], mask[0, 1, 0] = False, False
    svg = draw_chart(["<a>", "&"], marginals, ["<NP>", "VP"], mask)
    assert texts_of(svg, "title") == [
        "<a>\npruned",
        "<a> &\nVP 0.750\n<NP> 0.250\nthe mask keeps 1 of 2",
        "&",
    ]
    assert texts_of(svg._repr_svg_())[:4] == ["VP", "0.75", "<a>", "&"]


@pytest.mark.parametrize("shape", [(2,), (1, 1), (1, 2, 2, 1), (2, 2, 3)])
def test_a_chart_of_the_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match="must be"):
        draw_chart(["a", "b"], np.zeros(shape), ["X"])


def test_the_command_draws_a_grammars_marginals(tmp_path):
    outcome = torchcky("draw", "--chart", "ko mu ko", "-g", saved(tmp_path, "g", CATALAN))
    assert {"ko mu\nX 0.500", "mu ko\nX 0.500"} < set(texts_of(outcome.output, "title"))


def test_the_command_marks_what_a_threshold_prunes(tmp_path):
    text = "S -> L C [0.9] | A R [0.1]\nL -> A B [1]\nR -> B C [0.01]\n"
    grammar = saved(tmp_path, "g", text + "A -> 'a' [1]\nB -> 'b' [1]\nC -> 'c' [1]")
    outcome = torchcky("draw", "--chart", "a b c", "-g", grammar, "--prune", 0)
    assert [title for title in texts_of(outcome.output, "title") if "pruned" in title] == [
        "b c\npruned"
    ]


RECORDS = (
    '{"tree": "(S (NP owls) (VP (V hunt)))", "confidence": [1.0, 0.75, 0.4, 0.999]}\n'
    '{"tree": null, "confidence": null}\n'
    '{"tree": "(X mice)"}\n'
)


def test_labels_show_the_confidence_in_a_parsers_records():
    text = "\n".join(torchcky("draw", stdin=RECORDS).lines)
    assert re.findall(r"[A-Z]+(?: \d+%)?", text) == ["S", "VP 40%", "NP 75%", "V", "X"]


def test_doubt_turns_a_label_from_blue_to_red(svgling):
    svg = "\n".join(torchcky("draw", "--format", "svg", stdin=RECORDS).lines)
    fills = {
        node.text: node.get("fill") for node in ElementTree.fromstring(svg).iterfind(".//{*}text")
    }
    reds = [int(fills[label][1:3], 16) for label in ("S", "NP 75%", "VP 40%")]
    assert reds[0] < reds[1] < reds[2]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"tree": "(S a)"', "not JSON"),
        ('{"words": []}', '"tree"'),
        ('{"tree": "(S a)", "confidence": [1, 1]}', "each bracket"),
        ('{"tree": "(S a)", "confidence": ["<b>"]}', "each bracket"),
    ],
)
def test_a_bad_record_is_refused_with_its_line(line, cause, tmp_path):
    path = tmp_path / "parses.jsonl"
    path.write_text(RECORDS + line)
    with pytest.raises(InputError, match=cause) as caught:
        list(trees_to_draw(TreebankReader(), path))
    assert caught.value.line == 4
