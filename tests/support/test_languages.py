import pytest

from lid.support.errors import LidError
from lid.support.languages import english_name, match_languages, same_languages, spelled_as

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


@pytest.mark.parametrize(
    "labels",
    [
        "de deu ger German Deutsch allemand de. ｄｅ",
        "en-us en_US eng-US",
        "he iw Hebrew",
        "jv jw Javanese",
        "zh cmn Mandarin Chinese",
        "tl fil Tagalog Filipino",
        "fa Farsi Persian fas",
        "yue Cantonese",
    ],
)
def test_labels_of_one_language(labels):
    assert same_languages([*labels.split(), "fi", "my dialect"]) == [labels.split()]


@pytest.mark.parametrize(
    "labels",
    [
        "en en-us en-uk en-dutch",
        "no nb nn",
        "ar arb ary ara-acm ara-apc",
        "zh cmn yue zho-nan",
        "fa prs tg",
        "sr hr bs sh cnr",
        "ms id male",
        "pt pt-BR",
        "oos other unknown und",
    ],
)
def test_varieties_and_neighbours_stay_apart(labels):
    assert same_languages(labels.split()) == []


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("de German deu DE", "de de de de"),
        ("de_de cmn_hans_cn nb_no fil_ph", "de zh no tl"),
        ("de de-CH", "de de-CH"),
        ("de-AT de-CH", "de-AT de-CH"),
        ("eng_US en-au English", "en-us en-au English"),
        ("zho-yue Klingon", "yue Klingon"),
    ],
)
def test_labels_are_spelled_as_the_model_does(labels, expected):
    spelling = spelled_as(labels.split(), KNOWN)
    assert [spelling[label] for label in labels.split()] == expected.split()


VARIETIES = "npi ory zlm uzn azj khk lvs ekk pbt plt als ydd gaz arz ar-arz"
MACROLANGUAGES = "ne or ms uz az mn lv et ps mg sq yi om ar ar"


@pytest.mark.parametrize(("variety", "wide"), [*zip(VARIETIES.split(), MACROLANGUAGES.split())])
def test_a_variety_finds_its_macrolanguage_unless_the_model_has_it(variety, wide):
    known = sorted(set(MACROLANGUAGES.split()))
    assert match_languages([variety], known) == [wide]
    assert spelled_as([variety], known) == {variety: wide}
    assert match_languages([variety], [*known, variety[-3:]]) == [variety[-3:]]


def test_cantonese_under_its_macrolanguage_is_cantonese():
    assert match_languages(["zh-yue", "cmn"], KNOWN) == ["yue", "zh"]
    assert same_languages(["zh-yue", "yue", "zh"]) == [["zh-yue", "yue"]]


@pytest.mark.parametrize("labels", ["ar arz", "az azj azb", "sq als aln", "ms zlm", "zh zh-yue"])
def test_varieties_that_are_labelled_apart_stay_apart(labels):
    labels = labels.split()
    assert same_languages(labels) == []
    assert len(set(spelled_as(labels, labels[:1]).values())) == len(labels)


def test_the_hint_for_a_real_language_is_a_relative_and_not_a_like_spelling():
    with pytest.raises(LidError, match=r"Swiss German. Nearest: de \(German\)\.$"):
        match_languages(["gsw"], ["sw", "de", "en"])
    with pytest.raises(LidError, match=r"That is Estonian\. It knows"):
        match_languages(["ekk"], ["kk", "en"])
