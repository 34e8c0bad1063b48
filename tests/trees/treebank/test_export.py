import random

import pytest

from tests.cli.commands import torchcky
from torchcky.trees.spans import spans_of
from torchcky.trees.tree import Tree


def sentence(*rows):
    return "\n".join(["#BOS 1", *rows, "#EOS 1\n"])


@pytest.mark.parametrize("seed", range(40))
def test_words_keep_their_order_and_phrases_their_head_stretch(seed):
    generator = random.Random(seed)
    above = {500 + place: generator.randint(501 + place, 505) for place in range(5)} | {505: 0}
    parents = [generator.choice(list(above)) for _ in range(9)]
    heads = {parent: place for place, parent in enumerate(parents)}
    rows = [
        f"w{place} T -- {'HD' if heads[parent] == place else 'NK'} {parent}"
        for place, parent in enumerate(parents)
    ]
    rows += [f"#{number} P{number} -- NK {parent}" for number, parent in above.items()]
    words, _, phrases = spans_of(Tree.from_string(torchcky("trees", stdin=sentence(*rows)).output))
    assert words == [f"w{place}" for place in range(9)]

    def is_under(number, parent):
        return parent == number or (parent != 0 and is_under(number, above[parent]))

    for number, head in heads.items():
        outside = [place for place, parent in enumerate(parents) if not is_under(number, parent)]
        start = max((place + 1 for place in outside if place < head), default=0)
        end = min((place for place in outside if place > head), default=9)
        assert [start, end, f"P{number}"] in phrases


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sentence("owls N -- HD 500"), ":2: the parent #500 has no row"),
        (sentence("owls N --"), ":2: expected word"),
        (sentence("a N -- HD 500", "#500 S -- -- 500"), ":3: the parents of #500 run in a circle"),
        (sentence("a N -- HD 500", *["#500 S -- -- 0"] * 2), ":4: #500 has a row already"),
        ("#BOS 1\nowls N -- HD 0\n", ":1: no #EOS"),
    ],
)
def test_a_bad_sentence_is_located_or_skipped(text, message):
    text += sentence("mice N -- -- 0")
    assert torchcky("trees", stdin=text).is_refusal(message)
    outcome = torchcky("trees", "--skip-bad", stdin=text)
    assert outcome.lines == ["(ROOT (N mice))"]
    assert message in outcome.errors
