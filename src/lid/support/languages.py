"""Language codes, their aliases and their English names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import cache

from lid.support.errors import LidError, some

OUT_OF_SET = "oos"  # the label of a language that a model does not know
OUT_OF_SET_PRIOR = 0.2  # NIST's Poos
_PREFERRED = {"fil": "tl", "nb": "no"}  # corpora and Whisper use these codes, and langcodes the others
_OLD_CODES = {"jw": "jv", "iw": "he", "in": "id", "ji": "yi"}
_ONLY_IN_639_3 = ("yue", "ckb", "arz", "nan", "wuu", "hak")  # common varieties that a player would not know
_NAMES = {"mandarin": "zh", "farsi": "fa", "tagalog": "tl"}
# A label may be a language's name in one of these, or in the language itself.
_NAMING_LANGUAGES = ("en", "de", "es", "fr", "it", "nl", "pt", "ru", "zh")
_RELATED_DISTANCE = 15  # on langcodes' scale; from 20 on, it names a country's second language
_TAG = re.compile(r"([a-z]{2,3})((?:[-_][a-z0-9]+)*)")
_SCRIPT_AND_REGION = re.compile(r"(-[a-z]{4})?(-[a-z]{2}|-\d{3})?")
_CODE_AND_NAME = re.compile(r"^([a-z]{2,3}): .+")  # as SpeechBrain writes VoxLingua107's, "de: German"


@cache
def base_code(name: str) -> str | None:
    """``DE``, ``deu``, ``ger``, ``de-AT`` and ``German`` all give ``de``, and ``zh-yue`` gives ``yue``."""
    import langcodes

    name = _CODE_AND_NAME.sub(r"\1", name.strip().lower())
    if name in _NAMES or name in _OLD_CODES:
        return (_NAMES | _OLD_CODES)[name]
    code = None
    with suppress(ValueError):
        language = langcodes.Language.get(_without_macrolanguage(name.replace("_", "-")).partition("-")[0])
        code = language.language if language.is_valid() else None
    if code is None and len(name) < 60:
        with suppress(LookupError):
            found = langcodes.find(name)
            # The search also takes a name with anything after it, which would let typing errors through.
            known = (found.display_name("en"), found.autonym(), *_other_names(found.language))
            code = found.language if name in {entry.lower() for entry in known} else None
    return code and _usual_code(code)


def covering_code(name: str, codes: Collection[str | None]) -> str | None:
    """The one of ``codes`` that stands for a language: its own, or else that of its macrolanguage."""
    code = base_code(name)
    return next((found for found in (code, _macrolanguage(code)) if found and found in codes), None)


def speakers(name: str) -> int | None:
    """How many people speak a language, by the Unicode CLDR. None where it has no figure."""
    import langcodes

    code = base_code(name)
    return (langcodes.Language.get(code).speaking_population() or None) if code else None


def _usual_code(code: str) -> str:
    """The macrolanguage, for the one variety that its code usually means: ``zh`` for ``cmn``."""
    from langcodes.data_dicts import NORMALIZED_MACROLANGUAGES

    return _PREFERRED.get(code) or (len(code) == 3 and NORMALIZED_MACROLANGUAGES.get(code)) or code


def _macrolanguage(code: str | None) -> str | None:
    """``ar`` for ``arz``. A language with a code of two letters stands alone: ``id`` is not ``ms``."""
    from langcodes.data_dicts import MACROLANGUAGES

    return MACROLANGUAGES.get(code) if code and len(code) == 3 else None


def _without_macrolanguage(tag: str) -> str:
    """``yue-hk`` for ``zh-yue-hk``. Other tags stay as they are."""
    import langcodes

    first, _, rest = tag.partition("-")
    with suppress(ValueError):
        if (wide := _macrolanguage(rest.partition("-")[0])) and wide == langcodes.Language.get(
            first
        ).language:
            return rest
    return tag


def _other_names(code: str | None) -> Iterable[str]:
    from language_data.names import code_to_names

    return code_to_names(code).values()


@cache
def plain_tag(label: str) -> str | None:
    """The tag that a whole label names, or None: ``deu`` and ``German`` give ``de``, ``eng_US`` ``en-us``.

    Unlike ``base_code`` it keeps varieties, so two labels with one tag are one class.
    """
    import langcodes

    label = unicodedata.normalize("NFKC", label).lower().strip(" .,;\0")
    label = _CODE_AND_NAME.sub(r"\1", label)
    label = (_NAMES | _OLD_CODES).get(label, label)
    if _TAG.fullmatch(label) and (tag := _TAG.fullmatch(_without_macrolanguage(label.replace("_", "-")))):
        with suppress(ValueError):
            language = langcodes.Language.get(tag[1])
            if language.language and language.is_valid():
                usual_script = f"-{language.maximize().script}".lower()  # as in deu_Latn, which is plain de
                return language.to_tag().lower() + re.sub(rf"^{usual_script}\b", "", tag[2])
    if len(label) < 60:
        for naming in (*_NAMING_LANGUAGES, None):
            with suppress(LookupError, ValueError):
                found = langcodes.find(label, language=naming)
                name = found.display_name(naming) if naming else found.autonym()
                if name.lower() == label:
                    return found.to_tag().lower()
    return None


def same_languages(labels: Iterable[str]) -> list[list[str]]:
    """The sets of two or more ``labels`` that plainly name one language."""
    from langcodes.data_dicts import MACROLANGUAGES

    tags = {label: tag for label in labels if (tag := plain_tag(label))}
    present = set(tags.values())

    def widened(tag: str) -> str:
        """``cmn`` is what ``zh`` usually means, unless other kinds of Chinese are told apart here."""
        wide = _usual_code(tag)
        heads = (other.partition("-")[0] for other in present - {tag, wide})
        if wide == tag or any(wide in (head, MACROLANGUAGES.get(head)) for head in heads):
            return tag
        return wide

    sets: dict[str, list[str]] = {}
    for label, tag in tags.items():
        sets.setdefault(widened(tag), []).append(label)
    return [names for names in sets.values() if len(names) > 1]


def spelled_as(labels: Iterable[str], known: Sequence[str]) -> dict[str, str]:
    """For each label, the one of ``known`` that names the same language, or else the label itself.

    A variety such as ``de_DE`` or ``arz`` finds ``de`` or ``ar`` only if no other label does, so varieties
    stay apart.
    """
    by_case = {name.casefold(): name for name in known}
    found = {label: label if label in known else by_case.get(label.casefold()) for label in set(labels)}
    if all(found.values()):
        return {label: name or label for label, name in found.items()}
    by_tag = _only_owners({name: plain_tag(name) for name in known})
    for label in found:
        found[label] = found[label] or by_tag.get(plain_tag(label) or "")
    by_language = _only_owners({name: _without_region(plain_tag(name)) for name in known})

    def language_of(label: str) -> str | None:
        language = _without_region(plain_tag(label))
        return language if language in by_language else _macrolanguage(language)

    rivals: dict[str | None, set[str | None]] = {}
    for label in found:
        rivals.setdefault(language_of(label), set()).add(plain_tag(label))
    for label in found:
        name = by_language.get(language_of(label) or "")
        if name and not found[label] and len(rivals[language_of(label)]) == 1:
            # en-us is English, but it is not en-gb; nor is all English en-us.
            found[label] = None if "-" in (plain_tag(name) or "") else name
    return {label: name or label for label, name in found.items()}


def _without_region(tag: str | None) -> str | None:
    """The language of a tag that adds at most a script and a region to it."""
    language, dash, rest = (tag or "").partition("-")
    if not language or (rest and not _SCRIPT_AND_REGION.fullmatch(dash + rest)):
        return None
    return _usual_code(language)


def _only_owners(tags: dict[str, str | None]) -> dict[str, str]:
    """From each tag that just one label has, to that label."""
    counts = Counter(tags.values())
    return {tag: label for label, tag in tags.items() if tag and counts[tag] == 1}


@cache
def iso_639_2(label: str) -> str | None:
    """The bibliographic code, which Matroska uses. A variety has its language's: ``chi`` for ``yue``."""
    import langcodes

    if not (code := base_code(label)):
        return None
    return langcodes.Language.get(
        (code in _ONLY_IN_639_3 and _macrolanguage(code)) or code, normalize=False
    ).to_alpha3("B")


def current_code(code: str) -> str:
    """The code that replaced a withdrawn one, such as Whisper's ``jw``."""
    return _OLD_CODES.get(code, code)


@cache
def english_name(code: str) -> str:
    """The code itself where it is not a known language, as a corpus's own labels may not be."""
    import langcodes

    with suppress(ValueError, LookupError):
        language = langcodes.Language.get(code, normalize=False)
        if language.is_valid() and language.language and not language.extlangs:
            return language.display_name("en")
    return code


def match_languages(names: Iterable[str], known: Sequence[str]) -> list[str]:
    """The model's own labels for the languages that a user names. A language selects all of its dialects."""
    chosen: dict[str, None] = {}
    for name in filter(None, map(str.strip, names)):
        found = [label for label in known if label.casefold() == name.casefold()]
        if not found and (code := covering_code(name, {*map(base_code, known)})):
            found = [code] if code in known else [label for label in known if base_code(label) == code]
        found = found or [label for label in known if english_name(label).casefold() == name.casefold()]
        if not found:
            raise LidError(f"The model does not know the language '{name}'. {_nearest(name, known)}")
        chosen |= dict.fromkeys(found)
    if not chosen:
        raise LidError("The list of languages is empty. Name at least one.")
    return list(chosen)


def _nearest(name: str, known: Sequence[str]) -> str:
    """For a real language, the known one that its speakers understand; for a slip, the like spellings."""
    import langcodes

    if code := base_code(name):
        labels = {base_code(label) or "und": label for label in reversed(known)}
        related, _ = langcodes.closest_match(code, list(labels), max_distance=_RELATED_DISTANCE)
        hint = f"It knows {some(known, 20)}."
        if related != "und":
            hint = f"Nearest: {labels[related]} ({english_name(related)})."
        return f"That is {english_name(code)}. {hint}"
    spellings = {text.casefold(): label for label in known for text in (english_name(label), label)}
    close = get_close_matches(name.casefold(), spellings, n=4, cutoff=0.5)
    alike = dict.fromkeys(spellings[text] for text in close)
    if not alike:
        return f"It knows {some(known, 20)}."
    return "Nearest: " + ", ".join(f"{label} ({english_name(label)})" for label in alike) + "."
