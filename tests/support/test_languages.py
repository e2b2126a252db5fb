import pytest

from lid.support.errors import LidError
from lid.support.languages import english_name, match_languages

KNOWN = ["de", "he", "jv", "no", "nn", "tl", "zh", "yue", "en-gb", "en-us", "my dialect"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, ["de"]) for name in ("DE", "deu", "ger", "de-AT", "de_at", "German", "Deutsch")),
        ("iw", ["he"]),
        ("jw", ["jv"]),
        ("nb", ["no"]),
        ("Filipino", ["tl"]),
        ("Mandarin", ["zh"]),
        ("Cantonese", ["yue"]),
        ("English", ["en-gb", "en-us"]),
        ("en-GB", ["en-gb"]),
        ("My Dialect", ["my dialect"]),
    ],
)
def test_aliases(name, expected):
    assert match_languages([name], KNOWN) == expected


@pytest.mark.parametrize("name", ["Germn", "German shepherd", "xx", "<b>", ""])
def test_unknown_names_are_refused(name):
    with pytest.raises(LidError):
        match_languages([name], KNOWN)


def test_names():
    assert [english_name(code) for code in ("jv", "he", "my dialect")] == ["Javanese", "Hebrew", "my dialect"]
