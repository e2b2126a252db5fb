import numpy as np
import pytest
from recordings import played

from lid.audio import shorten
from lid.audio.content import Content
from lid.audio.landmarks import Landmarks

MULAW, PCM = 8, 5


def rice(value, low_bits):
    return "0" * (value >> low_bits) + format(value & ((1 << low_bits) - 1) | 1 << low_bits, "b")


def number(value):
    return rice(value.bit_length(), 2) + rice(value, value.bit_length())


def signed(value, low_bits):
    return rice(2 * value if value >= 0 else -2 * value - 1, low_bits)


def encode(values, kind, commands=(0, 1, 2, 3), shifts=(0,), mean_blocks=4):
    """A SPHERE file of ``values`` (samples, channels), a sample at a time. Choices go round by block."""
    channels = values.shape[1]
    bits = [number(field) for field in (kind, channels, 256, 2 * (7 in commands), mean_blocks, 0)]
    past = [[0, 0, 0] for _ in range(channels)]
    means = [[0] * mean_blocks for _ in range(channels)]
    turn = 0
    for first in range(0, len(values), 256):
        if len(values) - first < 256:
            bits += [rice(5, 2), number(len(values) - first)]
        for channel, block in enumerate(values[first : first + 256].T.tolist()):
            command = commands[turn % len(commands)] if any(block) else 8
            shift = shifts[turn % len(shifts)]
            turn += 1
            bits += [rice(6, 2), rice(shift, 2), rice(command, 2)]
            bits += [rice(3, 3)] if command != 8 else []
            bits += [rice(2, 2), signed(40, 6), signed(-12, 6)] if command == 7 else []
            mean = int((sum(means[channel]) + mean_blocks // 2) / (mean_blocks or 1)) >> shift
            for value in block:
                c, b, a = past[channel]
                linear = (40 * (a - mean) - 12 * (b - mean) + 32 >> 5) + mean
                guess = {0: mean, 1: a, 2: 2 * a - b, 3: 3 * a - 3 * b + c, 7: linear}.get(command)
                bits += [] if guess is None else [signed(value - guess, 4)]
                past[channel] = [b, a, value]
            means[channel] = [*means[channel], int((sum(block) + len(block) // 2) / len(block)) << shift][1:]
    stream = np.packbits(np.frombuffer("".join([*bits, rice(4, 2)]).encode(), np.uint8) - 48).tobytes()
    coding, width = ("ulaw", 1) if kind == MULAW else ("pcm", 2)
    header = (
        f"NIST_1A\n   1024\nchannel_count -i {channels}\nsample_count -i {len(values)}\nsample_rate -i 8000\n"
        f"sample_n_bytes -i {width}\nsample_byte_format -s{width} {'01'[-width:]}\n"
        f"sample_coding -s{len(coding) + 23} {coding},embedded-shorten-v2.00\nend_head\n"
    )
    return header.encode().ljust(1024) + b"ajkg\2" + stream + bytes(4)


def wander(samples, channels):
    steps = np.random.default_rng(0).normal(0, 0.15, (samples, channels))
    values = (100 * np.sin(steps.cumsum(0)) - 20).astype(int)
    values[512:1024, 0] = 0
    return values


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(("shifts", "mean_blocks"), [((0,), 4), (range(13), 0)])
def test_mulaw_agrees_with_another_decoder(channels, shifts, mean_blocks):
    desphere = pytest.importorskip("desphere")
    data = encode(wander(5000, channels), MULAW, (0, 1, 2, 3, 7), shifts, mean_blocks)
    samples, _, warnings = played(data)
    np.testing.assert_array_equal(samples, played(bytes(desphere.transcode_bytes(data)))[0])
    assert not warnings


def test_the_running_mean_follows_the_bit_shift():
    values = wander(2560, 1)
    samples, _, _ = played(encode(values, PCM, shifts=(0, 3, 1)))
    np.testing.assert_array_equal(samples[:, 0] * 32768, values[:, 0] << np.repeat([0, 3, 1] * 4, 256)[:2560])


def test_it_streams_and_takes_up_where_a_part_begins(tmp_path, monkeypatch):
    monkeypatch.setattr(shorten, "_CHUNK_BYTES", 4096)
    values = wander(20_000, 2)
    path = tmp_path / "a.sph"
    path.write_bytes(encode(values, PCM))
    for start in (2.0, 1.0, 2.25):
        np.testing.assert_array_equal(played(path, start=start)[0] * 32768, values[round(start * 8000) :])
    landmarks = Landmarks()
    with path.open("rb") as file:
        whole = list(shorten.Shorten(Content(file), 1024).blocks(0, landmarks))
        position, _ = next(shorten.Shorten(Content(file), 1024).blocks(16_000, landmarks))
    assert max(len(block) for _, block in whole) < 4000
    assert 12_000 < position <= 16_000


@pytest.mark.parametrize("seed", range(12))
def test_damage_ends_the_audio_with_a_warning(seed):
    random = np.random.default_rng(seed)
    data = encode(wander(5000, 2), MULAW)
    whole = played(data)[0]
    at = int(random.integers(2500, len(data) - 600))
    filler = (b"", bytes(500), random.bytes(500))[seed % 3]
    samples, _, warnings = played(data[:at] + (filler and filler + data[at + 500 :]))
    np.testing.assert_array_equal(samples[:512], whole[:512])
    assert "of audio lost" in warnings[0]
