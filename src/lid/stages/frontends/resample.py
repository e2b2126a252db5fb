"""Lets a member trained at another sample rate join a fusion."""

from pydantic import PositiveInt

from lid.audio.decode import check_format
from lid.audio.waveform import TARGET_RMS
from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Spec, Stage
from lid.support.packages import torchaudio


class Resample(Stage):
    """The waveform at another sample rate, levelled again as if it had been decoded at that rate.

    Settings:
        sample_rate: The new rate, in Hz.
    """

    def __init__(self, context: Context, *, sample_rate: PositiveInt) -> None:
        super().__init__(context)
        check_format(sample_rate, 1)
        self.sample_rate = sample_rate

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: Spec(1, self.sample_rate)}

    def forward(self, audio: Batch) -> Batch:
        resample = torchaudio().functional.resample
        rate = int(self.context.input.rate)
        with audio.values.device:
            values = resample(audio.values.mT, rate, self.sample_rate, lowpass_filter_width=32).mT
        lengths = (audio.lengths * self.sample_rate // rate).clamp(min=1)
        result = Batch(values, lengths, audio.times, audio.seconds, audio.origins)
        rms = result.with_values(values.square()).mean().sqrt().clamp(min=1e-6)
        return result.with_values(values * result.mask[..., None] * TARGET_RMS / rms[:, None])
