import contextlib
import io
import struct

import av
import numpy as np
import pytest
import soundfile
from builders import bursts, shared
from hypothesis import given
from hypothesis import strategies as st

from lid.audio.decode import Source, decode
from lid.audio.waveform import array_blocks, pieces, read
from lid.support.errors import AudioError

WAVE = bursts(2.0)
SOUNDFILE = [
    ("WAV", kind) for kind in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")
] + [
    ("FLAC", "PCM_16"),
    ("AIFF", "PCM_16"),
    *(("NIST", kind) for kind in ("PCM_16", "ULAW", "ALAW")),
]
LOSSY = [("mp3", "mp3"), ("ogg", "libopus"), ("mp4", "aac"), ("matroska", "aac")]


def samples(path, **options):
    return np.concatenate([block for _, block in decode(Source(str(path), **options))])


def warnings_of(path):
    warnings = []
    list(decode(Source(str(path)), warnings))
    return "\n".join(warnings)


def encode(path, container, codec, wave, video=False):
    with av.open(str(path), "w", format=container) as file:
        sound = file.add_stream(codec, rate=16_000, layout="mono")
        if video:
            picture = file.add_stream("mpeg4", rate=5, width=32, height=32)
            frame = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))
            file.mux([*picture.encode(frame), *picture.encode(None)])
        frame = av.AudioFrame.from_ndarray(wave[None], format="flt", layout="mono")
        frame.sample_rate, frame.pts = 16_000, 0
        file.mux([*sound.encode(frame), *sound.encode(None)])


@pytest.mark.parametrize("stem", ["123_1pcle_shn", "123_1ulaw_shn", "123_2alaw", "123_2pcbe_shn"])
def test_sphere_decodes_to_exactly_its_twin(stem):
    folder = shared("formats", "sphere")
    twin = soundfile.read(folder / f"{stem.removesuffix('_shn')}.wav", dtype="float32", always_2d=True)[0]
    np.testing.assert_array_equal(samples(folder / f"{stem}.sph"), twin)


@pytest.mark.parametrize("stem", ["123_1pcle_shn", "123_1ulaw_shn"])
def test_truncated_shorten_is_noticed(stem, tmp_path):
    (tmp_path / "a.sph").write_bytes(shared("formats", "sphere", f"{stem}.sph").read_bytes()[:9000])
    assert "truncated" in warnings_of(tmp_path / "a.sph")


@pytest.mark.parametrize(("container", "kind"), SOUNDFILE)
def test_formats_are_known_by_content_and_truncation_is_noticed(container, kind, tmp_path):
    path = tmp_path / "wrong [suffix], ü.mp3"
    soundfile.write(path, WAVE, 16_000, kind, format=container)
    np.testing.assert_allclose(samples(path)[:, 0], WAVE, atol=0.02)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert "truncated" in warnings_of(path)


@pytest.mark.parametrize(("container", "codec"), LOSSY)
def test_lossy_formats_and_video(container, codec, tmp_path):
    path = tmp_path / "clip.wav"
    encode(path, container, codec, WAVE, video=container in ("mp4", "matroska"))
    wave = read(Source(str(path)), 16_000)
    assert abs(len(wave) - len(WAVE)) < 2500
    assert wave[2000:7000].std() > 10 * wave[11_000:15_000].std()


def test_seeking_in_a_compressed_file_lands_on_the_right_sample(tmp_path):
    encode(tmp_path / "a.mp3", "mp3", "mp3", bursts(70))
    part = samples(tmp_path / "a.mp3", start=65.0, end=66.0)
    np.testing.assert_allclose(part, samples(tmp_path / "a.mp3")[65 * 16_000 : 66 * 16_000], atol=1e-3)


def test_channel_start_and_end(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.stack([WAVE, -WAVE / 2], 1), 16_000, "FLOAT")
    np.testing.assert_array_equal(
        samples(tmp_path / "a.wav", start=0.5, end=1.25, channel=1)[:, 0], -WAVE[8000:20_000] / 2
    )
    with pytest.raises(AudioError, match="no channel 2"):
        samples(tmp_path / "a.wav", channel=2)
    with pytest.raises(AudioError, match="no audio after 9"):
        samples(tmp_path / "a.wav", start=9.0)


def test_channels_in_opposite_phase_do_not_cancel():
    mono, stereo = (
        next(pieces(array_blocks(wave, 16_000), 16_000)) for wave in (WAVE, np.stack([WAVE, -WAVE]))
    )
    np.testing.assert_allclose(mono, stereo, atol=1e-6)


def test_a_wav_written_to_a_pipe_is_not_called_truncated(tmp_path):
    soundfile.write(tmp_path / "a.wav", WAVE, 16_000, "PCM_16")
    raw = bytearray((tmp_path / "a.wav").read_bytes())
    raw[4:8] = raw[40:44] = b"\xff" * 4
    (tmp_path / "a.wav").write_bytes(raw)
    assert len(samples(tmp_path / "a.wav")) == len(WAVE)


def sphere(**fields):
    lines = "".join(f"{name} -i {value}\n" for name, value in fields.items())
    return f"NIST_1A\n   1024\n{lines}end_head\n".encode().ljust(1024) + bytes(100)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"just some text\n" * 50, "not audio"),
        (b"ffconcat version 1.0\nfile other.wav\n", "not audio"),
        (sphere(sample_rate=8000, sample_count=10**14), "48 hours"),
        (sphere(sample_rate=10**9, sample_count=10), "sample rate"),
        (sphere(sample_rate=8000, sample_count=1, channel_count=9999), "channels"),
        (sphere(sample_count=1), "header is damaged"),
    ],
    ids=range(7),
)
def test_bad_files_name_themselves_and_the_cause(content, cause, tmp_path):
    soundfile.write(tmp_path / "other.wav", WAVE, 16_000)
    (tmp_path / "bad.wav").write_bytes(content)
    with pytest.raises(AudioError, match=f"bad.wav: .*{cause}"):
        samples(tmp_path / "bad.wav")


def test_non_finite_samples_and_rateless_waveforms_are_refused(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.full(100, np.nan), 8000, "FLOAT")
    with pytest.raises(AudioError, match="NaN"):
        samples(tmp_path / "a.wav")
    with pytest.raises(AudioError, match="sample_rate"):
        array_blocks(WAVE, None)


@given(
    st.sampled_from(["WAV", "AIFF", "NIST", "FLAC", "OGG", "MP3"]),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255)), max_size=6),
    st.integers(1, 4000),
)
def test_damaged_headers_give_samples_or_an_audio_error(tmp_path_factory, container, changes, size):
    file = io.BytesIO()
    soundfile.write(file, WAVE[:1200], 8000, format=container)
    raw = bytearray(file.getvalue())
    for position, value in changes:
        struct.pack_into("B", raw, position, value)
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(raw[:size])
    with contextlib.suppress(AudioError):
        assert np.isfinite(read(Source(str(path)), 8000)).all()


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_header_that_points_before_the_file_prints_no_traceback(tmp_path):
    soundfile.write(tmp_path / "a.aiff", WAVE[:1200], 8000)
    (tmp_path / "a.aiff").write_bytes((tmp_path / "a.aiff").read_bytes().replace(b"SSND", b"\0SND"))
    with pytest.raises(AudioError, match=r"a\.aiff"):
        read(Source(str(tmp_path / "a.aiff")), 8000)


def ogg_checksum(page):
    value = 0
    for byte in page:
        value ^= byte << 24
        for _ in range(8):
            value = (value << 1 ^ (0x104C11DB7 if value >> 31 else 0)) & 0xFFFFFFFF
    return value


def test_opus_with_an_uneven_timestamp_decodes_to_its_end(tmp_path):
    even, uneven = tmp_path / "even.opus", tmp_path / "uneven.opus"
    tone = (0.3 * np.sin(2 * np.pi * 110 * np.arange(160_000) / 16_000)).astype(np.float32)
    encode(even, "ogg", "libopus", tone)
    pages = [bytearray(b"OggS" + page) for page in even.read_bytes().split(b"OggS")[1:]]
    struct.pack_into("<q", pages[7], 6, struct.unpack_from("<q", pages[7], 6)[0] - 480)
    struct.pack_into("<I", pages[7], 22, 0)
    struct.pack_into("<I", pages[7], 22, ogg_checksum(pages[7]))
    uneven.write_bytes(b"".join(pages))
    with pytest.raises(soundfile.LibsndfileError):
        soundfile.read(uneven)
    found, expected = samples(uneven), samples(even)
    assert len(found) == pytest.approx(len(expected), abs=32)
    np.testing.assert_allclose(found[:159_000], expected[:159_000], atol=0.03)
    assert len(samples(uneven, start=7, end=9)) == 32_000
