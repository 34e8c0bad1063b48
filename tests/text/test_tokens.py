import pytest

from torchcky.text.tokens import looks_untokenised, split_tagged, tokenize


@pytest.mark.parametrize(
    ("raw", "tokens"),
    [
        ('He said, "I can\'t go."', "He said , `` I ca n't go . ''"),
        ("“Don’t,” she said—twice (or so)…", "“ Do n't , ” she said — twice ( or so ) …"),
        ("Mr. Li paid $3.50 for 1,000 owls.", "Mr. Li paid $ 3.50 for 1,000 owls ."),
        ("AT&T: see http://a.example/c?d=1&e=2.", "AT&T : see http://a.example/c?d=1&e=2 ."),
        ("Mail\xa0\ue000 to a.b@c.example, now!", "Mail \ue000 to a.b@c.example , now !"),
        ("In the '90s it cost £5 or 6€.", "In the '90s it cost £ 5 or 6 € ."),
        ('One word—"no"—did it.', "One word — `` no '' — did it ."),
        ('"It\'s—" she began.', "`` It 's — '' she began ."),
        ("  ", ""),
    ],
)
def test_treebank_conventions(raw, tokens):
    assert tokenize(raw) == tokens.split()


def test_a_tag_follows_the_last_slash():
    assert split_tagged("1/2/CD //SYM owls / a/") == (
        ["1/2", "/", "owls", "/", "a/"],
        ["CD", "SYM", None, None, None],
    )


@pytest.mark.parametrize("line", ["The dog ran.", "Yes, sir", "Is it?", 'He said "no."'])
def test_raw_text_is_noticed(line):
    assert looks_untokenised([line, None, ""])


@pytest.mark.parametrize("line", ["It ran .", "1,000 in the U.S.", "owls , etc.", "Acme Co.", ""])
def test_tokenised_text_is_not(line):
    assert not looks_untokenised([line])
