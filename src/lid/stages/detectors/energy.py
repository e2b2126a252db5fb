"""Speech detectors that need no training. Each gives 1 or 0 for every 10 ms, and the seconds of speech."""

import math
from dataclasses import replace

import torch
from pydantic import NonNegativeFloat
from torch import Tensor

from lid.core.batch import Batch, shifted
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.numerics.scan import linear_recurrence, two_state_odds
from lid.numerics.spectra import FRAME_RATE, floored, power_spectrum
from lid.numerics.stretches import widened

_MIN_FRAMES = 10  # no decision is made on less than 0.1 s
_MIN_DEVIATION = 0.35  # of log energy (1.5 dB): steady noise, hum and tones vary less than speech
_EM_PASSES = 10
_VARIANCE_FLOOR = 0.05
_NOISE_QUANTILE = 0.15
_SNR_MEMORY = 0.9
_MIN_PRIOR_SNR = 10**-2.5
_MAX_EVIDENCE = 10.0  # bins are not independent, so one frame is not allowed to be certain


class Detector(Stage):
    """What the detectors on the 10 ms grid share.

    Settings:
        margin: Seconds kept on each side of speech, for weak consonants.
    """

    cached = True

    def __init__(self, context: Context, *, margin: NonNegativeFloat = 0.1) -> None:
        super().__init__(context)
        self.margin = round(margin * FRAME_RATE)

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(1, FRAME_RATE)}

    def decisions(self, frames: Batch, speech: Tensor) -> Batch:
        """``speech`` (batch, frames) on the grid of ``frames``, widened by the margin."""
        is_long_enough = (frames.lengths >= _MIN_FRAMES)[:, None]
        speech = (widened(speech & frames.mask & is_long_enough, self.margin) & frames.mask).float()
        return replace(frames, values=speech[..., None], seconds=speech.sum(1) / FRAME_RATE)


class EnergyDetector(Detector):
    """Two Gaussians fitted to each recording's log energy; the louder one is speech (L2F 3.2.1)."""

    reads_nothing_back = True

    def forward(self, audio: Batch) -> Batch:
        power = power_spectrum(audio, int(self.context.input.rate))
        energy = _log_energy(power)
        mask = power.mask[..., None]
        is_loud = energy.values > energy.mean()[:, None]
        share = torch.cat([~is_loud, is_loud], dim=2).float() * mask  # (batch, frames, 2)
        for _ in range(_EM_PASSES):
            counts = share.sum(1, keepdim=True) + 1e-3
            means = (share * energy.values).sum(1, keepdim=True) / counts
            squares = (energy.values - means).square()
            # One variance for both gives a single threshold, so a loud frame is never called silence.
            scatter = (share * squares).sum((1, 2), keepdim=True)
            variance = scatter / counts.sum(2, keepdim=True) + _VARIANCE_FLOOR
            share = (counts.log() - squares / (2 * variance)).softmax(2) * mask
        return self.decisions(power, (share[..., 1] > 0.5) & _varies(energy))


class SohnDetector(Detector):
    """Sohn, Kim and Sung's statistical detector (REL IV-D).

    A bin's log-likelihood ratio is ``γξ/(1+ξ) - log(1+ξ)``, for posterior SNR γ and prior SNR ξ. Their mean
    is smoothed by a two-state HMM. The noise is measured on the recording's quietest frames and ξ is a
    running mean of ``γ - 1``, which lets all frames be computed at once.
    """

    reads_nothing_back = True

    def forward(self, audio: Batch) -> Batch:
        power = power_spectrum(audio, int(self.context.input.rate))
        energy = _log_energy(power)
        spectrum = floored(power)
        levels = energy.values[..., 0].masked_fill(~power.mask, torch.inf)
        rank = (_NOISE_QUANTILE * (power.lengths - 1)).long()[:, None]
        quiet = (levels <= levels.sort(1).values.gather(1, rank))[..., None]
        posterior_snr = spectrum / ((spectrum * quiet).sum(1, keepdim=True) / quiet.sum(1, keepdim=True))
        memory = torch.full_like(posterior_snr[..., :1], _SNR_MEMORY)
        running = linear_recurrence(memory, (1 - _SNR_MEMORY) * (posterior_snr - 1))
        prior_snr = torch.minimum(running, 2 * posterior_snr).clamp(min=_MIN_PRIOR_SNR)
        ratio = (posterior_snr * prior_snr / (1 + prior_snr) - prior_snr.log1p()).mean(2)
        evidence = (_MAX_EVIDENCE * (ratio - 0.5)).clamp(max=_MAX_EVIDENCE)
        odds = two_state_odds(evidence, power.mask, math.log(0.01), best_path=False)
        return self.decisions(power, (odds > 0) & _varies(energy))


def _log_energy(power: Batch) -> Batch:
    return power.with_values(floored(power.with_values(power.values.sum(2, keepdim=True))).log())


def _varies(energy: Batch) -> Tensor:
    """(batch, 1): whether the level moves as speech does."""
    smooth = energy.with_values(shifted(energy.values, energy.lengths, (-1, 0, 1)).mean(2))
    return smooth.with_values((smooth.values - smooth.mean()[:, None]).square()).mean() > _MIN_DEVIATION**2
