"""Headers that state too short a length, or stand in the wrong place."""

import io
import struct

import av
import numpy as np
import pytest
import soundfile
from builders import bursts, shared
from recordings import add_sound, packets

from lid.audio.decode import Source, decode, seekable_seconds
from lid.audio.folders import audio_files

RATE = 16_000


def encoded(container, codec, seconds, bit_rate=None):
    file = io.BytesIO()
    options = {"id3v2_version": "0"} if container == "mp3" else {}
    with av.open(file, "w", format=container, options=options) as output:
        stream = add_sound(output, codec, RATE)
        stream.codec_context.bit_rate = bit_rate or 0
        output.mux(packets(stream, bursts(seconds)[None]))
    return file.getvalue()


def measured(path, data):
    """The seconds by which it would be sought, those that are decoded, and the warnings."""
    path.write_bytes(data)
    warnings = []
    samples = sum(len(block) / rate for rate, block in decode(Source(str(path)), warnings))
    return seekable_seconds(Source(str(path))), samples, warnings


def test_mp3s_joined_with_no_tag_are_read_to_the_end(tmp_path):
    first, second = encoded("mp3", "libmp3lame", 10, 128_000), encoded("mp3", "libmp3lame", 20, 16_000)
    assert measured(tmp_path / "a.mp3", first)[:2] == pytest.approx((10, 10), abs=0.3)
    assert measured(tmp_path / "b.mp3", first + second)[:2] == pytest.approx((0, 30), abs=0.5)


@pytest.mark.parametrize("seconds", [2, 40, 600])
def test_a_flac_header_that_understates_is_overruled(tmp_path, seconds):
    file = io.BytesIO()
    soundfile.write(file, bursts(seconds), RATE, format="FLAC")
    data = bytearray(file.getvalue())
    assert measured(tmp_path / "a.flac", data) == (seconds, pytest.approx(seconds), [])
    data[22:26] = (seconds * RATE // 2).to_bytes(4)
    sought, read, (warning,) = measured(tmp_path / "b.flac", data)
    assert (sought, read, "too short a length" in warning) == (0, pytest.approx(seconds), True)


def test_a_matroska_header_that_understates_is_not_trusted(tmp_path):
    data = encoded("matroska", "flac", 30)
    assert measured(tmp_path / "a.mka", data)[:2] == pytest.approx((30, 30), abs=0.1)
    at = data.index(b"\x44\x89\x88") + 3
    short = data[:at] + struct.pack(">d", 10_000) + data[at + 8 :]
    assert measured(tmp_path / "b.mka", short)[:2] == pytest.approx((0, 30), abs=0.1)


def test_a_recorders_chunks_are_read_from_their_header_on(tmp_path):
    data = shared("faults", "chunks-out-of-order-de.webm").read_bytes()
    _, read, warnings = measured(tmp_path / "a.webm", data)
    assert read > 5
    assert "header is out of place: the 12%" in warnings[-1]


@pytest.mark.parametrize(
    ("suffix", "rate", "subtype"),
    [("PCMU", 8000, "ULAW"), ("PCMA", 8000, "ALAW"), ("slin", 8000, "PCM_16"), ("sln48", 48_000, "PCM_16")],
)
def test_a_telephone_systems_suffix_gives_the_format(tmp_path, suffix, rate, subtype):
    path = tmp_path / f"call.{suffix}"
    soundfile.write(path, bursts(1, rate), rate, subtype, format="RAW")
    found_rate, samples = next(decode(Source(str(path))))
    assert (found_rate, audio_files(tmp_path)) == (rate, [path])
    np.testing.assert_allclose(samples[:, 0], bursts(1, rate), atol=0.02)
