import io
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from recordings import encoded, heard, played

from lid.audio import source
from lid.audio.folders import walk
from lid.audio.source import as_source
from lid.support.errors import AudioError


def pipe(data, then=b""):
    """An input that cannot seek, and repeats ``then`` for ever."""
    file = io.BytesIO(data)
    return SimpleNamespace(read=lambda count: file.read(count) or then * (count // max(len(then), 1)))


def streamed_wav():
    data = bytearray(encoded("WAV", 2))
    data[4:8] = data[40:44] = b"\xff" * 4
    return bytes(data)


@pytest.mark.parametrize("name", ["WAV", "m4a"])
def test_every_kind_of_input_can_be_decoded_twice(name, tmp_path, monkeypatch):
    data = encoded(name)
    (tmp_path / "a").write_bytes(data)
    monkeypatch.setenv("HOME", str(tmp_path))
    expected = played(tmp_path / "a")[0]
    within = io.BytesIO(b"before" + data)
    within.seek(6)
    with (tmp_path / "a").open("rb") as file:
        for audio in ("~/a", data, bytearray(data), file, within, pipe(data)):
            once = as_source(audio)
            np.testing.assert_array_equal(played(once)[0], expected)
            np.testing.assert_array_equal(played(once, channel=0)[0], expected)
    assert within.tell() == 6


def test_standard_input_with_no_length_in_its_header(monkeypatch):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(isatty=lambda: False, buffer=pipe(streamed_wav())))
    samples, rate, warnings = played("-")
    assert (heard(samples, rate), warnings) == ([0, 1], [])


def test_an_endless_input_is_refused(monkeypatch):
    with pytest.raises(AudioError, match="not audio"):
        as_source(pipe(b"", then=b"y\n"))
    monkeypatch.setattr(source, "MAX_SPOOL_BYTES", 20 << 20)
    with pytest.raises(AudioError, match=r"limit .* --stream"):
        as_source(pipe(streamed_wav(), then=b"\0"))


def test_inputs_that_cannot_be_read():
    closed = io.BytesIO(b"RIFF")
    closed.close()
    for audio, cause in ((io.StringIO("a"), "as text"), (closed, "closed"), (b"", "empty"), (3, "not int")):
        with pytest.raises(AudioError, match=cause):
            played(audio)


def test_a_walk_counts_what_it_leaves_out(tmp_path):
    found = ["a.3g2", "a.M2TS", "a.eac3", "a.gsm", "a.mts", "a.spx", "a.weba"]
    for name in [*found, "cover.jpg", "notes.txt", ".hidden.wav"]:
        (tmp_path / name).touch()
    assert walk(tmp_path) == ([tmp_path / name for name in found], 2)
