import pytest

from torchcky.text.hints import other_kind

PARAGRAPH = 'Owls hunt at night. Dr. Reed saw three on Jan. 5. "They were silent," she said.'


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        *[(line, "sentences") for line in ("The dog ran.", "Yes, sir", "Is it?", 'He said "no."')],
        ("Dr. Reed saw owls vs. Hawks.", "sentences"),
        ("(See above) it ran.", "sentences"),
        (PARAGRAPH, "paragraphs"),
        (PARAGRAPH.replace("saw ", "saw\n"), "paragraphs"),
        ("The owls that we saw\nwere silent.", "paragraphs"),
        ("(ROOT (S (NP (NNS Owls)) (VP (VBP hunt)) (. .)))", "trees"),
        ("( (S\n    (NP-SBJ (NNS Owls) )\n    (VP (VBP hunt) )\n    (. .) ))", "trees"),
        ("(ROOT\n  (S\n    (NP\n      (NNS Owls)\n      (, ,))\n    (VBP hunt)))", "trees"),
        ("(s (n owls) (v hunt))", "trees"),
        (
            "   An owl that is seen by day,\n   far from its barn or\n   its tree, is lost.",
            "paragraphs",
        ),
        ("saw an owl\nso cool\nit sat on the fence for an hour, then left.", "sentences"),
        *[
            (line, None)
            for line in ("It ran .", "1,000 in the U.S.", "owls , etc.", "Acme Co.", "")
        ],
        ("It ran . Then ( A ( b c ) ) stopped .", None),
        ("It ran .\n" * 4 + PARAGRAPH, None),
    ],
)
def test_what_tokenised_lines_look_like(text, kind):
    assert other_kind([*text.split("\n"), None, ""], "tokens") == kind


def test_the_matching_option_silences_a_hint():
    assert other_kind(["The dog ran."], "sentences") is None
    assert other_kind([PARAGRAPH], "sentences") == "paragraphs"
    assert other_kind([PARAGRAPH], "paragraphs") is None
    assert other_kind(["(S (N owls) (V hunt))"], "paragraphs") == "trees"
