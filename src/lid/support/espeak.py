"""eSpeak NG, from its wheel: text to phones, and text to speech for the demo."""

import ctypes
import re
from functools import cache

import numpy as np

from lid.support.errors import LidError
from lid.support.interrupts import held_interrupts

_SYNCHRONOUS, _UTF8, _DO_NOT_EXIT = 2, 1, 0x8000
_RATE, _PITCH = 1, 3
_IPA_WITH_SPACES = 0x02 | ord(" ") << 8
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)
_VOICES = {"en": "en-us", "zh": "cmn", "no": "nb", "ckb": "ku"}
_NOT_PHONES = re.compile(r"\([^)]*\)|[ˈˌ'\"^\-.,_\d]")  # language switches, stress, tones and pauses


@cache
def library() -> tuple[ctypes.CDLL, int]:
    """The library and its sample rate."""
    try:
        import espeakng_loader
    except ImportError as error:
        raise LidError(
            "This needs eSpeak NG. Install lid's 'demo' extra, or: pip install espeakng-loader"
        ) from error
    espeak = ctypes.CDLL(espeakng_loader.get_library_path())
    espeak.espeak_TextToPhonemes.restype = ctypes.c_char_p
    rate = espeak.espeak_Initialize(_SYNCHRONOUS, 0, espeakng_loader.get_data_path().encode(), _DO_NOT_EXIT)
    if rate <= 0:
        raise LidError(
            "eSpeak NG cannot find its data. Install lid under a shorter path, or reinstall espeakng-loader."
        )
    return espeak, rate


def _choose_voice(name: str) -> bool:
    # A name is looked up as a file, so anything that could be a path is refused.
    return (
        bool(re.fullmatch(r"[\w+-]{1,32}", name)) and library()[0].espeak_SetVoiceByName(name.encode()) == 0
    )


def phones(texts: list[str], language: str) -> list[list[str]] | None:
    """IPA phones of each text, or None if eSpeak lacks the language."""
    from lid.support.languages import base_code

    code = base_code(language) or language
    if not _choose_voice(_VOICES.get(code, code)):
        return None
    results = []
    for text in texts:
        buffer, clauses = ctypes.create_string_buffer(text.replace("\0", " ").encode(errors="ignore")), []
        pointer = ctypes.c_void_p(ctypes.addressof(buffer))
        while pointer.value:
            clauses.append(
                library()[0].espeak_TextToPhonemes(ctypes.byref(pointer), _UTF8, _IPA_WITH_SPACES) or b""
            )
        results.append(_NOT_PHONES.sub("", b" ".join(clauses).decode(errors="ignore")).split())
    return results


def speak(
    text: str, language: str, variant: str, words_per_minute: int, pitch: int
) -> tuple[np.ndarray, int]:
    """Samples in [-1, 1] and their rate."""
    (espeak, rate), blocks = library(), []

    @_CALLBACK
    def collect(samples: "ctypes._Pointer[ctypes.c_short]", count: int, events: int) -> int:
        if count > 0:
            blocks.append(np.ctypeslib.as_array(samples, (count,)) / 32768)
        return 0

    if not _choose_voice(f"{_VOICES.get(language, language)}+{variant}"):
        raise LidError(f"eSpeak NG has no voice for '{language}'.")
    espeak.espeak_SetSynthCallback(collect)
    espeak.espeak_ng_SetRandSeed(ctypes.c_long(1))  # it seeds its breath noise from the clock
    espeak.espeak_SetParameter(_RATE, words_per_minute, 0)
    espeak.espeak_SetParameter(_PITCH, pitch, 0)
    encoded = text.encode()
    with held_interrupts():
        espeak.espeak_Synth(encoded, ctypes.c_size_t(len(encoded) + 1), 0, 1, 0, _UTF8, None, None)
    return np.concatenate(blocks), rate
