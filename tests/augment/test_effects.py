"""The effects against scipy, soxr and libsndfile, and on torch's batches against numpy's single clips."""

import io
from typing import get_args

import numpy as np
import pytest
import soundfile
import soxr
import torch
from builders import bursts
from scipy import signal
from waits import counting_waits

from lid.augment import effects
from lid.augment.batches import distorted
from lid.augment.waveforms import Augmentation, Kind

RATE = 16_000
WAVE = signal.sosfilt(signal.butter(12, 3000, fs=RATE, output="sos"), bursts(1.3)) * np.hanning(20_800)


def test_mu_law_has_the_levels_of_libsndfile():
    samples = np.arange(-32_000, 32_000, 4, dtype=np.int16)
    samples = samples[samples != 0]
    file = io.BytesIO()
    soundfile.write(file, samples, 8000, "ULAW", format="WAV")
    file.seek(0)
    np.testing.assert_array_equal(effects.mu_law(samples / 32768), soundfile.read(file)[0])


def test_the_telephone_is_a_butterworth_band_pass_at_8_khz(monkeypatch):
    monkeypatch.setattr(effects, "mu_law", lambda waveform: waveform)
    narrow = signal.sosfilt(
        signal.butter(4, (300, 3400), "bandpass", fs=8000, output="sos"), soxr.resample(WAVE, RATE, 8000)
    )
    np.testing.assert_allclose(effects.telephone(WAVE, RATE), soxr.resample(narrow, 8000, RATE), atol=2e-3)


@pytest.mark.parametrize("factor", [0.9, 1.05])
def test_speed_is_a_resampling(factor):
    expected = soxr.resample(WAVE, RATE * factor, RATE)
    np.testing.assert_allclose(effects.change_speed(WAVE, factor)[: len(expected)], expected, atol=1e-3)


class Recorded:
    """The same numbers for a clip in numpy as for each row of a batch in torch."""

    def __init__(self, rows=None):
        self.rows = rows
        self.source = np.random.default_rng(0)

    def _drawn(self, draw, size):
        return draw(size) if self.rows is None else torch.tensor(draw(size[1:])).float().expand(size)

    def random(self, size):
        return self._drawn(self.source.random, size)

    def standard_normal(self, size):
        return self._drawn(self.source.standard_normal, size)


@pytest.mark.parametrize("kind", get_args(Kind))
def test_a_batch_in_torch_is_distorted_as_a_clip_in_numpy(kind):
    augmentation, noise = Augmentation(kinds=[kind]), bursts(1.3, seed=1)
    variant = augmentation.variants(kind)[0]
    alone = augmentation.distorted(WAVE, RATE, kind, variant, lambda sound: noise, Recorded())
    batch = torch.tensor(np.stack([WAVE, 3 * WAVE[::-1]])).float()
    together = augmentation.distorted(
        batch, RATE, kind, variant, lambda sound: torch.tensor(noise).expand(2, -1), Recorded(2)
    )
    assert together.dtype == torch.float32
    assert np.abs(together[0].numpy() - alone).mean() < 1e-3 * np.abs(alone).mean()


@pytest.mark.parametrize("rows", [3, 40])
def test_every_row_keeps_its_place_and_is_distorted_by_its_chance(rows):
    augmentation = Augmentation(copies=3, kinds=["noise", "music"], snr_db=[20])
    batch = torch.arange(1.0, rows + 1)[:, None].expand(-1, 100)
    noises = {"noise": torch.ones(2, 100), "music": -torch.ones(2, 100)}
    with counting_waits() as waits:
        gains = torch.stack(
            [distorted(batch, RATE, augmentation, noises)[:, 0] / batch[:, 0] for _ in range(400)]
        )
    assert not waits
    assert set(gains.flatten().mul(10).round().tolist()) == {9, 10, 11}
    assert ((gains == 1).float().mean(0) - 0.25).abs().max() < 0.15
