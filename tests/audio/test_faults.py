"""Surround sound, holes in FLAC, limits that are met at once, and failures inside a decoder's callback."""

import errno
import io
import os
import signal
import struct
import tracemalloc

import av
import numpy as np
import pytest
import soundfile
from builders import shared
from recordings import add_sound, encoded, packets, played

from lid.audio import player
from lid.audio.decode import as_source, decode, tracks
from lid.audio.live import LiveDecoder, live_blocks
from lid.audio.mixing import Mixer
from lid.audio.waveform import pieces
from lid.support.errors import AudioError

RATE = 48_000
# A tone for each loudspeaker, in the order of a WAV file.
HERTZ = {"FL": 300, "FR": 500, "FC": 700, "LFE": 60, "BL": 900, "BR": 1100}


def speakers(order=tuple(HERTZ)):
    times = np.arange(2 * RATE) / RATE
    return np.stack([0.2 * np.sin(2 * np.pi * HERTZ[name] * times) for name in order]).astype(np.float32)


def surround(kind):
    file = io.BytesIO()
    if kind in ("ac3", "eac3", "aac"):
        with av.open(file, "w", format="matroska") as container:
            stream = add_sound(container, kind, RATE, "5.1")
            stream.codec_context.bit_rate = 384_000
            container.mux(packets(stream, speakers()))
    else:
        order = ("FL", "FC", "FR", "BL", "BR", "LFE") if kind == "OGG" else tuple(HERTZ)
        soundfile.write(file, speakers(order).T, RATE, format=kind)
    return file.getvalue()


def gains(blocks):
    """Of each loudspeaker in the mix, against the centre."""
    spectrum = np.abs(np.fft.rfft(next(pieces(blocks, 16_000))[8000:24_000]))
    return {name: spectrum[hertz] / spectrum[HERTZ["FC"]] for name, hertz in HERTZ.items()}


CENTRE_FIRST = {"FL": 0.25, "FR": 0.25, "FC": 1, "LFE": 0, "BL": 0.25, "BR": 0.25}


@pytest.mark.parametrize("kind", ["ac3", "eac3", "aac", "WAVEX", "FLAC", "OGG"])
def test_surround_is_mixed_by_its_layout_and_each_channel_can_still_be_had(kind):
    source = as_source(surround(kind))
    assert gains(decode(source)) == pytest.approx(CENTRE_FIRST, abs=0.03)
    assert tracks(source)[0].channels == 6
    assert played(source, channel=5)[0].std() > 0.1


def test_live_surround_is_mixed_alike():
    assert gains(live_blocks(io.BytesIO(surround("WAVEX")), LiveDecoder())) == pytest.approx(
        CENTRE_FIRST, abs=0.01
    )


def test_channels_with_no_layout_count_alike():
    assert gains(decode(as_source(surround("WAV")))) == pytest.approx(dict.fromkeys(HERTZ, 1), abs=0.01)


@pytest.mark.parametrize("share", [0.02, 0.1, 0.37, 0.5, 0.81, 0.97, 0.995])
@pytest.mark.parametrize("size", [16, 2048])
def test_any_hole_in_a_flac_is_reported(share, size):
    data = bytearray(encoded("FLAC"))
    first = int(share * len(data))
    data[first : first + size] = bytes(len(data[first : first + size]))
    _, _, warnings = played(bytes(data))
    assert len(warnings) == 1
    assert "damaged" in warnings[0]


def test_the_shared_flac_with_a_hole():
    samples, _, warnings = played(shared("faults", "hole-it.flac"))
    assert len(samples) == 119_424
    # The FFmpeg of PyAV 16 drops some sound frames beside the hole too.
    assert "0.22 s of audio lost" in warnings[0] or "0.43 s of audio lost" in warnings[0]


def test_an_mp3_that_states_too_many_hours_is_refused_before_it_is_decoded(monkeypatch):
    data = bytearray(encoded("mp3") * 300)
    counts = data.index(b"Info") + 8
    data[counts : counts + 8] = struct.pack(">II", 50 * 3600 * 16_000 // 576, len(data))
    monkeypatch.setattr("lid.audio.links._ID3_START", b"no further tag")
    monkeypatch.setattr(player._Player, "_decode", lambda *_: pytest.fail("it was decoded"))
    with pytest.raises(AudioError, match="limit of 48 hours"):
        played(bytes(data))


def test_many_channels_are_mixed_in_little_memory():
    block = np.random.default_rng(0).normal(size=(16_000, 64)).astype(np.float32)
    tracemalloc.start()
    (piece,) = pieces(((16_000, block) for _ in range(120)), 16_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 120 * block.nbytes / 3
    assert np.corrcoef(piece[-16_000:], block.mean(1))[0, 1] > 0.9999


@pytest.mark.parametrize("sizes", [(1,), (37, 4000), (16_000,)])
def test_a_live_mix_does_not_depend_on_the_blocks(sizes):
    voice = np.random.default_rng(0).normal(size=4000).astype(np.float32)
    # The channels cancel at first, and then agree.
    stereo = np.stack([np.tile(voice, 2), np.concatenate([-0.9 * voice, 3 * voice])], axis=1)

    def mixed(sizes):
        mixer = Mixer(16_000)
        borders = np.cumsum(np.resize(sizes, len(stereo)))
        blocks = np.split(stereo, borders[borders < len(stereo)])
        return np.concatenate([*(mixer.feed(16_000, block) for block in blocks), mixer.flush()])

    np.testing.assert_array_equal(mixed(sizes), mixed((640,)))
    np.testing.assert_array_equal(mixed(sizes)[:3840], voice[:3840])


class Faulty(io.BytesIO):
    """Calls ``fault`` in the first read that a decoder makes."""

    def __init__(self, data, fault):
        super().__init__(data)
        self.fault = fault

    def read(self, count=-1):
        if count == 1 << 16 and self.tell() and self.fault:
            fault, self.fault = self.fault, None
            fault()
        return super().read(count)


@pytest.mark.parametrize("name", ["WAV", "FLAC", "mka"])
def test_ctrl_c_inside_a_decoder_stops_the_work(name, capfd, request):
    # A job in the background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        played(Faulty(encoded(name, 30), lambda: signal.raise_signal(signal.SIGINT)))
    assert signal.getsignal(signal.SIGINT) is before
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", ["WAV", "FLAC", "mka"])
def test_a_failing_disk_is_not_taken_for_the_end_of_the_file(name):
    def fail():
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    with pytest.raises(AudioError, match="Input/output error"):
        played(Faulty(encoded(name, 30), fail))
