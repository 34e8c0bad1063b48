import pytest

from torchcky.text.casing import hides_case

ORDINARY = {"prices", "keep", "rising", "rise", "in", "the", "north", "new", "is", "do", "bill"}


@pytest.mark.parametrize(
    ("sentence", "expected"),
    [
        ("PRICES KEEP RISING IN THE NORTH .", True),
        ("Prices Keep Rising in the North", True),
        ("`` Prices Do n't Rise ''", True),
        ("The Bill is Rising in the North", True),
        ("Prices keep rising in the North .", False),
        ("`` Prices rise", False),
        ("He is in New York .", False),
        ("Ada Quill of Dayton", False),
        ("1 2 3", False),
        ("猫 が 走る", False),
        ("", False),
    ],
)
def test_it_notices_capitals_and_headlines_but_not_names(sentence, expected):
    assert hides_case(sentence.split(" "), ORDINARY.__contains__) is expected
