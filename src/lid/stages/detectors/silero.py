"""Silero VAD (Silero Team, MIT licence): a pretrained detector that turns away music, tones and noise.

The network is run here, and not by its own package, for three reasons. Importing that package sets torch's
thread count to one. It takes 32 ms a call, whereas all but the LSTM can take a whole batch at once. And
weights that are part of the stage go into the checkpoint, whose scores then outlive the package's releases.
"""

from importlib.util import find_spec
from pathlib import Path

import torch
from pydantic import NonNegativeFloat
from torch import Tensor, nn
from torch.nn import functional as F

from lid.core import batching
from lid.core.batch import Batch, longest
from lid.core.stage import MAIN, Context, Share, Spec, Stage
from lid.numerics.onednn import rounded_up
from lid.numerics.stretches import stretch_sums, widened
from lid.stages.detectors.retries import SLOWING, evened, slowed
from lid.stages.frontends.resample import Resample
from lid.support.devices import sent
from lid.support.errors import LidError
from lid.support.tensor_files import TensorFile

SAMPLE_RATE = 16_000
FRAME_SAMPLES = 512
FRAME_RATE = SAMPLE_RATE / FRAME_SAMPLES
_CONTEXT_SAMPLES = 64  # heard before each frame, and mirrored after it
_FFT_SIZE = 256
_WIDTH = 128
_WEIGHTS = "data/silero_vad_16k.safetensors"
_BEND = 0.25
_GAIN = 2.0
_CLEAR = 0.99  # speech nearly always reaches this probability somewhere, and music seldom does
_PLAIN = 0.97  # a word on its own reaches this, and a sneeze or a cry often does not
_STRAY_FRAMES = round(2 * FRAME_RATE)
# A second chance counts only where so many frames are above these. Slowed, a baby's cry reaches 0.9.
_RETRY_FRAMES = 10
_SURE_EVENED = 0.9
_SURE_SLOWED = 0.97
_CHUNK_FRAMES = 512  # at once through the convolutions, which then stay in a CPU's cache


class SileroNetwork(nn.Module):
    """Four convolutions over the spectra of each 32 ms frame, then an LSTM over the frames."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv1d(_FFT_SIZE // 2 + 1, _WIDTH, 3, padding=1)
        self.conv2 = nn.Conv1d(_WIDTH, 64, 3, stride=2, padding=1)
        self.conv3 = nn.Conv1d(64, 64, 3, stride=2, padding=1)
        self.conv4 = nn.Conv1d(64, _WIDTH, 3, padding=1)
        self.lstm = nn.LSTM(_WIDTH, _WIDTH, batch_first=True)
        self.final_conv = nn.Conv1d(_WIDTH, 1, 1)

    def forward(self, samples: Tensor) -> Tensor:
        """(batch, samples) at 16 kHz to the probability of speech (batch, frames)."""
        padded = F.pad(samples, (_CONTEXT_SAMPLES, -samples.shape[1] % FRAME_SAMPLES))
        frames = padded.unfold(1, _CONTEXT_SAMPLES + FRAME_SAMPLES, FRAME_SAMPLES)
        at_once = frames.numel() if batching.batch_policy(samples.device).fixed_shapes else _CHUNK_FRAMES
        chunks = frames.flatten(0, 1).split(at_once)
        features = torch.cat([self.frame_features(chunk) for chunk in chunks])
        steps = features.unflatten(0, frames.shape[:2])
        count = steps.shape[1]
        if not torch.compiler.is_exporting():
            steps = F.pad(steps, (0, 0, 0, rounded_up(count) - count))  # the LSTM never looks ahead
        hidden = self.lstm(steps)[0][:, :count].relu()
        return F.linear(hidden, self.final_conv.weight[..., 0], self.final_conv.bias)[..., 0].sigmoid()

    def frame_features(self, frames: Tensor) -> Tensor:
        """(frames, samples) to (frames, width)."""
        mirrored = torch.cat([frames, frames[:, -_CONTEXT_SAMPLES - 1 : -1].flip(1)], dim=1)
        taper = torch.hann_window(_FFT_SIZE, device=frames.device)
        spectra = torch.fft.rfft(mirrored.unfold(1, _FFT_SIZE, _FFT_SIZE // 2) * taper)
        hidden = (spectra.real.square() + spectra.imag.square()).sqrt()
        for convolution in (self.conv1, self.conv2, self.conv3, self.conv4):
            hidden = _convolved(hidden, convolution).relu()
        return hidden[:, 0]


def _convolved(hidden: Tensor, convolution: nn.Conv1d) -> Tensor:
    """A padded convolution of three taps over (frames, steps, features), as one product a step.

    Along so few steps torch's own is several times slower, and much of its work is on the padding.
    """
    steps = hidden.shape[1]
    weight = convolution.weight.mT.contiguous()  # (outputs, taps, features)
    outputs = []
    for centre in range(0, steps, convolution.stride[0]):
        first = max(centre - 1, 0)
        last = min(centre + 2, steps)
        taps = weight[:, first - centre + 1 : last - centre + 1]
        outputs.append(F.linear(hidden[:, first:last].flatten(1), taps.flatten(1), convolution.bias))
    return torch.stack(outputs, dim=1)


def with_harmonics(samples: Tensor) -> Tensor:
    """A slight rectification, which gives telephone speech a fundamental and a top octave again.

    The network was made for the full band, and without those it misses whole recordings of noisy calls.
    """
    return _GAIN * (samples + _BEND * samples.abs())


def pretrained_weights() -> dict[str, Tensor]:
    """From the files of the silero-vad package, which is not imported."""
    package = find_spec("silero_vad")
    path = Path(package.origin if package and package.origin else "").parent / _WEIGHTS
    if package is None or not path.is_file():
        raise LidError("speech=silero needs Silero's weights: pip install 'silero-vad>=6.3'")
    weights = TensorFile(path).tensors()
    del weights["stft_conv.weight"]  # a Fourier transform under a Hann window
    return {
        f"lstm.{name.removeprefix('lstm_cell.')}_l0" if name.startswith("lstm_cell.") else name: tensor
        for name, tensor in weights.items()
    }


class SileroDetector(Stage):
    """Gives 1 or 0 for every 32 ms frame, and the seconds of speech.

    Beside clear speech, a stretch under 2 s that is never clear, and is over 2 s from any that is, is taken
    for a phrase of music and dropped. Where no speech is clear, as in heavy noise, all of it is kept, unless
    there is under 2 s of it and that is doubtful throughout.

    Settings:
        floor: A stretch is a run of frames whose probability of speech is above this.
        threshold: The probability above which a frame is surely speech.
        min_seconds: A stretch with less sure speech than this is a cough or a bark, and is dropped.
        margin: Seconds kept on each side of speech, for weak consonants.
        second_chance: Where no speech is found, search again with the level evened out, for quiet speech
            beside a loud sound, and with the audio slowed down, for high voices.
    """

    cached = True
    version = 2

    def __init__(
        self,
        context: Context,
        *,
        floor: Share = 0.3,
        threshold: Share = 0.8,
        min_seconds: NonNegativeFloat = 0.2,
        margin: NonNegativeFloat = 0.1,
        second_chance: bool = True,
    ) -> None:
        super().__init__(context)
        self.second_chance = second_chance
        self.floor = floor
        self.threshold = threshold
        self.min_frames = max(1, round(min_seconds * FRAME_RATE))
        self.margin = round(margin * FRAME_RATE)
        self.resample = Resample(context, sample_rate=SAMPLE_RATE)
        self.network = SileroNetwork().requires_grad_(False)
        if not self.network.conv1.weight.is_meta:  # a checkpoint brings its own weights
            self.network.load_state_dict(pretrained_weights())

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(1, FRAME_RATE)}

    def forward(self, audio: Batch) -> Batch:
        if self.context.input.rate != SAMPLE_RATE:
            audio = self.resample(audio)
        samples = audio.values[..., 0]
        probabilities = self._probabilities(with_harmonics(samples), audio.lengths)
        speech = self.decide(probabilities[:, : longest(_frames(audio.lengths))])
        if self.second_chance:
            speech = self._with_retries(samples, audio.lengths, speech)
        return _as_output(speech, _frames(audio.lengths), audio.seconds)

    def recalled(self, audio: Batch, speech: Tensor) -> Batch:
        """The output for ``audio`` whose ``speech`` (batch, frames) is known from an earlier run."""
        block = round(self.context.input.rate / FRAME_RATE)
        return _as_output(speech.float(), (audio.lengths + block - 1) // block, audio.seconds)

    def decide(self, probabilities: Tensor) -> Tensor:
        """(batch, frames) to 1 or 0: the stretches that are sure for long enough, with their margins."""
        likely = probabilities > self.floor
        sure = probabilities > self.threshold
        speech = likely & (stretch_sums(likely, sure) >= self.min_frames)
        speech = speech & ~_strays(speech, probabilities)
        is_enough = speech.sum(1, keepdim=True) >= _STRAY_FRAMES
        is_plain = (speech & (probabilities > _PLAIN)).sum(1, keepdim=True) > 0
        return widened(speech & (is_enough | is_plain), self.margin).float()

    def _probabilities(self, samples: Tensor, lengths: Tensor) -> Tensor:
        """(batch, frames), with zeros after each item."""
        probabilities = self.network(samples)
        return probabilities * _is_real(probabilities, _frames(lengths))

    def _with_retries(self, samples: Tensor, lengths: Tensor, speech: Tensor) -> Tensor:
        """``speech`` (batch, frames), with new decisions for the items that have none."""
        is_missed = speech.sum(1) == 0
        if torch.compiler.is_exporting():  # a trace has one item, and no branches
            return torch.where(is_missed[:, None], self._retried(samples, lengths), speech)
        sizes = (lengths * (is_missed & samples.any(1))).tolist()
        missed = [row for row, size in enumerate(sizes) if size]
        policy = batching.batch_policy(samples.device)
        for group in policy.groups([sizes[row] for row in missed], SLOWING * SAMPLE_RATE):
            rows = sent([missed[at] for at in group], samples.device)
            samples_kept = policy.padded(max(sizes[missed[at]] for at in group))
            found = self._retried(samples[rows, :samples_kept], lengths[rows])[:, : speech.shape[1]]
            speech[rows, : found.shape[1]] = found
        return speech

    def _retried(self, samples: Tensor, lengths: Tensor) -> Tensor:
        """(batch, samples) to 1 or 0 (batch, frames)."""
        level = self._probabilities(evened(samples, lengths), lengths)
        lower, longer = slowed(samples, lengths)
        low = self._probabilities(with_harmonics(lower), longer)
        middles = ((torch.arange(level.shape[1], device=samples.device) + 0.5) * SLOWING).long()
        middles = torch.minimum(middles, _frames(longer)[:, None] - 1)
        by_pitch = self._decide_if_sure(low, _SURE_SLOWED).gather(1, middles)
        return torch.maximum(self._decide_if_sure(level, _SURE_EVENED), by_pitch)

    def _decide_if_sure(self, probabilities: Tensor, sure: float) -> Tensor:
        is_sure = (probabilities > sure).sum(1, keepdim=True) >= _RETRY_FRAMES
        return self.decide(probabilities) * is_sure


def _frames(samples: Tensor) -> Tensor:
    return (samples + FRAME_SAMPLES - 1) // FRAME_SAMPLES


def _is_real(values: Tensor, lengths: Tensor) -> Tensor:
    """(batch, frames)."""
    return torch.arange(values.shape[1], device=values.device) < lengths[:, None]


def _as_output(speech: Tensor, lengths: Tensor, audio_seconds: Tensor) -> Batch:
    speech = speech * _is_real(speech, lengths)
    times = (torch.arange(speech.shape[1], device=speech.device) + 0.5) / FRAME_RATE
    seconds = torch.minimum(speech.sum(1) / FRAME_RATE, audio_seconds)
    return Batch(speech[..., None], lengths, times.expand(len(speech), -1), seconds)


def _strays(speech: Tensor, probabilities: Tensor) -> Tensor:
    """(batch, frames): the short stretches of ``speech`` that lie far from an item's clear ones."""
    clear = speech & (stretch_sums(speech, probabilities > _CLEAR) > 0)
    is_far = stretch_sums(speech, widened(clear, _STRAY_FRAMES)) == 0
    is_short = stretch_sums(speech, speech) < _STRAY_FRAMES
    return is_far & is_short & (clear.sum(1, keepdim=True) > 0)
