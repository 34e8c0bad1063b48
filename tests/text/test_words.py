from torchcky.text.words import split_tagged, split_words


def test_a_tag_follows_the_last_slash():
    assert split_tagged("1/2/CD //SYM owls / a/") == (
        ["1/2", "/", "owls", "/", "a/"],
        ["CD", "SYM", None, None, None],
    )


def test_only_a_number_keeps_its_no_break_spaces():
    line = "in\xa0May\xa05 , 10\xa0000\u202f000\xa0owls\u20282\u20033"
    assert split_words(line) == ["in", "May", "5", ",", "10\xa0000\u202f000", "owls", "2", "3"]
    assert split_tagged("10\xa0000/CD") == (["10\xa0000"], ["CD"])
