"""Damage, joins, times and tracks."""

import io
import random
import re
import shutil
import subprocess

import av
import numpy as np
import pytest
import soundfile
from recordings import FORMATS, PLAIN, add_sound, encoded, heard, packets, played, tones

from lid.audio import player
from lid.audio.decode import Source, Track, as_source, tracks
from lid.audio.packets import Packets
from lid.support.errors import AudioError

EVERY = [*FORMATS, *PLAIN]
UNCHECKED = {"WAV", "AIFF", "AU", "W64", "RF64", "CAF", "NIST"}  # any bytes are valid samples
TWELVE = list(range(12))


def seconds_lost(warnings):
    return sum(float(amount) for amount in re.findall(r"([\d.]+) s of audio", " ".join(warnings)))


def overwritten(data, share, length, filler=bytes):
    at = int(share * len(data))
    count = min(int(length * len(data)), len(data) - at)
    return data[:at] + filler(count) + data[at + count :]


def sox(kind, wave):
    if not shutil.which("sox"):
        pytest.skip("sox is not installed")
    command = ["sox", "-R", "-D", "-t", "f32", "-r", "8000", "-c", "1", "-", "-t", kind, "-"]
    done = subprocess.run(command, input=wave.tobytes(), capture_output=True)
    if done.returncode:
        pytest.skip(f"this sox cannot write {kind}")
    return done.stdout


@pytest.mark.parametrize("name", EVERY)
def test_a_sound_file_is_whole_and_gets_no_warning(name):
    samples, rate, warnings = played(encoded(name))
    assert (heard(samples, rate), warnings) == (TWELVE, [])


@pytest.mark.parametrize("rate", [16_000, 44_100])
def test_an_mp3_of_any_length_gets_no_warning(rate):
    for extra in range(0, 1152, 97):
        data = encoded("mp3", 1 + extra / rate, rate=rate)
        samples, _, warnings = played(data)
        stated = soundfile.info(io.BytesIO(data)).frames  # some encoders count their delay in
        assert (len(samples), warnings) == (pytest.approx(stated, abs=48), [])
        untagged = data[data.index(b"\xff") :]
        assert played(2 * untagged)[2] == []


@pytest.mark.parametrize(("muxer", "codec"), [("matroska", "flac"), ("mp4", "aac"), ("mp3", "mp3")])
def test_a_tag_that_is_not_utf_8_is_no_fault(muxer, codec):
    file = io.BytesIO()
    with av.open(file, "w", format=muxer) as container:
        stream = add_sound(container, codec, 16_000)
        container.metadata["title"] = stream.metadata["title"] = "cafX"
        container.mux(packets(stream, tones(3, 16_000)))
    assert b"cafX" in file.getvalue()
    samples, rate, warnings = played(file.getvalue().replace(b"cafX", "café".encode("latin-1")))
    assert (heard(samples, rate), warnings) == ([0, 1, 2], [])


@pytest.mark.parametrize("name", EVERY)
def test_no_loss_of_a_second_is_silent(name):
    """Cut or overwritten at random: a refusal, a warning, or all but a second of the audio."""
    data = encoded(name)
    choices = random.Random(name)
    read = 0
    for trial in range(12):
        share = choices.random()
        filler = (None, bytes, choices.randbytes)[trial % 3]
        if filler is None:
            spoilt = data[: int(share * len(data))]
        else:
            spoilt = overwritten(data, share, choices.choice([0.002, 0.1, 0.25]), filler)
        try:
            samples, rate, warnings = played(spoilt)
        except AudioError as error:
            assert "\n" not in str(error)
            continue
        read += 1
        left = len(samples) / rate if name in UNCHECKED else len(set(heard(samples, rate)) & set(TWELVE))
        assert warnings or left >= 11 or ends_between_frames(name, data, spoilt), (trial, share)
    assert read >= 4


def ends_between_frames(name, whole, spoilt):
    """Such a stream, if it states no length, is a sound one."""
    if name not in ("bare mp3", "adts", "ac3", "eac3", "ts") or len(spoilt) == len(whole):
        return False
    with av.open(io.BytesIO(whole)) as container:
        borders = {packet.pos for packet in container.demux()}
    return len(spoilt) % 188 == 0 if name == "ts" else len(spoilt) in borders


@pytest.mark.parametrize("name", sorted(set(EVERY) - UNCHECKED))
def test_what_follows_damage_keeps_its_time(name):
    samples, rate, warnings = played(overwritten(encoded(name), 0.35, 0.17))
    found = heard(samples, rate)
    assert (found[:3], found[9:]) == ([0, 1, 2], [9, 10, 11])
    assert seconds_lost(warnings) == pytest.approx(found.count(None), abs=1.1)
    assert 1.5 < seconds_lost(warnings) < 4.5


@pytest.mark.parametrize("name", ["mp3", "webm", "mka", "wma", "flv", "FLAC", *sorted(UNCHECKED)])
def test_a_cut_file_says_how_much_is_missing(name):
    data = encoded(name)
    samples, rate, warnings = played(data[: len(data) * 6 // 10])
    assert heard(samples, rate)[:6] == TWELVE[:6]
    assert len(samples) / rate + seconds_lost(warnings) == pytest.approx(12, abs=0.7)


def test_only_the_parts_that_touch_damage_are_warned(tmp_path):
    path = tmp_path / "a.mp3"
    path.write_bytes(overwritten(encoded("mp3"), 0.35, 0.17))
    assert "before the 90 s" in played(path, start=8.0, end=90.0)[2][0]
    assert played(path, start=0.5, end=3.0)[2] == played(path, start=8.0, end=11.0)[2] == []
    assert seconds_lost(played(path, start=5.0, end=9.0)[2]) == pytest.approx(1.2, abs=0.2)


@pytest.mark.parametrize("name", sorted(set(EVERY) - {"AU", "W64", "CAF", "NIST"}))
def test_joined_files_are_read_to_the_end(name):
    samples, rate, warnings = played(encoded(name) + encoded(name, 3, first=12))
    assert (heard(samples, rate), warnings) == (list(range(15)), [])


@pytest.mark.parametrize("name", ["mp3", "bare mp3", "adts", "OGG", "WAV", "FLAC"])
def test_the_rate_and_the_channels_may_change(name, tmp_path):
    path = tmp_path / "joined"
    path.write_bytes(encoded(name) + encoded(name, 3, first=12, rate=24_000, layout="stereo"))
    samples, rate, _ = played(path)
    assert (heard(samples, rate), samples.shape[1]) == (list(range(15)), 1)
    assert heard(*played(path, start=11.0, end=14.0)[:2]) == [11, 12, 13]


def test_joined_wavpack_files():
    file = io.BytesIO()
    with av.open(file, "w", format="wv") as container:
        container.mux(packets(add_sound(container, "wavpack", 8000), tones(2, 8000)))
    assert heard(*played(2 * file.getvalue())[:2]) == [0, 1, 0, 1]


def test_a_chain_may_change_its_codec():
    samples, rate, warnings = played(encoded("OGG") + encoded("opus", 3, first=12))
    assert (heard(samples, rate), warnings) == (list(range(15)), [])


def test_tags_around_and_between_mp3_files_are_no_damage():
    picture = b"APIC" + random.Random(0).randbytes(16_380)
    tag = b"ID3\3\0\0\0\1\0\0" + picture
    data = (
        tag
        + encoded("bare mp3")
        + b"TAG"
        + bytes(125)
        + tag
        + encoded("mp3", 3, first=12)
        + b"TAG"
        + bytes(125)
    )
    samples, rate, warnings = played(data)
    assert (heard(samples, rate), warnings) == (list(range(15)), [])


def test_a_wav_whose_header_was_not_brought_up_to_date():
    data = bytearray(encoded("WAV"))
    data[40:44] = (16_000).to_bytes(4, "little")
    samples, rate, warnings = played(data)
    assert heard(samples, rate) == TWELVE
    assert "too short" in warnings[0]


@pytest.mark.parametrize("name", ["mka", "m4a", "ts", "flv"])
def test_a_late_track_starts_with_silence(name):
    data = encoded(name, 3, delay=(-1, 4), video=9)
    samples, rate, warnings = played(data)
    assert (heard(samples, rate), warnings) == ([None] * 4 + [0, 1, 2], [])
    assert heard(*played(data, start=5.0, end=7.0)[:2]) == [1, 2]


@pytest.mark.parametrize("name", ["webm", "ts", "flv", "m4a", "opus"])
def test_a_gap_in_the_timestamps_is_silence(name):
    samples, rate, warnings = played(encoded(name, 6, delay=(2, 5)))
    found = heard(samples, rate)
    assert (found[:2], found[8:], found.count(None)) == ([0, 1], [3, 4, 5], 5)
    assert seconds_lost(warnings) == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize(("name", "share"), [("ts", 0.02), ("ts", 0.7), ("mka", 0.008), ("flv", 0.75)])
def test_sound_lost_at_either_end_of_a_film_is_not_taken_for_late_or_short(name, share):
    assert seconds_lost(played(overwritten(encoded(name, video=12), share, 0.27))[2]) > 2


def test_one_damaged_timestamp_moves_nothing():
    data = bytearray(encoded("webm"))
    stamp = list(re.finditer(rb"\x1f\x43\xb6\x75.{1,14}?\xe7\x82", data, re.DOTALL))[4].end()
    data[stamp] = 0xF0
    assert heard(*played(data)[:2]) == TWELVE


def test_a_jump_of_days_is_refused():
    with pytest.raises(AudioError, match=r"timestamps skip 30\.0 hours"):
        played(encoded("webm", 4, delay=(2, 30 * 3600)))


def test_a_splice_in_a_broadcast_is_closed():
    samples, rate, warnings = played(encoded("ts", 6, delay=(2, 7200)))
    assert heard(samples, rate) == TWELVE[:6]
    assert "splice" in warnings[0]


def test_the_default_track_and_the_others():
    file = io.BytesIO()
    with av.open(file, "w", format="matroska") as container:
        first, second = add_sound(container, "flac", 8000, "stereo"), add_sound(container, "flac", 8000)
        second.disposition = av.stream.Disposition.default.value
        second.metadata["language"] = "deu"
        container.mux(packets(first, np.stack([tones(1, 8000, 1), tones(1, 8000, 2)])))
        container.mux(packets(second, tones(1, 8000, 3)))
    assert tracks(as_source(file)) == [Track(0, 2, False), Track(1, 1, True, "deu")]
    assert heard(*played(file)[:2]) == [3]
    assert heard(*played(file, track=0, channel=1)[:2]) == [2]
    before, _, after = file.getvalue().rpartition(b"A_FLAC")
    samples, rate, warnings = played(before + b"A_WHAT" + after, channel=0)
    assert (heard(samples, rate), "default track" in warnings[0]) == ([1], True)
    with pytest.raises(AudioError, match=r"no track 2: .*tracks 0 and 1"):
        played(file, track=2)
    with pytest.raises(AudioError, match=r"no channel -1: .*only channel 0"):
        played(file, channel=-1)
    with pytest.raises(AudioError, match=r"no track 1: .*only track 0"):
        played(encoded("WAV"), track=1)


def test_amr_with_silence_frames_keeps_its_length():
    wave = np.concatenate(
        [tones(1, 8000), np.zeros(16_000, np.float32), tones(1, 8000, 1), np.zeros(8000, np.float32)]
    )
    data = sox("amr-nb", wave)
    assert data.count(b"\x7c\x7c\x7c") > 5  # frames with no data
    boxed = io.BytesIO()
    with av.open(io.BytesIO(data)) as bare, av.open(boxed, "w", format="3gp") as container:
        stream = container.add_stream_from_template(bare.streams[0], opaque=True)
        for packet in bare.demux():
            if packet.size:
                packet.stream = stream
                container.mux(packet)
    for recording in (data, boxed):
        samples, rate, warnings = played(recording)
        assert (heard(samples, rate), len(samples), warnings) == ([0, None, None, 1, None], len(wave), [])
    assert len(played(data + data)[0]) == 2 * len(wave)


def test_bare_gsm_whole_and_damaged():
    data = sox("gsm", tones(12, 8000))
    assert (heard(*played(data)[:2]), played(data)[2]) == (TWELVE, [])
    samples, rate, warnings = played(overwritten(data, 0.25, 0.25))
    assert heard(samples, rate) == [0, 1, 2, None, None, None, *TWELVE[6:]]
    assert seconds_lost(warnings) == pytest.approx(3, abs=0.1)


def test_headerless_files_by_their_suffix_or_a_given_format(tmp_path):
    soundfile.write(tmp_path / "a.ulaw", tones(2, 8000), 8000, "ULAW", format="RAW")
    assert heard(*played(tmp_path / "a.ulaw")[:2]) == [0, 1]
    soundfile.write(tmp_path / "b", tones(2, 16_000), 16_000, "PCM_24", "BIG", "RAW")
    samples, rate, _ = played(tmp_path / "b", raw="s24be:16000:1", rate=8000, start=1.0)
    assert (heard(samples, rate), rate, len(samples)) == ([1], 8000, 8000)


@pytest.mark.parametrize("name", FORMATS)
def test_parts_in_any_order_are_exact(name, tmp_path):
    path = tmp_path / "a"
    path.write_bytes(encoded(name))
    whole, rate, _ = played(path)
    for start, end in ((10.25, None), (7.5, 9.0), (0.5, 1.0), (10.25, 11.0)):
        expected = whole[round(start * rate) : end and round(end * rate)]
        # Some decoders add noise of their own. One sample's shift would make ten times this error.
        assert np.std(played(path, start=start, end=end)[0] - expected) < 0.008


@pytest.mark.parametrize("name", ["mp3", "adts", "webm", "ts"])
def test_many_parts_do_not_decode_the_file_once_each(name, tmp_path, monkeypatch):
    path = tmp_path / "a"
    data = encoded(name, 60, rate=16_000)
    path.write_bytes(overwritten(data, 0.2, 0.02))
    counts = []
    demux = Packets._demux
    monkeypatch.setattr(Packets, "_demux", lambda self: (counts.append(1) or one for one in demux(self)))
    monkeypatch.setattr(player, "_BLOCK_SAMPLES", 4096)
    whole, rate, _ = played(path)
    once = len(counts)
    for start in random.Random(0).sample(range(30, 59), 20):
        part = played(path, start=start, end=start + 1)[0]
        assert np.std(part - whole[start * rate : (start + 1) * rate]) < 0.008
    assert len(counts) < 6 * once  # from the start each time, it would be 16


def test_a_part_far_into_an_mp4_file_is_found_by_its_index():
    data = encoded("m4a", 66, rate=8000)
    whole, rate, _ = played(data)
    assert np.std(played(data, start=64.0, end=65.0)[0] - whole[64 * rate : 65 * rate]) < 0.008


@pytest.mark.parametrize(
    "text",
    [
        "#EXTM3U\n#EXT-X-TARGETDURATION:12\n#EXT-X-MEDIA-SEQUENCE:0\n#EXTINF:12,\n{0}\n#EXT-X-ENDLIST\n",
        "ffconcat version 1.0\nfile other.ts\n",
        "[playlist]\nFile1={0}\n",
        "Это просто текст, а не звук. " * 200,
    ],
    ids=["hls", "concat", "pls", "Cyrillic"],
)
def test_a_playlist_or_text_is_not_audio(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.ts").write_bytes(encoded("ts"))
    (tmp_path / "list.m3u8").write_bytes(text.format(tmp_path / "other.ts").encode())
    with pytest.raises(AudioError, match="not audio"):
        tracks(Source("list.m3u8"))
