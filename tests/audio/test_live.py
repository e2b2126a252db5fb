import io
import os
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import soxr
from builders import bursts
from hypothesis import given
from hypothesis import strategies as st

from lid.audio.live import LiveDecoder, live_blocks
from lid.audio.mixing import Mixer, downmix
from lid.support.errors import AudioError

VOICE = bursts(4.0)
OTHER = bursts(4.5, seed=1)[8000:]  # loud while the voice is quiet


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("kind", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW"])
def test_a_wav_stream_in_odd_pieces_has_the_samples_of_the_file(container, kind):
    file = io.BytesIO()
    soundfile.write(file, 2 * np.stack([VOICE, OTHER], 1)[:9000], 8000, kind, format=container)
    file.seek(0)
    expected = soundfile.read(file, dtype="float32")[0]
    file.seek(0)
    blocks = list(live_blocks(SimpleNamespace(read=lambda count: file.read(min(count, 9001))), LiveDecoder()))
    np.testing.assert_array_equal(np.concatenate([block for _, block in blocks]), expected)
    assert all(rate == 8000 and len(block) <= 2000 for rate, block in blocks)


def test_bare_samples_are_handed_on_before_a_block_is_full():
    reading, writing = os.pipe()
    with open(reading, "rb") as file, open(writing, "wb", buffering=0) as sender:
        sender.write(np.arange(100, dtype="<i2").tobytes())
        blocks = live_blocks(file, LiveDecoder(rate=8000))
        _, received = next(blocks)
    np.testing.assert_array_equal(received[:, 0] * 32768, np.arange(100))


@pytest.mark.parametrize("data", [b"OggS" + bytes(99), b"RIFF\0\0\0\0WAVEjunk\xff\xff\xff\x7f"])
def test_other_streams_are_refused(data):
    with pytest.raises(AudioError, match="-f wav"):
        next(live_blocks(io.BytesIO(data), LiveDecoder()))


def decoded(data, size, *form):
    decoder = LiveDecoder(*form)
    pieces = [data[first : first + size] for first in range(0, len(data), size)]
    blocks = [block for piece in [*pieces, b""] for block in decoder.blocks(piece)]
    return (
        {rate for rate, _ in blocks},
        np.concatenate([block[:, 0] for _, block in blocks]),
        decoder.warnings,
    )


@given(
    st.integers(1, 700), st.sampled_from(["PCM_16", "ULAW"]), st.sampled_from([None, 0, 10]), st.booleans()
)
def test_a_header_on_every_chunk_is_never_heard(size, kind, stated, tagged):
    data, expected = b"", []
    for chunk in np.split(VOICE[:903], 3):
        file = io.BytesIO()
        soundfile.write(file, chunk, 8000, kind, format="WAV")
        expected.append(soundfile.read(io.BytesIO(file.getvalue()), dtype="float32")[0])
        head, _, rest = file.getvalue().partition(b"data")
        if stated is not None:  # as a writer that does not know the length, and so adds no padding
            rest = stated.to_bytes(4, "little") + rest[4 : 4 + int.from_bytes(rest[:4], "little")]
        data += head + b"data" + rest + b"LIST\4\0\0\0INFO" * (tagged and stated is None)
    rates, samples, _ = decoded(data, size)
    assert rates == {8000}
    np.testing.assert_array_equal(samples, np.concatenate(expected))


def test_g711_is_at_8_khz_unless_a_rate_is_given():
    assert [decoded(bytes(range(200)), 50, *form)[0] for form in (["mulaw"], ["alaw", 16_000])] == [
        {8000},
        {16_000},
    ]


@pytest.mark.parametrize("gain", [1, 1e-3])
def test_floats_are_noticed_and_integers_are_not_taken_for_them(gain):
    for form, warned in (([], 1), (["f32le"], 0)):
        _, samples, warnings = decoded((gain * VOICE).tobytes(), 4001, *form)
        np.testing.assert_array_equal(samples, gain * VOICE)
        assert len(warnings) == warned
    _, samples, warnings = decoded((gain * VOICE * 32768).astype("<i2").tobytes(), 4001)
    assert (len(samples), warnings) == (len(VOICE), [])


def test_a_recorders_webm_is_refused_by_name():
    with pytest.raises(AudioError, match="is WebM"):
        decoded(b"\x1a\x45\xdf\xa3" + bytes(99), 3)


@pytest.mark.parametrize(("right", "expected"), [(OTHER, (VOICE + OTHER) / 2), (-0.9 * VOICE, VOICE)])
def test_the_mixer_gives_block_by_block_what_the_whole_would(right, expected):
    mixer = Mixer(8000)
    parts = [mixer.feed(16_000, block) for block in np.array_split(np.stack([VOICE, right], 1), 37)]
    np.testing.assert_allclose(
        np.concatenate([*parts, mixer.flush()]), soxr.resample(expected, 2, 1), atol=1e-6
    )


@pytest.mark.parametrize(
    ("left", "right", "cancels"),
    [
        (VOICE + 0.2 * OTHER[::-1], -VOICE + 0.2 * OTHER[::-1], True),  # quiet music in phase
        (VOICE + 3 * OTHER, -VOICE + 3 * OTHER, True),  # loud music in the pauses
        (VOICE, OTHER, False),
        (VOICE - 0.3 * OTHER, OTHER - 0.3 * VOICE, False),  # a call with inverted echoes
        (VOICE, 0 * VOICE, False),
        (0 * VOICE, 0 * VOICE, False),
    ],
)
def test_one_channel_is_taken_only_where_they_cancel(left, right, cancels):
    mono, chosen = downmix(np.stack([left, right], 1), 16_000)
    assert (chosen is not None) == cancels
    np.testing.assert_array_equal(mono, (left, right)[chosen] if cancels else (left + right) / 2)
