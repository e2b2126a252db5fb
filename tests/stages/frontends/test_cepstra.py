import numpy as np
import pytest
import torch
from builders import bursts, context, sequences
from scipy import fft, linalg, signal, stats

from lid.core.batch import Batch
from lid.core.registry import stage_class
from lid.core.stage import Spec
from lid.numerics.spectra import log_mel
from lid.stages.detectors.energy import EnergyDetector, SohnDetector
from lid.stages.frontends.autoregressive import Fdlp, all_pole_cepstra, levinson
from lid.stages.frontends.cepstra import Cepstra, deltas, shifted_deltas
from lid.stages.frontends.normalise import SpeechFrames, sliding, warp


def audio(*waves, rate=16_000):
    return Batch.of_waveforms([torch.as_tensor(wave, dtype=torch.float32) for wave in waves], rate)


def test_cepstra_are_the_dct_of_log_mel_energies():
    clip = audio(bursts())
    found = Cepstra(context(Spec(1, 16_000)), dynamics="none")(clip).values[0]
    np.testing.assert_allclose(
        found, fft.dct(log_mel(clip, 16_000, 24).values[0].numpy(), norm="ortho")[:, :13], atol=1e-4
    )


def test_dynamics_follow_their_equations():
    c, lengths = torch.randn(40, 7), torch.tensor([40])
    torch.testing.assert_close(deltas(c[None], lengths)[0, 9], (c[10] - c[8] + 2 * (c[11] - c[7])) / 10)
    torch.testing.assert_close(
        shifted_deltas(c[None], lengths)[0, 9], torch.cat([c[10 + 3 * i] - c[8 + 3 * i] for i in range(7)])
    )


@pytest.mark.parametrize("rate", [8000, 16_000])
@pytest.mark.parametrize("kind", ["cepstra", "rasta_plp", "fdlp", "energy_detector", "sohn_detector"])
def test_front_ends_ignore_the_batch_and_survive_silence(kind, rate):
    stage = stage_class(kind)(context(Spec(1, rate)), **({"window_seconds": 1} if kind == "fdlp" else {}))
    short = bursts(1.23, rate)
    alone, together = (
        stage(audio(short, rate=rate)),
        stage(audio(short, bursts(3, rate, 1), np.zeros(rate), [0.1], rate=rate)),
    )
    assert together.values.isfinite().all()
    assert alone.lengths[0] == together.lengths[0] == 121
    torch.testing.assert_close(together.values[0, :121], alone.values[0], atol=1e-4, rtol=1e-4)


def test_levinson_solves_the_normal_equations():
    noise = signal.lfilter([1], [1, -0.6, 0.3], np.random.default_rng(0).normal(size=2000))
    lags = np.correlate(noise, noise, "full")[1999:2005]
    np.testing.assert_allclose(
        levinson(torch.tensor(lags))[0][1:], -linalg.solve_toeplitz(lags[:-1], lags[1:]), atol=1e-4
    )


def test_all_pole_cepstra_equal_the_transform_of_the_log_spectrum():
    power = np.abs(signal.freqz([1], [1, -0.6, 0.3], 257, include_nyquist=True)[1]) ** 2
    np.testing.assert_allclose(
        all_pole_cepstra(torch.tensor(power), 2, 8), np.fft.irfft(np.log(power))[:8], atol=1e-4
    )


def test_fdlp_finds_a_tone_in_time_and_frequency():
    times = np.arange(8000) / 8000
    tone = np.sin(2 * np.pi * 2000 * times) * np.exp(-(((times - 0.7) / 0.03) ** 2))
    envelopes = Fdlp(context(Spec(1, 8000)), window_seconds=1, bands=35).envelopes(audio(tone, rate=8000))
    frame, band = np.unravel_index(int(envelopes.values[0].argmax()), envelopes.values[0].shape)
    assert float(envelopes.times[0, frame]) == pytest.approx(0.7, abs=0.03)
    assert band == 17


@pytest.mark.parametrize("detector", [EnergyDetector, SohnDetector])
def test_detectors_find_the_loud_parts_and_nothing_in_steady_sound(detector):
    steady = np.random.default_rng(0).normal(0, 0.05, 48_000)
    found = detector(context(Spec(1, 16_000)), margin=0)(
        audio(bursts(), steady, np.zeros(48_000), bursts(0.01))
    )
    assert ((found.values[0, :, 0] > 0) == (found.times[0] % 1 < 0.5)).float().mean() > 0.93
    assert found.seconds[1:].tolist() == [0, 0, 0]


def test_sliding_normalisation_and_warping_match_loops():
    x = torch.randn(50, 2)
    frames = sequences([x, torch.randn(80, 2)])
    for t in (0, 20, 49):
        window = x[min(max(t - 5, 0), 40) :][:10]
        torch.testing.assert_close(
            sliding(frames, 10).values[0, t],
            (x[t] - window.mean(0)) / window.std(0, correction=0),
            atol=2e-3,
            rtol=0,
        )
        around = x[max(t - 5, 0) : t + 6]
        np.testing.assert_allclose(
            warp(frames, 10).values[0, t],
            stats.norm.ppf(((around < x[t]).sum(0) + 0.5) / len(around)),
            atol=1e-5,
        )


def test_times_survive_the_removal_of_non_speech():
    speech = sequences([(torch.arange(100) >= 60).float()[:, None]])
    kept = SpeechFrames(context(Spec(1, 50), Spec(1, 100)))(
        sequences([torch.arange(50.0)[:, None]], rate=50), speech
    )
    assert kept.values.flatten().tolist() == list(range(30, 50))
    assert float(kept.times[0, 0]) == pytest.approx(0.61)
