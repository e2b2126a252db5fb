"""A second opinion for the detectors that take any loud sound for speech."""

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.batch import Batch
from lid.core.stage import MAIN, Spec, Stage


class ConfirmedSpeech(Stage):
    """The first detector's decisions, but none for an item in which the second finds no speech."""

    overrules = 1

    @property
    def specs(self) -> dict[str, Spec]:
        return {MAIN: self.context.inputs[0]}

    def forward(self, own: Batch, stricter: Batch) -> Batch:
        return own.gated(stricter.seconds >= MIN_SPEECH_SECONDS)
